"""The benchmark's checks that need no peer: large grids, growth with the grid, and start-up."""

from __future__ import annotations

import math
import statistics
import subprocess
import sys
import timeit
from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd

import dto
from comparisons.timing import flows, plain, plants
from comparisons.timing.large import checks
from comparisons.timing.large.checks import Rows, growth
from comparisons.timing.trial import Work, measure
from comparisons.timing.workloads import bridge, derive, resolve, solve


def _large(dimension: int, points: int, limits: tuple[float, float], repeats: int, quick: bool) -> Rows:
    grid = f"chebyshev:{8 if quick else points}"
    (run,) = measure([partial(solve, f"ddft-flow-{dimension}d", "newton-krylov", grid, grid)], repeats)
    yield f"seconds for {run['unknowns']:,.0f} unknowns", run["seconds"], limits[0]
    yield "peak MB", run["peak MB"], limits[1]


def _growth(works: Sequence[Work], limits: tuple[float, float], repeats: int) -> Rows:
    small, large = runs = measure(works, repeats)
    for run in runs:
        yield f"seconds for {run['unknowns']:,.0f} unknowns", run["seconds"], math.nan
    yield from growth(small, large, limits, "seconds")


def _bridge(repeats: int, quick: bool) -> Rows:
    sizes = (9, 28) if quick else (160, 504)
    return _growth([partial(bridge, "semilinear", f"fd:{n}") for n in sizes], (15, 12), repeats)


def _multigrid(repeats: int, quick: bool) -> Rows:
    sizes = (8, 24) if quick else (160, 512)
    works = [partial(solve, "poisson-lobes", "multigrid", f"fe:{n}", upper=None) for n in sizes]
    return _growth(works, (15, 12), repeats)


def _newton_krylov(repeats: int, quick: bool) -> Rows:
    grids = [f"chebyshev:{n}" for n in ((8, 12) if quick else (22, 47))]
    works = [partial(solve, "ddft-flow-2d", "newton-krylov", grid, grid) for grid in grids]
    return _growth(works, (25, math.nan), repeats)


def _help(repeats: int, quick: bool) -> Rows:
    run = partial(subprocess.run, [sys.executable, "-m", "dto", "--help"], stdout=subprocess.DEVNULL, check=True)
    yield "seconds, with Python's start", statistics.median(timeit.repeat(run, number=1, repeat=repeats)), 0.5


def _sympy(repeats: int, quick: bool) -> Rows:
    """Each model once, and the slowest one again."""
    names = list(dto.catalogue)[: 1 if quick else None]
    seconds = [run["seconds"] for run in measure([partial(derive, name) for name in names], 1)]
    slowest = names[seconds.index(max(seconds))]
    yield f"median seconds of {len(names)} models", statistics.median(seconds), math.nan
    yield f"seconds of the slowest, {slowest}", measure([partial(derive, slowest)], repeats)[0]["seconds"], 1


def _warm(repeats: int, quick: bool) -> Rows:
    grid = ("legendre:12", "radau:2x3") if quick else ("legendre:40", "radau:10x3")
    (run,) = measure([partial(resolve, *grid)], repeats)
    yield "seconds to build and solve", run["cold"], math.nan
    yield "seconds to solve from a new initial state", run["warm"], math.nan


CHECKS: dict[str, Callable[[int, bool], Rows]] = {
    "large-2d": partial(_large, 2, 30, (4, math.nan)),
    "large-3d": partial(_large, 3, 20, (20, 2048)),
    "growth-bridge": _bridge,
    "growth-multigrid": _multigrid,
    "growth-newton-krylov": _newton_krylov,
    **checks.CHECKS,
    "plain-rough": plain.rough,
    "plain-mixed": plain.mixed,
    "plain-resolved": plain.resolved,
    "plain-catalogue": plain.catalogue,
    "plain-jobs": plain.jobs,
    "ipopt-builds": plain.builds,
    "first-answer": plain.first_answer,
    "help": _help,
    "sympy": _sympy,
    "warm": _warm,
    "pyomo-dae": plants.against_pyomo_dae,
    "plants": plants.models,
    "cylinder": flows.cylinder,
}


def table(names: Sequence[str], repeats: int, quick: bool) -> pd.DataFrame:
    rows = [
        (name, what, figure, limit, "" if math.isnan(limit) else figure <= limit)
        for name in names
        for what, figure, limit in CHECKS[name](repeats, quick)
    ]
    return pd.DataFrame(rows, columns=["case", "measure", "figure", "limit", "met"])

"""The error that `rtol` estimates, beside the true one, for the catalogue's models by both routes.

    python -m comparisons.error_estimates [--quick] [MODEL]...

The truth is the reference in tests/references.csv where that has six digits or more. Else it is a run on a finer grid
of the other kind, the weak form with Radau's scheme.
"""

import csv
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import dto
from dto.cli.options import parse_value
from dto.planning.methods import method_named

REFERENCES = Path(__file__).parents[1] / "tests" / "references.csv"
QUICK = ("heat", "exact-bounds")
BOUNDED = ("exact-bounds", "swarm", "poisson-lobes", "state-bound-square", "state-bound-disc")
IMPRECISE = ("swarm", "ddft-flow-dirichlet-1d")  # their references have more digits than accuracy, or too few
# The first's cost is smaller than the error of its own data. The study `adaptive` covers the second.
SKIPPED = ("poisson-degenerate", "state-bound-square")
SECONDS = 30  # for one run; IPOPT would need many minutes for 1e-5 on the opinion models
IPOPT_BUDGET = 7_000  # unknowns, where the problem is time-dependent in 2D or 3D


def _cases(names: Sequence[str]) -> Iterator[tuple[str, dto.Problem, str]]:
    """Each model with the parameters of its first reference, and that reference."""
    with REFERENCES.open() as file:
        first = {row["model"]: row for row in reversed(list(csv.DictReader(file)))}
    for name in names or [name for name in reversed(first) if name not in SKIPPED]:
        pairs = (each.split("=") for each in first[name]["parameters"].split())
        yield name, dto.catalogue[name](**{key: parse_value(text) for key, text in pairs}), first[name]["cost"]


def _attempt(problem: dto.Problem, method: str, rtol: float) -> tuple[dto.Solution, float]:
    started = time.process_time()
    large = method == "ipopt" and problem.time and problem.domain.dimension > 1
    limited = method_named(method, max_seconds=SECONDS)
    try:
        solution = dto.solve(problem, limited, rtol=rtol, max_unknowns=IPOPT_BUDGET if large else None)
    except dto.ConvergenceError as error:
        solution = error.solution
    return solution, time.process_time() - started


def _finer_cost(problem: dto.Problem, best: Any) -> float:
    space, stages = dto.Legendre(best.space.refined(1.25).n), round(1.25 * best.time.count)
    elements = 1 + stages // 60
    return dto.solve(problem, best.method, space=space, time=dto.Radau(elements, stages // elements), start=best).cost


def _rows(name: str, problem: dto.Problem, reference: str, tolerances: Sequence[float]) -> list[dict[str, Any]]:
    methods = ("ipopt", "pdas" if name in BOUNDED else "newton-krylov")
    runs = {(method, rtol): _attempt(problem, method, rtol) for method in methods for rtol in tolerances}
    precise = len(reference.split("e")[0].replace(".", "").lstrip("0")) >= 6 and name not in IMPRECISE
    truth = float(reference) if precise else _finer_cost(problem, runs[methods[1], min(tolerances)][0])
    return [
        {"model": name, "method": method, "rtol": rtol, "estimate": solution.error_estimate}
        | {"true_error": abs(solution.cost / truth - 1), "truth": "reference" if precise else "finer run"}
        | {"status": solution.status, "space": str(solution.space), "time": str(solution.time or ""), "cpu": cpu}
        for (method, rtol), (solution, cpu) in runs.items()
    ]


def run(quick: bool = False, names: Sequence[str] = ()) -> pd.DataFrame:
    """A row per model, route and `rtol`. The bounded models converge too slowly for 1e-5."""
    rows = []
    for name, problem, reference in _cases(names or QUICK * quick):
        tolerances = (1e-2, 1e-3) if name in BOUNDED else (1e-3, 1e-5)
        rows += _rows(name, problem, reference, tolerances)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    table = run("--quick" in sys.argv, [name for name in sys.argv[1:] if name != "--quick"])
    print(table.to_string(index=False, float_format="{:.1e}".format, formatters={"cpu": "{:.1f}".format}))

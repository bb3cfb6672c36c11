"""The benchmark's plain solves: their seconds on rough data and under limits, and what the estimates add."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

import dto
from comparisons import mixed_problems
from comparisons.error_estimates import unsuggested
from comparisons.rough_problems import PLATES, RODS, draw

_METHODS = ("ipopt", "newton-krylov")
_RESOLVED = ("heat", "ddft-flow-1d", "semilinear", "ddft-flow-2d")  # by the default grids of both routes


def _seconds(problem: dto.Problem, method: str, refine: bool = True) -> float:
    with threadpool_limits(1):
        started = time.process_time()
        dto.solve(problem, method, refine=refine)
        return time.process_time() - started


def rough(repeats: int, quick: bool) -> Iterator[tuple[str, float, float]]:
    """Each repeat is another draw of every kind."""
    for method in _METHODS:
        _seconds(dto.catalogue["heat"](), method)  # the imports
        for name, kinds, limit in (("rods", RODS, 5.0), ("plates", PLATES, 10.0)):
            draws = [draw(kind, seed) for kind in kinds[: 1 if quick else None] for seed in range(repeats)]
            yield (
                f"{name} by {method}: median CPU s",
                statistics.median(_seconds(d.problem, method) for d in draws),
                limit,
            )


def mixed(repeats: int, quick: bool) -> Iterator[tuple[str, float, float]]:
    """Rods under a schedule with limits. The peer is one solve of each on a fixed grid, with no estimate."""
    _seconds(dto.catalogue["heat"](), "ipopt")
    features = mixed_problems.FEATURES[: 1 if quick else None]
    problems = [mixed_problems.draw(feature, seed).problem() for feature in features for seed in range(repeats)]
    plain, once = (statistics.median(_seconds(each, "ipopt", refine) for each in problems) for refine in (True, False))
    yield "median CPU s", plain, 2.0
    yield "median over that of one solve", plain / once, 3.0


def resolved(repeats: int, quick: bool) -> Iterator[tuple[str, float, float]]:
    for method in _METHODS:
        _seconds(dto.catalogue["heat"](), method)
        for model in _RESOLVED[: 1 if quick else None]:
            plain, once = (
                min(_seconds(unsuggested(model, ""), method, refine) for _ in range(repeats))
                for refine in (True, False)
            )
            yield f"{model} by {method}: over one solve", plain / once, 2.0

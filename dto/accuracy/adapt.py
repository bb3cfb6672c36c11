"""Adaptive meshes for steady problems: solve, estimate, mark, bisect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from dto.accuracy.indicators import Indicators, indicators
from dto.calculus.form import normal_form
from dto.calculus.optimality import optimality
from dto.errors import ConvergenceError, Interrupted
from dto.grids.elements.space import FiniteElement, bisected
from dto.linalg.maps import Array
from dto.problem.statement import Problem
from dto.results.solution import Solution

SolveOn = Callable[[FiniteElement, Solution | None], Solution]
"""One solve on a space, from an earlier solution or else from the user's start."""

_MOST_CUTS = 4  # of one cell between two solves
_MOST_MESHES = 60


def cost_error(found: Indicators) -> float:
    """A bound on the error of the cost, as long as halving every edge would at least halve that error.

    The residuals' shares may not cancel. Those of the quadrature do, so they count by their sum and their scatter.
    """
    oscillation = abs(found.oscillation.sum()) + np.linalg.norm(found.oscillation)
    return 2 * float(np.abs(found.residuals).sum() + oscillation)


def cuts(shares: Array, fraction: float, gain: float) -> Array:
    """Dörfler's marking: the fewest cells that hold `fraction` of the error, and at least one in thirty.

    One cut divides a cell's share by about `gain`. A cell is cut until that would take it below the least marked
    share, which saves most of the solves that a singularity would need.
    """
    ranked = np.sort(shares)[::-1]
    least = ranked[np.searchsorted(np.cumsum(ranked), fraction * ranked.sum())]
    least = min(least, max(ranked[len(ranked) // 30], 1e-3 * least)) or 1.0
    with np.errstate(divide="ignore"):
        return np.clip(1 + np.floor(np.log(shares / least) / np.log(gain) + 1e-6), 0, _MOST_CUTS).astype(int)


def adapt(solve_on: SolveOn, problem: Problem, space: FiniteElement, rtol: float, max_unknowns: int) -> Solution:
    """Refine where the cost's error arises, until its estimate, relative to the cost, is below `rtol`."""
    started, conditions = perf_counter(), optimality(normal_form(problem))
    rows: list[dict[str, Any]] = []

    def result(status: str) -> Solution:
        figures: dict[str, Any] = {"grids": pd.DataFrame(rows), "seconds": perf_counter() - started}
        return replace(best, status=status, error_estimate=rows[-1]["estimate"], **figures)

    solution = best = solve_on(space, None)
    # An optimum of zero has no relative error, so it is measured against the cost at the start.
    least = 1e-9 * abs(best.history["cost"].iloc[0]) if "cost" in best.history else 0.0
    previous, status = np.inf, "max_iterations"
    reason = f"{_MOST_MESHES} meshes did not bring it lower. The optimal cost may be zero, or infinite."
    try:
        for _ in range(_MOST_MESHES):
            found = indicators(conditions, solution)
            error = cost_error(found)
            # A change of the cost beyond the last estimate shows by how much the indicators fall short.
            shortfall = max(1.0, abs(solution.cost - best.cost) / previous)
            best, previous, nodes = solution, error, len(found.grid.points)
            estimate = shortfall * error / max(abs(best.cost), least, 1e-300)
            figures = {"unknowns": best.unknowns, "estimate": estimate, "cost": best.cost, "seconds": best.seconds}
            rows.append({"space": str(space), "nodes": nodes, **figures})
            if estimate <= rtol:
                return result(best.status)
            if not np.isfinite(estimate):
                status, reason = "failed", "the data are not finite on the next mesh. Check where they are singular."
                break
            fraction = float(np.clip(2.5 * (1 - rtol / estimate), 0.3, 0.6))  # the last step need not go far
            gain = 2 ** (1 + 2 * space.degree / problem.domain.dimension)
            space = bisected(found.grid, cuts(np.abs(found.residuals) + np.abs(found.oscillation), fraction, gain))
            if (unknowns := round(best.unknowns * space.size(problem.domain) / nodes)) > max_unknowns:
                status = "max_unknowns"
                reason = (
                    f"the budget of unknowns is spent: the next mesh has {unknowns:,}, and max_unknowns is "
                    f"{max_unknowns:,}. Raise it, use degree=2, or ask for a larger rtol."
                )
                break
            solution = _warm_or_cold(solve_on, space, best)
    except KeyboardInterrupt:
        raise Interrupted(f"{best.method} was interrupted.", result("interrupted") if rows else best) from None
    except ConvergenceError as failure:
        status, reason = failure.solution.status if failure.solution else "failed", f"on the next mesh, {failure}"
    raise ConvergenceError(
        f"rtol={rtol:g} was not reached. The best cost is {best.cost:.8g} on {rows[-1]['nodes']:,} nodes, with an "
        f"estimated error of {rows[-1]['estimate']:.1e}, and {reason}",
        result(status),
    )


def _warm_or_cold(solve_on: SolveOn, space: FiniteElement, start: Solution) -> Solution:
    try:
        return solve_on(space, start)
    except ConvergenceError as error:
        if error.solution is None or error.solution.status in ("interrupted", "max_seconds"):
            raise
        return solve_on(space, None)  # a coarse mesh's answer can mislead

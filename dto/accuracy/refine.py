"""Refining space and time, whichever limits the accuracy, until the cost is as accurate as requested.

The error of the cost is taken as a part from space plus a part from time. Each part is estimated from the last two
changes that refining that direction alone made to the cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from time import perf_counter
from typing import Any

import pandas as pd

from dto.accuracy.adapt import adapt
from dto.accuracy.directions import directions_of
from dto.accuracy.verify import verify
from dto.errors import ConvergenceError, Interrupted, ProblemError, UnsupportedError
from dto.grids.box.spaces import Chebyshev
from dto.grids.elements.space import FiniteElement
from dto.monitor import Method
from dto.planning.limits import Plan
from dto.problem.statement import Problem
from dto.results.solution import Solution

Run = Callable[[Plan, Method, Any], Solution]
"""One solve on one grid, from a start."""

_FINEST_TOL = 1e-11  # what the methods' own stopping tests can still meet
_ARTEFACT = 0.1  # a cost that a finer grid misses by this much is no approximation at all


def _share(plan: Plan) -> float:
    """The share of the size limits that refinement may use unasked, so that it gives up in minutes and not in hours."""
    return 0.25 if plan.route == "otd" else 0.4 if plan.form.domain.dimension > 1 else 1.0


def check_rtol(rtol: object) -> None:
    if isinstance(rtol, bool) or not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise ProblemError(f"rtol is the relative error allowed in the cost, between 0 and 1, not {rtol!r}.")


def tightened(method: Method, rtol: float) -> Method:
    """The method with a stopping test well below `rtol`, since refining cannot show an error that all grids share."""
    return (
        method
        if isinstance(method.tol, Mapping)
        else replace(method, tol=min(method.tol, max(rtol / 100, _FINEST_TOL)))
    )


def refine(
    run: Run, problem: Problem, plan: Plan, method: Method, start: Any, rtol: float, max_unknowns: float | None
) -> Solution:
    """Solve on the plan's grid, and on finer ones until the estimated relative error of the cost is below `rtol`."""
    if plan.route == "dto" and isinstance(plan.space, Chebyshev) and plan.form.domain.parts:
        raise UnsupportedError(
            "rtol cannot vouch for Chebyshev collocation in space on the direct route, where the cost may converge "
            "to a wrong value. Use Legendre, or an indirect method."
        )
    method, run = tightened(method, rtol), _on_one_clock(run)
    if plan.time is None and isinstance(plan.space, FiniteElement):

        def on_mesh(space: Any, warm: Any) -> Solution:
            return run(replace(plan, space=space), method, start if warm is None else warm)

        budget = max_unknowns or _share(plan) * next(plan.loads()).limit
        return adapt(on_mesh, problem, plan.space, rtol, int(budget))
    return _Refinement(run, plan, method, rtol, max_unknowns).finish(start)


def _on_one_clock(run: Run) -> Run:
    """`max_seconds` is a limit on all grids together."""
    started = perf_counter()

    def timed(plan: Plan, method: Method, start: Any) -> Solution:
        if (allowed := method.max_seconds) is None:
            return run(plan, method, start)
        try:
            return run(plan, replace(method, max_seconds=max(allowed - (perf_counter() - started), 1e-9)), start)
        except ConvergenceError as error:
            if error.solution is None or error.solution.status != "max_seconds":
                raise
            raise ConvergenceError(f"{method.name} reached max_seconds={allowed:g}.", error.solution) from None

    return timed


class _Stop(Exception):
    """Refining further is of no use. The arguments are a status and the reason."""


class _Refinement:
    def __init__(self, run: Run, plan: Plan, method: Method, rtol: float, max_unknowns: float | None) -> None:
        self.run, self.plan, self.method, self.rtol, self.max_unknowns = run, plan, method, rtol, max_unknowns
        self.directions = directions_of(plan)
        self.started = perf_counter()
        self.rows: dict[Plan, dict[str, Any]] = {}
        self.best: Solution
        self.artefact = 0.0  # how far the best cost is from what its controls achieve, if that is far

    def finish(self, start: Any) -> Solution:
        self.best = self.solve(self.plan, start)
        # An optimum of zero has no relative error, so it is measured against the cost at the start.
        self.least = 1e-9 * abs(self.best.history["cost"].iloc[0]) if "cost" in self.best.history else 0.0
        try:
            self.look_back()
            while not self.accurate():
                self.advance()
            return self.result(self.best.status)
        except _Stop as stop:
            status, reason = stop.args
        except KeyboardInterrupt:
            raise Interrupted(f"{self.method.name} was interrupted.", self.result("interrupted")) from None
        except ConvergenceError as error:
            status = error.solution.status if error.solution else "failed"
            reason = f"on the next grid, {error}"
        raise ConvergenceError(
            f"rtol={self.rtol:g} was not reached. The best cost is {self.best.cost:.8g} on {self.plan}, with an "
            f"estimated error of {self.estimate:.1e}, and {reason}",
            self.result(status),
        )

    def solve(self, plan: Plan, start: Any, **options: Any) -> Solution:
        solution = self.run(plan, replace(self.method, **options), start)
        figures = {name: getattr(solution, name) for name in ("unknowns", "cost", "iterations", "seconds")}
        self.rows[plan] = {"space": str(plan.space), "time": plan.time and str(plan.time), **figures}
        return solution

    def coarse_cost(self, plan: Plan) -> float | None:
        """None if the grid is too coarse to be solved, which says nothing against the finer ones."""
        if plan not in self.rows:
            patience = min(self.method.max_iterations, 2 * max(row["iterations"] for row in self.rows.values()) + 4)
            try:
                self.solve(plan, self.best, max_iterations=patience)
            except (ConvergenceError, ProblemError) as error:
                if getattr(getattr(error, "solution", None), "status", None) in ("interrupted", "max_seconds"):
                    raise
                return None
        return self.rows[plan]["cost"]

    def look_back(self) -> None:
        """Coarser grids give the first estimate, as they cost the least."""
        if self.is_artefact():
            return
        for direction in self.directions:
            plan: Plan | None = self.plan
            cost = self.best.cost
            while len(direction.changes) < 2 and plan and (plan := direction.moved(plan, 1 / direction.factor)):
                if (coarse := self.coarse_cost(plan)) is None:
                    break
                direction.before = direction.before or getattr(plan, direction.name)
                direction.changes.insert(0, cost - coarse)
                cost = coarse

    def is_artefact(self) -> bool:
        """Whether the optimizer has found a minimum of the grid alone, in which warm starts would keep it."""
        self.artefact = 0.0
        if self.plan.route == "dto" and abs(self.best.cost) > 1e3 * self.least:
            try:
                gap = self.relative(abs(verify(self.best, adjoint=False).cost - self.best.cost))
            except (ConvergenceError, UnsupportedError):  # the state equation cannot be solved by itself
                return False
            self.artefact = gap if gap > max(_ARTEFACT, self.rtol) else 0.0
        return self.artefact > 0

    def relative(self, error: float) -> float:
        size = max(abs(self.best.cost), self.least)
        return error / size if size else math.inf if error else 0.0

    @property
    def floor(self) -> float:
        """The error that the method's own stopping test leaves."""
        return 0.0 if isinstance(self.method.tol, Mapping) else self.method.tol

    @property
    def estimate(self) -> float:
        return self.artefact or self.relative(sum(direction.error for direction in self.directions)) + self.floor

    def accurate(self) -> bool:
        """Finer times may reveal an error in space, and the reverse, so an old change is measured again first."""
        for direction in self.directions:
            if self.estimate <= self.rtol and direction.stale:
                coarse = self.coarse_cost(replace(self.plan, **{direction.name: direction.before}))
                direction.changes[-1] = direction.changes[-1] if coarse is None else self.best.cost - coarse
                direction.stale = False
        errors = {f"{direction.name}_error": self.relative(direction.error) for direction in self.directions}
        self.rows[self.plan] |= errors | {"error_estimate": self.estimate}
        return self.estimate <= self.rtol

    def advance(self) -> None:
        """Refine the direction with the larger error. After an artefact, refine both and start afresh."""
        if self.rtol < self.floor > self.estimate / 2:
            raise _Stop("failed", "rounding allows no better. Ask for a larger rtol.")
        worst, finer = max(self.directions, key=lambda each: each.error), self.plan
        for direction in self.directions if self.artefact else [worst]:
            finer = direction.moved(finer, direction.factor) or finer
        self.require_budget(finer)
        if self.artefact:
            self.plan, self.best, self.directions = finer, self.solve(finer, None), directions_of(finer)
            self.look_back()
            return
        try:
            solution = self.solve(finer, self.best)
        except ConvergenceError as error:
            if error.solution is None or error.solution.status in ("interrupted", "max_seconds"):
                raise
            solution = self.solve(finer, None)  # a coarse grid's answer can mislead
        for direction in self.directions:
            direction.stale = direction is not worst
        worst.changes.append(solution.cost - self.best.cost)
        worst.before = getattr(self.plan, worst.name)
        self.plan, self.best = finer, solution
        self.is_artefact()

    def require_budget(self, finer: Plan) -> None:
        # A Pyomo model also has auxiliary variables, which only the built one shows.
        surplus = max(1.0, self.best.unknowns / self.plan.unknowns)
        if finer.excess(self.max_unknowns and self.max_unknowns / surplus, _share(finer)):
            excess = finer.excess(self.max_unknowns, _share(finer)) or "would pass max_unknowns"
            other = " or use an indirect method," * (finer.route == "dto")
            raise _Stop(
                "max_unknowns",
                f"the budget of unknowns is spent: the next grid, {finer}, {excess}. "
                f"Raise max_unknowns,{other} or ask for a larger rtol.",
            )

    def result(self, status: str) -> Solution:
        grids = pd.DataFrame(self.rows.values()).dropna(axis="columns", how="all")
        seconds = perf_counter() - self.started
        return replace(self.best, status=status, error_estimate=self.estimate, grids=grids, seconds=seconds)

"""Solve, estimate, refine, and again: behind the plain `solve` and `rtol` alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from dto.accuracy.aims import ALARM, DEFAULT_RTOL
from dto.accuracy.estimate.cost import Estimate
from dto.accuracy.first_solve import first_solve
from dto.accuracy.refinement import MESH, refined
from dto.diagnosis.resolution import unresolved
from dto.errors import ConvergenceError, Interrupted, OutOfMemory, UnsupportedError, warn
from dto.grids.box.spaces import Chebyshev
from dto.grids.spelling import brief
from dto.monitor import Method, Monitor, OutOfTime, Status
from dto.planning.budget import Budget
from dto.planning.directions import in_weak_form
from dto.planning.limits import Plan
from dto.planning.starting import Free
from dto.problem.statement import Problem
from dto.results.fit import Fit
from dto.results.solution import Solution, Start

Run = Callable[[Plan, Method, Start], Solution]
"""One solve on one grid, from a start."""

_BELOW = 0.4  # of the aim: what a refinement is meant to reach, so that it is likely to be the last
_MOST_REDUCTION = 300.0  # at once; an error that large says little about the finer grid's
_LEAST_REDUCTION = 1.3  # a solve that gains less is not worth its time
_MOST_GRIDS = 40
_PATIENCE = 6  # grids in a row that do not halve the error, before refining is given up
_NEGLIGIBLE = 0.03  # of the error of a named direction
_ARTEFACT = 0.1  # an optimum that a finer grid moves by this much may belong to its grid, and is no good start
_FINEST_TOL = 1e-11  # what the methods' own stopping tests can still meet


class _Spent(Exception):
    """Refining ends short of the aim. The arguments are a status, and the reason with its cure."""


@dataclass(frozen=True, eq=False)
class _Attempt:
    plan: Plan
    solution: Solution
    estimate: Estimate
    error: float


def adapted(
    problem: Problem, run: Run, plan: Plan, method: Method, start: Start, free: Free, rtol: float | None, budget: Budget
) -> Solution:
    """Solve on the plan's grid, and on finer ones until the estimate is below `rtol`, or else `DEFAULT_RTOL`.

    Raises
    ------
    ConvergenceError
        If the first solve fails, or a given `rtol` is not reached. Without one, a large error draws a warning.
    """
    if plan.route == "dto" and isinstance(plan.space, Chebyshev) and plan.form.domain.parts:
        if rtol is None:
            return run(plan, method, start)  # which warns that no grid can be trusted
        raise UnsupportedError(
            "rtol cannot vouch for Chebyshev collocation in space on the direct route, where the cost may converge "
            "to a wrong value. Use Legendre, or an indirect method."
        )
    adaptation = _Adaptation(run, method, free, rtol, budget)
    return adaptation.finish(*first_solve(problem, plan, start, free, budget, adaptation.solve))


class _Adaptation:
    def __init__(self, run: Run, method: Method, free: Free, rtol: float | None, budget: Budget) -> None:
        self.run, self.method, self.free, self.budget = run, method, free, budget
        self.demanded, self.aim = rtol is not None, rtol or DEFAULT_RTOL
        self.clock = Monitor(method)  # `max_seconds` is a limit on all grids together
        self.rows: list[dict[str, object]] = []
        self.shortfalls: list[float] = []  # by grid: the factor by which its error was too large
        self.best: _Attempt | None = None

    def finish(self, plan: Plan, solution: Solution) -> Solution:
        try:
            for _ in range(_MOST_GRIDS):
                latest = self.judge(plan, solution)
                if not (reduction := self.shortfall(latest)):
                    self.best = latest
                    return self.warned(self.result(solution), "its grid was named. Leave that out")
                plan = self.following(latest, reduction)
                solution = self.solve_finer(plan, latest)
            raise _Spent(Status.MAX_ITERATIONS, f"{_MOST_GRIDS} grids did not bring it lower. The cost may be singular")
        except _Spent as spent:
            status, reason = spent.args
        except KeyboardInterrupt:
            raise Interrupted(
                f"{self.method.name} was interrupted.", self.result(solution, Status.INTERRUPTED)
            ) from None
        except (MemoryError, OutOfMemory):
            raise OutOfMemory(str(plan), self.result(solution, Status.MAX_UNKNOWNS)) from None
        except ConvergenceError as error:
            status = error.solution.status if error.solution else self.clock.status
            reason = f"on the next grid, {str(error).rstrip('.')}"
            if status == Status.MAX_SECONDS:
                reason = f"{self.method.name} reached max_seconds={self.method.max_seconds:g}. Allow it more"
        if not self.demanded:
            return self.warned(self.result(solution), reason)
        best = self.result(solution, status)
        if best.error_estimate is not None and best.error_estimate <= self.aim:
            return self.warned(self.result(solution), reason)
        raise ConvergenceError(
            f"rtol={self.aim:g} was not reached. The best cost is {best.cost:.8g} on {brief(best.space, best.time)}, "
            f"with an estimated error of {best.error_estimate:.1e}, and {reason}.",
            best,
        )

    def solve(self, plan: Plan, start: Start) -> Solution:
        method = self.method
        if (self.demanded or self.rows) and not isinstance(method.tol, Mapping):  # no grid mends a loose stopping test
            method = replace(method, tol=min(method.tol, max(self.aim / 100, _FINEST_TOL)))
        if method.max_seconds is not None and self.rows:
            self.clock.check_clock()
            method = replace(method, max_seconds=max(method.max_seconds - self.clock.seconds, _FINEST_TOL))
        return self.run(plan, method, start)

    def solve_finer(self, plan: Plan, coarse: _Attempt) -> Solution:
        """From the coarse grid's answer, or from the guess, whichever promises more; if that fails, from the other."""
        starts = [coarse.solution, None]
        if coarse.error > _ARTEFACT and not coarse.estimate.is_convex and not plan.form.fits_constants:
            starts.reverse()
        try:
            return self.solve(plan, starts[0])
        except (Interrupted, OutOfTime):
            raise
        except ConvergenceError as error:
            if error.solution is not None and error.solution.status == Status.MAX_SECONDS:
                raise
            return self.solve(plan, starts[1])

    def judge(self, plan: Plan, solution: Solution) -> _Attempt:
        estimate = Estimate(plan, solution, self.aim, self.clock.check_clock, lambda finer: self.solve(finer, solution))
        floor = 0.0 if isinstance(self.method.tol, Mapping) else min(self.method.tol, max(self.aim / 100, _FINEST_TOL))
        attempt = _Attempt(plan, solution, estimate, estimate.error + floor)
        figures = {name: getattr(solution, name) for name in ("unknowns", "cost", "iterations", "seconds")}
        errors = {"error_estimate": attempt.error, **estimate.by_direction()}
        if plan.time is None and MESH in estimate.carrier.directions:
            errors |= {"nodes": plan.space.size(plan.form.domain), "estimate": attempt.error}
        self.rows.append({"space": brief(plan.space), "time": brief(plan.time) or None, **figures, **errors})
        # A coarse grid's estimate can be small by chance, so a finer one is believed unless it is clearly worse.
        if self.best is None or attempt.error <= 3 * self.best.error or not self.best.solution.converged:
            self.best = attempt if solution.converged or self.best is None else self.best
        return attempt

    def shortfall(self, attempt: _Attempt) -> float:
        """The factor by which the free directions' error must fall; zero if all is met that refining can meet."""
        estimate, error = attempt.estimate, attempt.error
        free = self.free.covers(attempt.plan)
        if error > self.aim and not free:
            # The named direction keeps its error. Beside that, the other needs no more than to be negligible.
            error = estimate.error_along(self.free) * self.aim / max(self.aim / 2, _NEGLIGIBLE * error)
        settings = max(estimate.settings.values(), default=0.0) / max(self.aim, DEFAULT_RTOL)
        fit = max(estimate.fit.excess.values(), default=0.0) * free  # else the named direction may be at fault
        if (excess := max(error / self.aim, settings, fit)) > 1:
            self.shortfalls.append(excess)
            return min(excess / _BELOW, _MOST_REDUCTION)
        return float(
            bool(estimate.violated or (self.free.time and estimate.switches)) and len(self.rows) < _MOST_GRIDS / 4
        )

    def following(self, attempt: _Attempt, reduction: float) -> Plan:
        """The next grid, or a less ambitious one that the budget allows."""
        plan, estimate = attempt.plan, attempt.estimate
        if len(self.shortfalls) > _PATIENCE and min(self.shortfalls[-_PATIENCE:]) > self.shortfalls[-_PATIENCE - 1] / 2:
            raise _Spent(
                Status.FAILED, f"{_PATIENCE} grids did not halve its error. The optimum may be singular, or not exist"
            )
        if attempt.error - estimate.error > self.aim:
            raise _Spent(Status.FAILED, "rounding allows no better. Ask for a larger rtol")
        if (weak := in_weak_form(plan, self.free.space, self.free.time)) != plan and estimate.defect > estimate.change:
            plan, reduction = weak, reduction * (1 - estimate.defect / (estimate.defect + estimate.change))
        # A Pyomo model also has auxiliary variables, which only the built one shows.
        budget = self.budget.after(
            attempt.solution.unknowns / attempt.plan.unknowns, attempt.solution.iterations, attempt.error
        )
        wanted = None
        while True:
            needs = estimate.needs(self.free, reduction)
            finer = refined(plan, needs, self.free, estimate.switches if self.free.time else [])
            if finer == attempt.plan:
                raise _Spent(Status.FAILED, "no element can be cut any finer. The solution may be singular there")
            if not budget.excess(finer):
                return finer
            wanted = wanted or finer
            if (reduction := math.sqrt(reduction)) < _LEAST_REDUCTION:
                cures = [f"Raise max_unknowns, to {budget.enough(wanted):_} or more"]
                cures += ["use an indirect method"] * (plan.route == "dto") + ["ask for a larger rtol"] * self.demanded
                raise _Spent(
                    Status.MAX_UNKNOWNS,
                    f"the budget of unknowns is spent: the next grid, {brief(finer.space, finer.time)}, "
                    f"{budget.excess(finer)}. {', or '.join(cures)}",
                )

    def result(self, unjudged: Solution, status: str | None = None) -> Solution:
        """The best solution with its estimate; before the first estimate, the one that there is."""
        solution, error = (self.best.solution, self.best.error) if self.best else (unjudged, math.inf)
        seconds, parameters = self.clock.seconds, self.best.estimate.fit.parameters if self.best else None
        return replace(
            solution,
            status=status or solution.status,
            error_estimate=error,
            fit=Fit(parameters) if parameters else None,
            violations=self.best.estimate.violated if self.best else {},
            grids=pd.DataFrame(self.rows).dropna(axis="columns", how="all"),
            seconds=seconds,
            timings={**solution.timings, "refine": seconds - solution.seconds},
        )

    def warned(self, solution: Solution, reason: str) -> Solution:
        """The solution, after a warning about whatever is unresolved in it."""
        doubts = self.best.estimate.doubts(max(ALARM, self.aim)) if self.best else ["its error could not be estimated"]
        if self.best is not None:
            doubts += unresolved(self.best.plan, self.free, oblique=False)
        if doubts:
            warn(
                f"The solution on {brief(solution.space, solution.time)} is not resolved: {'; '.join(doubts)}. "
                f"Refining ended because {reason}."
            )
        return solution

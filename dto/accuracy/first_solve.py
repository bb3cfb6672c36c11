"""The first solve. A non-linear equation may form fronts that the data do not show, and on which a method gets lost.

Then an adaptive simulation at the guess gives a grid that holds them, and a start that meets the equations. A method
that starts far from its constraints may also stall outside them. Then it starts again from a point that meets them.
And one that ends on a plateau, or above its start, goes on from a better point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from dto.accuracy.simulation.loop import refined_simulation
from dto.diagnosis.feasibility import feasible_start
from dto.diagnosis.minimum import NoMinimum, objection_to
from dto.diagnosis.search import Search
from dto.discrete.faults import floating
from dto.discrete.values import fields
from dto.errors import ConvergenceError, Error, Interrupted, UnsupportedError
from dto.indirect.forward import Forward
from dto.indirect.method import inequalities
from dto.indirect.task import Task
from dto.monitor import Method, Status, attempted
from dto.planning.budget import Budget
from dto.planning.head_start import starts_from_a_fit
from dto.planning.limits import Plan
from dto.planning.starting import Free
from dto.problem.statement import Problem
from dto.results.solution import Solution, Start
from dto.routes import FORWARD, INDIRECT
from dto.run import Runner

_ROUGHLY = 3e-2  # the accuracy of that simulation: the optimal fronts are elsewhere anyway
_TRIAL = 1e-3  # the accuracy to which a grid must yield the states of the guess
_SEARCH = 10  # seconds for the search of a feasible point, beyond those of the solve that failed
_RESTARTS = 3  # from a better point; each may take one control off its plateau
_LIMITS = (Status.INTERRUPTED, Status.MAX_SECONDS, Status.MAX_ITERATIONS)


def first_solve(
    problem: Problem, plan: Plan, start: Start, free: Free, budget: Budget, solve: Callable[[Plan, Start], Solution]
) -> tuple[Plan, Solution]:
    """The plan that was solved, and its solution. If every attempt fails, the error is that of the first."""
    try:
        return _on_a_suitable_grid(problem, plan, start, free, budget, solve)
    except ConvergenceError as error:
        last = error.solution
        if not plan.form.is_constrained or last is None or last.status not in (Status.INFEASIBLE, Status.FAILED):
            raise
        search = Search(replace(plan, route=INDIRECT), perf_counter() + _SEARCH + last.seconds)
        try:
            with np.errstate(all="ignore"):
                feasible = feasible_start(search, last)
            if feasible is not None:
                return plan, solve(plan, feasible)
        except Interrupted:
            raise
        except Error:
            pass
        raise


def minimum(
    runner: Runner, method: Method, solve: Callable[[Plan, Start], Solution], plan: Plan, start: Start
) -> Solution:
    """Solve, and see that the solution is a minimum. If a better point turns up, go on from there.

    Raises
    ------
    ConvergenceError
        If the cost falls for ever, or the method ends above a known point time and again.
    """
    try:
        solution = solve(plan, start)
    except ConvergenceError as error:
        is_lost = error.solution is not None and error.solution.status not in (Status.INTERRUPTED, Status.MAX_SECONDS)
        if not is_lost or starts_from_a_fit(method) or not (fit := runner.fitted(plan, method, start)):
            raise
        solution = solve(plan, fit)
    for attempt in range(_RESTARTS + 1):
        if runner.has_fitted(solution) or not (objection := objection_to(plan, start, solution)):
            break
        if objection.status is None:
            runner.remarks += [] if plan.form.fits_constants else [objection.sentence]  # a fit has its own words
            break
        if objection.better is None or attempt == _RESTARTS:
            message = f"{method.name} did not converge. {objection.sentence}."
            raise NoMinimum(message, replace(solution, status=objection.status))
        start = objection.better
        solution = solve(plan, runner.descended(plan, method, start) or start)
    return solution


def _on_a_suitable_grid(
    problem: Problem, plan: Plan, start: Start, free: Free, budget: Budget, solve: Callable[[Plan, Start], Solution]
) -> tuple[Plan, Solution]:
    """On the plan's grid if that can be done. Interior paths are slow to fail, so their grid is tried first."""
    if start is not None or not free.space or not plan.form.states or floating(plan.form):
        return plan, solve(plan, start)
    if plan.route.has_model or inequalities(plan.form):
        task = Task(plan.layout())
        start = {} if task.is_linear(task.states) else task.states_of_guess(_TRIAL)
        if start is None:
            plan, start = _simulated(problem, plan, free, budget) or (plan, None)
            return plan, solve(plan, start)
    try:
        return plan, solve(plan, start if plan.route.has_model and start else None)
    except ConvergenceError as error:
        if error.solution is None or error.solution.status in _LIMITS or isinstance(error, NoMinimum):
            raise
        if (found := _simulated(problem, plan, free, budget)) is None:
            raise
    return found[0], solve(*found)


def _simulated(problem: Problem, plan: Plan, free: Free, budget: Budget) -> tuple[Plan, Start] | None:
    """None unless the equations are non-linear, and need a finer grid that the budget allows."""
    task, form = Task(plan.layout()), plan.form
    if task.is_linear(task.states):
        return None
    guess = fields(task.layout, {control: task.start[control.key] for control in form.controls})

    def simulate() -> Solution:
        forward = Forward(problem, form, guess)
        return refined_simulation(forward, forward.task(replace(plan, route=FORWARD).layout()), free, _ROUGHLY, None)

    if (found := attempted(simulate, also=(UnsupportedError,))) is None:
        return None
    assert found.space is not None
    finer = replace(plan, space=found.space, time=found.time)
    return (finer, {**found.states}) if finer.unknowns > plan.unknowns and budget.fits(finer) else None

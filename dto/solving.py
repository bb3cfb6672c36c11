"""Solving, building and simulating a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

from dto.accuracy.refine import check_rtol
from dto.accuracy.refine import refine as refined
from dto.accuracy.simulation.loop import refined_simulation
from dto.calculus.form import normal_form, require_optimization
from dto.diagnosis.causes import diagnosing, unbounded
from dto.diagnosis.switches import check_switches
from dto.diagnosis.warnings import check_data, unpriced
from dto.discrete.layout import Layout
from dto.discrete.values import fields
from dto.errors import ConvergenceError, ProblemError, UnsupportedError, warn
from dto.grids.grid import Space
from dto.grids.time.schemes import TimeScheme
from dto.indirect.forward import Forward
from dto.indirect.method import IndirectMethod
from dto.indirect.route import solve_indirectly
from dto.indirect.task import Task
from dto.monitor import Method, Monitor, Progress
from dto.nlp.method import NlpMethod
from dto.planning.defaults import choose_grid
from dto.planning.features import features_of
from dto.planning.limits import Plan, check_max_unknowns
from dto.planning.methods import as_method, require_suitable
from dto.planning.starting import Free, fitted
from dto.problem.statement import Problem
from dto.progress import reporting
from dto.results.solution import Solution

_SELF_REGULARIZING = ("steepest-descent", "conjugate-gradient")  # by their smooth gradients, and by stopping


def solve(
    problem: Any,
    method: Method | str = "ipopt",
    *,
    space: Space | str | None = None,
    time: TimeScheme | str | None = None,
    start: Solution | Mapping[str, Any] | None = None,
    rtol: float | None = None,
    max_unknowns: int | None = None,
    progress: bool | Progress = False,
) -> Solution:
    """Solve a `Problem`, or a Pyomo model, or raise `ConvergenceError`.

    `method` is a method or its name. `space` and `time` override the default grid. `start` is an earlier solution
    on any grid, or a mapping from names to data. With `rtol`, the grid is refined until the estimated relative
    error of the cost is below it. `max_unknowns` replaces the default limits on a grid's size. `progress=True`
    shows each step on standard error; a function is called with each row of the history instead.
    """
    chosen = as_method(method)
    check_max_unknowns(max_unknowns)
    if _is_model(problem):
        if any(each is not None for each in (space, time, rtol)):
            raise ProblemError("A Pyomo model has its grid already. Give space, time and rtol with the Problem.")
        with reporting(progress, chosen.name) as report, diagnosing(editable=True):
            return _solve_model(problem, chosen, start, Monitor(chosen, report))
    started = perf_counter()
    plan = planned(problem, chosen.route, space, time)
    deriving = perf_counter() - started
    require_suitable(chosen, plan.form, plan.space)
    if rtol is not None:
        check_rtol(rtol)
        if space is None and time is None:  # the default grid is only where refinement starts
            plan = plan.shrunk(max_unknowns) or plan
    plan.require_fit(max_unknowns)
    if cause := unbounded(plan):
        first = (forward := Forward(problem, plan.form, {})).solved(forward.task(plan.layout()))
        raise ConvergenceError(cause, replace(first, method=chosen.name, route=chosen.route, status="unbounded"))
    if chosen.name not in _SELF_REGULARIZING and (sentence := unpriced(plan.form)):
        warn(f"{sentence}.")
    with reporting(progress, chosen.name) as report, diagnosing():
        run = partial(_solve_on, problem, report)
        found = (
            run(plan, chosen, start) if rtol is None else refined(run, problem, plan, chosen, start, rtol, max_unknowns)
        )
    timings = {"derive": 0.0, **found.timings}
    return replace(found, seconds=found.seconds + deriving, timings=timings | {"derive": timings["derive"] + deriving})


def planned(problem: Problem, route: str, space: Any, time: Any) -> Plan:
    """The problem's form, with the grid that is given or else the default. Nothing is built yet."""
    form = normal_form(problem)
    if route != "forward":
        require_optimization(form)
        check_switches(form)
    return Plan(form, route, *choose_grid(problem, form, "dto" if route == "dto" else "otd", space, time))


def _solve_on(problem: Problem, report: Progress | None, plan: Plan, method: Method, start: Any) -> Solution:
    """One solve on one grid."""
    if isinstance(method, IndirectMethod):
        monitor = Monitor(method, report)
        return solve_indirectly(problem, _checked_layout(plan), method, start, monitor)
    _load_direct_route()
    monitor = Monitor(method, report)
    if start is None and plan.form.identifies:
        start = _consistent_states(plan)
    return _solve_model(_transcribed(problem, plan, start), method, None, monitor)


def _consistent_states(plan: Plan) -> dict[str, Any] | None:
    """The states that the guessed controls produce. At a uniform guess, a conductivity would have no effect at all."""
    task = Task(layout := plan.layout())
    try:
        point = task.forward(task.start, 1e-5, steps=12)
    except (ConvergenceError, UnsupportedError):
        return None
    return fields(layout, {state: point[state.key] for state in plan.form.states})


def _checked_layout(plan: Plan) -> Layout:
    layout = plan.layout()
    check_data(layout)
    return layout


def _load_direct_route() -> None:
    """Pyomo is slow to import, and that is no part of a solve's time."""
    import dto.direct.route
    import dto.direct.transcription  # noqa: F401


def _is_model(candidate: Any) -> bool:
    return hasattr(candidate, "component_data_objects")


def _solve_model(model: Any, method: Method, start: Any, monitor: Monitor) -> Solution:
    from dto.direct.route import restart, solve_directly

    if not isinstance(method, NlpMethod):
        raise UnsupportedError(
            f"{method.name} derives its equations from a Problem. A Pyomo model takes ipopt or barrier."
        )
    if start is not None:
        restart(model, start)
    return solve_directly(model, method, monitor)


def build(
    problem: Problem,
    space: Space | str | None = None,
    time: TimeScheme | str | None = None,
    *,
    start: Solution | Mapping[str, Any] | None = None,
    max_unknowns: int | None = None,
) -> Any:
    """The problem on a grid, as a Pyomo `ConcreteModel` that may be edited and then passed to `solve`.

    Each field is a `Var` under its own name, indexed by component, time node and point, less those that it lacks.
    `model.grid` has the `times`, `points` and weights, and `model.cost` is the objective.
    """
    check_max_unknowns(max_unknowns)
    started = perf_counter()
    plan = planned(problem, "dto", space, time)
    deriving = perf_counter() - started
    plan.require_fit(max_unknowns)
    model = _transcribed(problem, plan, start)
    model.grid.timings = {"derive": deriving, **model.grid.timings}
    return model


def _transcribed(problem: Problem, plan: Plan, start: Any) -> Any:
    from dto.direct.transcription import transcribe

    started = perf_counter()
    layout = _checked_layout(plan)
    if layout.grid.strong and plan.form.domain.parts:
        warn(
            "Chebyshev collocation does not conserve, and on the direct route the optimizer exploits that: the cost "
            "may be wrong at any resolution. Use Legendre, or an indirect method."
        )
    model = transcribe(problem, layout, start)
    model.grid.timings = {"build": perf_counter() - started}
    return model


def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | Solution | None = None,
    *,
    space: Space | str | None = None,
    time: TimeScheme | str | None = None,
    rtol: float | None = None,
    refine: bool = True,
    max_unknowns: int | None = None,
) -> Solution:
    """The forward problem: the states and the cost for given controls, on a grid that is refined until they hold.

    Parameters
    ----------
    problem
        It needs no cost and no control.
    controls
        By name: a number, an expression in x and t, or a `Field`. Those left out are zero. A `Solution` gives all
        of its own.
    space, time
        One that is named is kept exactly, and the other is refined. With `rtol`, they are only where refining starts.
    rtol
        The error allowed in each state at any place and time, relative to its range. Without it the aim is 1e-3.
    refine
        False for one solve on the starting grid.
    max_unknowns
        Replaces the default limits on a grid's size, and lifts that on the work of refining.

    Returns
    -------
    Solution
        Its `error_estimate` covers the directions that were refined, and `grids` lists those tried. Where a budget
        ends with an estimate above 1 %, there is a `DtoWarning`.

    Raises
    ------
    ConvergenceError
        If the equations have no solution that can be found, or a given `rtol` is not reached.
    """
    check_max_unknowns(max_unknowns)
    if rtol is not None:
        check_rtol(rtol)
        if not refine:
            raise ProblemError("rtol asks for refining, which refine=False forbids. Leave one of them out.")
    plan = planned(problem, "forward", space, time)
    earlier = controls if isinstance(controls, Solution) else None
    given = controls.controls if isinstance(controls, Solution) else {} if controls is None else controls
    if not isinstance(given, Mapping):
        raise ProblemError(f"controls must map names to values, as in {{'u': 0}}, not {controls!r}.")
    plan.require_fit(max_unknowns)
    forward = Forward(problem, plan.form, given)
    free = Free(space is None or rtol is not None, plan.time is not None and (time is None or rtol is not None))
    if free:
        data = replace(plan, form=forward.closed)
        data = fitted(data, features_of(data.form), free, lambda each: not each.excess(max_unknowns))
        plan = replace(data, form=plan.form)
    task = forward.task(_checked_layout(plan), earlier)
    if refine and free:
        return refined_simulation(forward, task, free, rtol, max_unknowns, earlier)
    return forward.solved(task)

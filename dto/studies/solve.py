"""Solving, building and simulating a problem."""

from __future__ import annotations

import time as clock
from collections.abc import Mapping
from typing import Any

from dto.calculus.form import normal_form, require_optimization
from dto.discrete.layout import Layout
from dto.errors import ProblemError, UnsupportedError, warn
from dto.grids.grid import Space
from dto.grids.time import TimeScheme
from dto.indirect.method import IndirectMethod
from dto.indirect.route import simulate_on, solve_indirectly
from dto.iteration import Method, Monitor, Progress
from dto.nlp.method import NlpMethod
from dto.problem.statement import Problem
from dto.results.solution import Solution
from dto.studies.defaults import choose_grid
from dto.studies.methods import as_method, require_suitable
from dto.studies.progress import reporting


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
    on any grid, or a mapping from names to data. `progress=True` shows each step on standard error; a function is
    called with each row of the history instead.
    """
    chosen = as_method(method)
    with reporting(progress, chosen.name) as report:
        if _is_model(problem):
            if any(each is not None for each in (space, time, rtol)):
                raise ProblemError("A Pyomo model has its grid already. Give space, time and rtol with the Problem.")
            return _solve_model(problem, chosen, start, Monitor(chosen, report))
        return solve_on(problem, chosen, space, time, start, report)


def solve_on(problem: Problem, method: Method, space: Any, time: Any, start: Any, report: Progress | None) -> Solution:
    """One solve on one grid."""
    if not isinstance(method, IndirectMethod):
        _load_direct_route()
    monitor = Monitor(method, report)
    if not isinstance(method, IndirectMethod):
        return _solve_model(build(problem, space=space, time=time, start=start), method, None, monitor)
    form = normal_form(problem)
    require_optimization(form)
    space, time = choose_grid(problem, form, "otd", space, time)
    require_suitable(method, form, space)
    return solve_indirectly(problem, Layout(form, space, time, "otd"), method, start, monitor)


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
) -> Any:
    """The problem on a grid, as a Pyomo `ConcreteModel` that may be edited and then passed to `solve`.

    Each field is a `Var` under its own name, indexed by component, time node and point, less those that it lacks.
    `model.grid` has the `times`, `points` and weights, and `model.cost` is the objective.
    """
    from dto.direct.transcription import transcribe

    started = clock.perf_counter()
    form = normal_form(problem)
    require_optimization(form)
    derived = clock.perf_counter()
    layout = Layout(form, *choose_grid(problem, form, "dto", space, time), "dto")
    if layout.grid.strong and form.domain.parts:
        warn(
            "Chebyshev collocation does not conserve, and on the direct route the optimizer exploits that: the cost "
            "may be wrong at any resolution. Use Legendre, or an indirect method."
        )
    model = transcribe(problem, layout, start)
    model.grid.timings = {"derive": derived - started, "build": clock.perf_counter() - derived}
    return model


def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | Solution | None = None,
    *,
    space: Space | str | None = None,
    time: TimeScheme | str | None = None,
) -> Solution:
    """The forward problem: the states and the cost for given controls. Those left out are zero.

    A control is a number, an expression in x and t, or a `Field`. A `Solution` gives all of its controls.
    """
    form = normal_form(problem)
    earlier = controls if isinstance(controls, Solution) else None
    given = controls.controls if isinstance(controls, Solution) else {} if controls is None else controls
    if not isinstance(given, Mapping):
        raise ProblemError(f"controls must map names to values, as in {{'u': 0}}, not {controls!r}.")
    return simulate_on(problem, Layout(form, *choose_grid(problem, form, "otd", space, time), "otd"), given, earlier)

"""One method on one grid."""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import TYPE_CHECKING

from dto.discrete.layout import Layout
from dto.discrete.values import fields
from dto.errors import ConvergenceError, OutOfMemory, UnsupportedError, warn
from dto.indirect.method import IndirectMethod
from dto.indirect.route import solve_indirectly
from dto.indirect.task import Task
from dto.monitor import Method, Monitor, Progress
from dto.nlp.method import NlpMethod
from dto.planning.limits import Plan
from dto.problem.statement import Problem
from dto.results.solution import Solution, Start

if TYPE_CHECKING:
    from pyomo.core import Block

_CONSISTENT = 1e-5, 12  # the accuracy and the Newton steps of states that only serve as a start


def run(problem: Problem, plan: Plan, method: Method, start: Start, progress: Progress | None = None) -> Solution:
    try:
        return _run(problem, plan.priced(), method, start, progress)
    except MemoryError:
        raise OutOfMemory(str(plan)) from None


def _run(problem: Problem, plan: Plan, method: Method, start: Start, progress: Progress | None) -> Solution:
    if isinstance(method, IndirectMethod):
        monitor = Monitor(method, progress)
        return solve_indirectly(problem, plan.layout(), method, start, monitor)
    import dto.direct.route  # Pyomo is slow to import, and that is no part of a solve's time
    import dto.direct.transcription  # noqa: F401

    monitor = Monitor(method, progress)
    if start is None and (plan.form.identifies or (plan.form.has_pressure and plan.form.interval is None)):
        start = _consistent_states(plan.layout())
    return run_model(transcribed(problem, plan, start, {}), method, None, monitor, near=isinstance(start, Solution))


def _consistent_states(layout: Layout) -> Start:
    """The states that the guessed controls produce. At a uniform guess, a conductivity would have no effect at all.

    A steady flow is reached by continuation, where an optimizer would be lost.
    """
    task = Task(layout)
    try:
        point = task.forward(task.start) if task.convects else task.forward(task.start, *_CONSISTENT)
    except (ConvergenceError, UnsupportedError):
        return None
    return fields(layout, {state: point[state.key] for state in layout.form.states})


def run_model(model: Block, method: Method, start: Start, monitor: Monitor, near: bool = False) -> Solution:
    """`near` says that the model's values are those of an earlier solution already."""
    from dto.direct.route import restart, solve_directly

    if not isinstance(method, NlpMethod):
        raise UnsupportedError(
            f"{method.name} derives its equations from a Problem. A Pyomo model takes ipopt or barrier."
        )
    if start is not None:
        restart(model, start)
    return solve_directly(model, method, monitor, near or isinstance(start, Solution))


def transcribed(problem: Problem, plan: Plan, start: Start, timings: Mapping[str, float]) -> Block:
    from dto.direct.transcription import transcribe

    started, layout = perf_counter(), plan.layout()
    if layout.grid.strong and plan.form.domain.parts:
        warn(
            "Chebyshev collocation does not conserve, and on the direct route the optimizer exploits that: the cost "
            "may be wrong at any resolution. Use Legendre, or an indirect method."
        )
    model = transcribe(problem, layout, start)
    model.grid.timings = {**timings, "build": perf_counter() - started}
    return model

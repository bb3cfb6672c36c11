"""Optimize first: run a method on the continuous optimality system, or just the state equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from dto.discrete.layout import Layout
from dto.discrete.outcome import conclude, presented
from dto.discrete.values import given
from dto.errors import ProblemError
from dto.indirect.method import IndirectMethod
from dto.indirect.task import Task
from dto.monitor import Method, Monitor
from dto.problem.statement import Problem
from dto.results.field import Field
from dto.results.solution import Solution


def solve_indirectly(
    problem: Problem, layout: Layout, method: IndirectMethod, start: Any, monitor: Monitor
) -> Solution:
    layout, conditions = method.arranged(layout), method.conditions(layout.form)
    derived = monitor.seconds
    task = Task(layout, conditions, start)
    task.tick, monitor.iterate = monitor.check_clock, task.start
    built = monitor.seconds
    monitor.run(lambda _: method.run(task, monitor))
    timings = {"derive": derived, "build": built - derived, "iterate": monitor.seconds - built}
    parts = presented(problem, layout, task.values(monitor.iterate))
    return conclude(monitor, monitor.iterate.cost, task.unknowns, timings=timings, **parts)


@dataclass(frozen=True)
class _Simulation(Method):
    name: ClassVar[str] = "simulate"
    route: ClassVar[str] = "forward"


def simulate_on(problem: Problem, layout: Layout, controls: Mapping[str, Any], start: Any = None) -> Solution:
    """Solve the state equations for given controls, whatever their bounds. `start` is a guess of the states."""
    monitor, form = Monitor(_Simulation()), layout.form
    names = dict.fromkeys(control.name for control in form.controls)
    if strangers := [name for name in controls if name not in names]:
        raise ProblemError(f"{strangers[0]!r} is not a control of this problem. It has: {', '.join(names) or 'none'}.")
    task = Task(layout, None, start)
    values = given(task.system, form.controls, dict.fromkeys(names, 0) | dict(controls), strict=True)
    monitor.iterate = task.start.updated(values)

    def work(_: Monitor) -> None:
        point = task.forward(monitor.iterate)
        monitor.record(point, done=True, cost=point.cost)

    monitor.run(work)
    parts = presented(problem, layout, task.values(monitor.iterate))
    parts["controls"] = {name: _unbounded(control) for name, control in parts["controls"].items()}
    unknowns = sum(task.start[key].size for key in task.states)
    return conclude(monitor, monitor.iterate.cost, unknowns, **parts)


def _unbounded(control: Any) -> Any:
    return replace(control, lower=None, upper=None) if isinstance(control, Field) else control

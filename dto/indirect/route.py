"""Optimize first: run a method on the continuous optimality system, or just the state equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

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
    problem: Problem, layout: Layout, method: IndirectMethod, start: object, monitor: Monitor
) -> Solution:
    layout, conditions = method.arranged(layout), method.conditions(layout.form)
    derived = monitor.seconds
    task = Task(layout, conditions, start, tick=monitor.check_clock)
    built = monitor.seconds
    monitor.run(lambda _: method.run(task, monitor), task.start)
    timings = {"derive": derived, "build": built - derived, "iterate": monitor.seconds - built}
    parts = presented(problem, layout, task.values(monitor.iterate))
    return conclude(monitor, monitor.iterate.cost, task.unknowns, timings=timings, **parts)


@dataclass(frozen=True)
class _Simulation(Method):
    name: ClassVar[str] = "simulate"
    route: ClassVar[str] = "forward"


def simulate_on(problem: Problem, layout: Layout, controls: Mapping[str, object], start: object = None) -> Solution:
    """Solve the state equations for given controls, whatever their bounds. `start` is a guess of the states."""
    monitor, form = Monitor(_Simulation()), layout.form
    names = dict.fromkeys(control.name for control in form.controls)
    if strangers := [name for name in controls if name not in names]:
        raise ProblemError(f"{strangers[0]!r} is not a control of this problem. It has: {', '.join(names) or 'none'}.")
    task = Task(layout, None, start)
    values = given(task.system, form.controls, dict.fromkeys(names, 0) | dict(controls), strict=True)

    def work(_: Monitor) -> None:
        point = task.forward(monitor.iterate)
        monitor.record(point, done=True, cost=point.cost)

    monitor.run(work, task.start.updated(values))
    parts = presented(problem, layout, task.values(monitor.iterate))
    parts["controls"] = {name: _unbounded(control) for name, control in parts["controls"].items()}
    unknowns = sum(task.start[key].size for key in task.states)
    return conclude(monitor, monitor.iterate.cost, unknowns, **parts)


def _unbounded(control: Field | float) -> Field | float:
    return replace(control, lower=None, upper=None) if isinstance(control, Field) else control

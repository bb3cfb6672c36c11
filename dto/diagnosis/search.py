"""What the examinations of a failure share: the problem on a grid, against a deadline, and their result."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter

from dto.calculus.optimality import optimality
from dto.discrete.system import Point
from dto.discrete.values import starting_values
from dto.indirect.task import Task
from dto.monitor import OutOfTime, Status
from dto.planning.limits import Plan
from dto.results.solution import Solution

MET = 1e-6
"""The relative violation below which a constraint counts as met."""


@dataclass(frozen=True)
class Finding:
    """A cause, and the `status` that it gives the failed solution."""

    status: Status
    sentence: str


@dataclass(frozen=True)
class Search:
    """A problem to examine until `deadline`, on the clock of `perf_counter`."""

    plan: Plan
    deadline: float

    def tick(self) -> None:
        if perf_counter() > self.deadline:
            raise OutOfTime("the diagnosis ran out of time")

    def task(self) -> Task:
        return Task(self.plan.layout(), optimality(self.plan.form), tick=self.tick)


def reached(task: Task, last: Solution) -> Point:
    """A run's last iterate, on the task's grid."""
    return task.system.at(starting_values(task.system, [task.system.variables[key] for key in task.start.values], last))

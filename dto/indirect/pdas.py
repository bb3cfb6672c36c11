"""The primal-dual active-set method."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from dto.errors import ProblemError
from dto.indirect.active_sets import initial_sets, rules_of, updated_sets
from dto.indirect.method import IndirectMethod, InnerMethod
from dto.indirect.newton_krylov import NewtonKrylov
from dto.indirect.task import Task
from dto.iteration import Monitor

_FORMS = ("nodal", "moreau-yosida", "lavrentiev")


@dataclass(frozen=True)
class PDAS(IndirectMethod):
    """Primal-dual active sets: hold the active bounds as equalities, solve the rest, update the sets, repeat.

    The indirect route's method for bounds and inequality constraints. `inner` solves each equality-constrained
    problem. The multiplier of a bound on a state is a measure, and `state_bounds` says how to treat it.
    """

    name: ClassVar[str] = "pdas"

    inner: InnerMethod | str = field(default_factory=NewtonKrylov)
    state_bounds: str = "nodal"
    max_iterations: int = field(default=300, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.inner, str):
            known = {each.name: each for each in _inner_methods()}
            object.__setattr__(self, "inner", known[self.inner]() if self.inner in known else self.inner)
        if not isinstance(self.inner, InnerMethod):
            names = ", ".join(each.name for each in _inner_methods())
            raise ProblemError(f"PDAS: inner must be one of {names}, not {self.inner!r}.")
        if self.state_bounds not in _FORMS:
            raise ProblemError(f"PDAS: state_bounds must be one of {', '.join(_FORMS)}, not {self.state_bounds!r}.")

    def run(self, task: Task, monitor: Monitor) -> None:
        assert isinstance(self.inner, InnerMethod)
        point, sets = task.start, initial_sets(task)
        seen: set[bytes] = set()
        accuracy = 1e-2
        while True:
            inner = monitor.inner(self.inner)
            self.inner.descend(task, point, rules_of(task, sets), inner, accuracy)
            point = inner.iterate
            new, urgency = updated_sets(task, point, sets)
            changed = sum(int((new[key] != sets[key]).sum()) for key in sets)
            if not changed and accuracy > self.tol:
                accuracy = self.tol
                continue
            active = sum(int(np.count_nonzero(side)) for side in sets.values())
            shown = point.updated(task.clipped({key: point[key] for key in task.controls}))
            monitor.record(
                shown, done=not changed, cost=shown.cost, active=active, changed=changed, inner=inner.iterations
            )
            if not changed:
                return
            sets = new


def _inner_methods() -> list[type[InnerMethod]]:
    from dto.indirect.fixed_point import FixedPoint

    return [NewtonKrylov, FixedPoint]

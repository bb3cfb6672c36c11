"""Bounds on controls, on a large grid: one rough Newton step for each change of the active sets.

This is the semismooth Newton method of Hintermüller, Ito and Kunisch. It has no safeguard, and so costs a fraction of
solving each set's problem. Where it does not converge at once, the careful iteration takes over.
"""

from __future__ import annotations

import numpy as np

from dto.discrete.lean.system import couplings_of
from dto.discrete.system import Point
from dto.errors import ConvergenceError
from dto.grids.elements.grid import ElementGrid
from dto.indirect.active_sets.iteration import ActiveSetIteration
from dto.indirect.active_sets.sets import SLACK, Sets, count, initial_sets
from dto.indirect.jacobian import Jacobian, Rules, pinned
from dto.indirect.preconditioners.choice import sweeps_pay
from dto.indirect.sweeping.own_blocks import own_product, pivot
from dto.indirect.task import ROUGH, Task
from dto.linalg.maps import Array
from dto.linalg.newton import Step
from dto.monitor import Monitor

_FORCING = 3e-3, 3e-2  # the accuracy of a linear solve follows the last step's size, within these limits
_PROJECTIONS = 10  # each gains a factor of 0.6 on a mass matrix of linear elements
_PATIENCE = 3  # steps that may pass without a new low in their size or in the changes of the sets
_NEAR = 0.3  # the size of a step below which an iterate is a better start than the first guess


def suits_semismooth(task: Task) -> bool:
    """Whether the only inequalities are bounds on controls with a pointwise cost, and the grid is large."""
    if not task.bounds or task.multipliers or task.shrinkage or task.form.identifies:
        return False
    if not sweeps_pay(task.system, task.keys):
        return False
    start = Jacobian(task.start, task.keys)
    return all(
        pivot(start, key, task.curvature[key])[1] and all(each.pointwise for each in couplings_of(task.start, key, key))
        for key in task.bounds
    )


class SemismoothNewton(ActiveSetIteration):
    """After a failure, `best` has the point and the sets from which a careful iteration should start."""

    breaks_cycles = False

    def __init__(self, task: Task, monitor: Monitor, tol: float) -> None:
        super().__init__(task, task.start, initial_sets(task))
        self._monitor, self._tol, self.best = monitor, tol, (self.point, self.sets)
        self._size, self._lows, self._stalls = np.inf, np.full(2, np.inf), 0

    def run(self) -> None:
        self.point = self.task.forward(self.point, ROUGH)
        self.settle()

    def solve(self, rules: Rules) -> bool:
        task, previous, before = self.task, self._size, self.task.solver(self.task.keys).steps
        rtol = float(np.clip(previous, *_FORCING))
        self.point = self.point.updated(pinned(self.point.values, rules))
        step = task.newton_step(Jacobian(self.point, task.keys, rules), rtol, self._tol)
        if step is None or not task.bending(self.point, step) >= 0:
            raise ConvergenceError("Newton's step does not lead to a minimum")
        self.point, self._krylov = self.point.moved(step), task.solver(task.keys).steps - before
        self._size = task.relative(step, self.point)
        return Step(self.point, self._size, max(self._size / previous, rtol)).error <= self._tol

    def updated(self, rules: Rules) -> tuple[Sets, dict[str, Array]]:
        return {key: _projected_sides(self.task, self.point, key, side) for key, side in self.sets.items()}, {}

    def review(self, new: Sets, changed: int, is_done: bool) -> None:
        shown, size = self.task.within_bounds(self.point), self._size
        if not np.isfinite(size + shown.cost):
            raise ConvergenceError("its steps overflow")
        figures = {"active": count(self.sets), "changed": changed, "inner": 1, "residual": size, "krylov": self._krylov}
        self._monitor.record(shown, steps=1, done=is_done, cost=shown.cost, **figures)
        if size < _NEAR:
            self.best = self.point, new
        self._stalls = 0 if is_done or np.less((size, changed), self._lows).any() else self._stalls + 1
        self._lows = np.minimum(self._lows, (size, changed))
        if self._stalls == _PATIENCE:
            raise ConvergenceError("its steps do not shrink")


def _projected_sides(task: Task, point: Point, key: str, side: Array) -> Array:
    """The active set of the control that is best for the present adjoints. No point jumps from one bound to the other.

    A mass matrix couples the nodes, so that they would find their bounds only one layer in each Newton step.
    Projected Jacobi steps find them for the price of a few products.
    """
    grid, value = task.layout.grid, point[key]
    coupled = isinstance(grid, ElementGrid) and task.system.variables[key].support is not None
    lowest, highest = grid.reference.mass_spectrum if isinstance(grid, ElementGrid) and coupled else (1.0, 1.0)
    length = 2 / (lowest + highest) / pivot(Jacobian(point, (key,)), key, task.curvature[key])[0]
    lower, upper = task.bounds[key]
    down, up = np.where(side > 0, -np.inf, lower - value), np.where(side < 0, np.inf, upper - value)
    change, curvature = -length * point.residual(key), own_product(Jacobian(point, (key,)), key)
    for _ in range(_PROJECTIONS * coupled):
        np.clip(change, down, up, out=change)
        change -= length * (point.residual(key) + curvature(change))
    slack = SLACK * float(np.abs(value).max()) * (1 - 2 * np.abs(side))
    return np.where(lower == upper, 1, (change > up + slack) * 1 - (change < down - slack)).astype(np.int8)

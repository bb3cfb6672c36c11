"""Bounds on controls, on a large grid: one rough Newton step for each change of the active sets.

This is the semismooth Newton method of Hintermüller, Ito and Kunisch. It has no safeguard, and so costs a fraction of
solving each set's problem. Where it does not converge at once, the careful iteration takes over.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dto.discrete.lean.system import couplings_of
from dto.discrete.system import Point
from dto.grids.elements.grid import ElementGrid
from dto.indirect.active_sets.sets import Sets, initial_sets, rules_of
from dto.indirect.jacobian import Jacobian, pinned, residual
from dto.indirect.sweeping.own_blocks import pivot
from dto.indirect.sweeping.solver import sweeps_pay
from dto.indirect.task import ROUGH, Task
from dto.linalg.factorization import Singular
from dto.linalg.maps import Array
from dto.monitor import Monitor, attempted

_FORCING = 3e-3, 3e-2  # the accuracy of a linear solve follows the last step's size, within these limits
_PROJECTIONS = 10  # each gains a factor of 0.6 on a mass matrix of linear elements
_PATIENCE = 3  # steps that may pass without a new low in their size or in the changes of the sets
_NEAR = 0.3  # the size of a step below which an iterate is a better start than the first guess
_SLACK = 1e-10  # relative; it keeps rounding from moving a degenerate point in and out


@dataclass(frozen=True)
class Reached:
    point: Point
    sets: Sets
    solved: bool = False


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


def semismooth(task: Task, monitor: Monitor, tol: float) -> Reached:
    """The solution, or else the best start for the careful iteration."""
    best = Reached(task.start, sets := initial_sets(task))
    if (point := attempted(task.forward, task.start, ROUGH)) is None:
        return best
    solver, previous, lows, stalls = task.solver(task.keys), np.inf, np.full(2, np.inf), 0
    while stalls < _PATIENCE:
        rules, before = rules_of(task, sets), solver.steps
        point = point.updated(pinned(point.values, rules))
        rows = {key: -each for key, each in residual(point, task.keys, rules).items()}
        rtol = float(np.clip(previous, *_FORCING))
        try:
            step = solver(Jacobian(point, task.keys, rules), rows, task.sizes(point, task.keys), rtol, 0.1 * tol)
        except Singular:
            break
        del rows
        if not task.bending(point, step) >= 0:  # Newton's method may head for a maximum
            break
        point = point.moved(step)
        size, shown = task.relative(step, point), point.updated(task.clipped({k: point[k] for k in task.controls}))
        del step
        if not np.isfinite(size + shown.cost):
            break
        new = {key: _projected_sides(task, point, key, side) for key, side in sets.items()}
        changed = sum(int(np.count_nonzero(new[key] != sets[key])) for key in sets)
        solved = not changed and size * min(max(size / previous, rtol), 1) <= tol
        active = sum(int(np.count_nonzero(side)) for side in sets.values())
        figures = {"active": active, "changed": changed, "inner": 1, "residual": size, "krylov": solver.steps - before}
        monitor.record(shown, steps=1, done=solved, cost=shown.cost, **figures)
        if solved:
            return Reached(shown, sets, solved=True)
        best = Reached(point, new) if size < _NEAR else best
        stalls, lows = 0 if size < lows[0] or changed < lows[1] else stalls + 1, np.minimum(lows, (size, changed))
        sets, previous = new, size
    return best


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
    change = -length * point.residual(key)
    for _ in range(_PROJECTIONS * coupled):
        np.clip(change, down, up, out=change)
        slope = point.residual(key).copy()
        for each in couplings_of(point, key, key):
            each.add(change, slope)
        change -= length * slope
    slack = _SLACK * float(np.abs(value).max()) * (1 - 2 * np.abs(side))
    return np.where(lower == upper, 1, (change > up + slack) * 1 - (change < down - slack)).astype(np.int8)

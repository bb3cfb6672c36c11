"""The estimate: what a finer grid would change the optimal cost by, found without optimizing again.

The solution is carried to that grid, where one Newton step of the optimality system gives the change. Grids that are
finer in one direction alone then tell which elements it comes from.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from sympy import Basic

from dto.accuracy.estimate import local
from dto.accuracy.estimate.between import VIOLATED, violations
from dto.accuracy.estimate.carrier import Carrier
from dto.accuracy.estimate.correction import correction, residuals
from dto.accuracy.estimate.lagrangian import Amounts, gains, lagrangian, total
from dto.accuracy.refinement import MESH
from dto.accuracy.shapes import Shapes
from dto.discrete.scales import typical
from dto.discrete.system import Point
from dto.discrete.values import limits
from dto.indirect.task import Task
from dto.linalg.factorization import Singular
from dto.linalg.maps import Array
from dto.planning.directions import is_low_order
from dto.planning.limits import Plan
from dto.problem.symbols import TIME
from dto.results.field import Field
from dto.results.solution import Solution

Solve = Callable[[Plan], Solution]
"""An optimization on a finer grid, for when no Newton step can be had there."""

_MOST_STEPS = 4
_FLAT_SPECTRUM = 0.5  # the order of decay below which neither grid resolves a layer; a jump has 1
_STRETCH = 0.05  # of a free horizon: a step that changes it by more has left the reach of its linearization
_NEGLIGIBLE = 1e-2  # of a control's typical size: a smaller value is judged against that, and not against itself


@dataclass(frozen=True, eq=False)
class Part:
    """Along one direction, by element: the change of the cost, and the constraints' violation over their range."""

    changes: Array  # their sizes
    violations: Array
    shapes: Shapes | None


class Probe:
    """A solution, and its correction on a grid that is finer in some directions."""

    def __init__(
        self, carrier: Carrier, directions: list[Basic], aim: float, tick: Callable[[], None], solve: Solve
    ) -> None:
        self.carrier, self.directions, conditions = carrier, directions, carrier.conditions
        self.plan = carrier.finer(directions)
        self.task = Task(self.plan.layout(), conditions, carrier.solution, tick=tick)
        self.point = carrier.completed(self.plan, self.task.start)
        moving = carrier.new_nodes(self.task.layout.grid) if directions == [MESH] and carrier.is_large else None
        try:
            terms, gross = self._correct(moving, aim)
        except Singular:
            terms, gross = [math.nan], 0.0
        # The terms are not finite where interpolation has left the range on which one is defined.
        self.solved = not (carrier.smooth and math.isfinite(sum(terms)) and self._keeps_horizon())
        """Whether the change is that of an optimization, as no step could be trusted."""
        if self.solved:
            finer, gross = solve(self.plan), 0.0
            reached, terms = carrier.sampled(self.task.system, finer), [finer.cost - carrier.cost]
            self.step = {key: reached[key] - self.point[key] for key in self.point.values}
        self.change, self.gross = sum(terms), max(gross, sum(map(abs, terms)))
        """From the optimal cost on the solution's own grid; and the same if its terms did not cancel."""

    def _correct(self, moving: Array | None, aim: float) -> tuple[list[float], float]:
        """Find the step, the terms of the change, and their size. Bounds go by the gradient, which a step alters."""
        conditions, task, point, earlier = self.carrier.conditions, self.task, self.point, math.inf
        bounded = moving is None and any(key in task.bounds and point[key].size > 1 for key in task.controls)
        gross = 0.0
        for _ in range(_MOST_STEPS if bounded else 1):
            step, rows = correction(task, point, moving)
            terms = [total(lagrangian(conditions, point)) - self.carrier.cost]
            terms += [total([each]) for each in gains(conditions, point, rows, step).values()]
            moved = task.clipped({key: point[key] + step[key] for key in task.controls})
            moved |= {key: point[key] + step[key] for key in (*task.states, *task.adjoints)}
            point, change = point.updated(moved), sum(terms)
            gross = max(gross, sum(map(abs, terms)))
            if not abs(change - earlier) > abs(change) / 3 or gross < aim * abs(self.carrier.cost):
                break
            earlier = change
        self.step = {key: point[key] - each for key, each in self.point.values.items()}
        return terms, gross

    def _keeps_horizon(self) -> bool:
        stretch = self.task.form.stretch
        if stretch is None:
            return True
        span = self.point[stretch.control.key].item() - stretch.knots[0].time
        return abs(self.step[stretch.control.key].item()) < _STRETCH * span

    def control_changes(self) -> dict[str, tuple[float, bool]]:
        """By name: how far each control moves for its size, and whether its values are the same ones on any grid."""
        found: dict[str, tuple[float, bool]] = {}
        for control in self.task.form.controls:
            key, weights = control.key, self.task.weights(control.key)
            moved = self.task.clipped({key: self.point[key] + self.step[key]})[key] - self.point[key]
            size = max(typical(self.point[key], weights), _NEGLIGIBLE * self.task.scales.variables[key])
            value = self.carrier.solution[control.name]
            fixed = np.size(value.data if isinstance(value, Field) else value)
            same = fixed == moved.size * sum(each.name == control.name for each in self.task.form.controls)
            change = (np.abs(moved).max() if same else typical(moved, weights)) / size
            found[control.name] = max(found.get(control.name, (0.0, same)), (float(change), same))
        return found

    def parts(self) -> dict[Basic, Part]:
        corrected = self.carrier.as_solution(self.point.moved(self.step))
        return {x: self._part(x, corrected) for x in self.directions}

    def _part(self, x: Basic, corrected: Solution) -> Part:
        carrier, conditions, plan = self.carrier, self.carrier.conditions, self.carrier.finer([x])
        before = carrier.point(plan)
        after = self.point.moved(self.step) if plan == self.plan else carrier.sampled(before.system, corrected)
        # In space, neighbours share the residual on their edge. Only what the coarse grid lacks weights it rightly.
        coarse = before
        if x != TIME:
            coarse = carrier.sampled(
                before.system, carrier.as_solution(carrier.sampled(carrier.base.system, corrected))
            )
        rows = {key: each / 2 for key, each in residuals(conditions, before).items()}
        step = {key: after[key] - coarse[key] for key in rows}
        for each in conditions.constraints:  # a multiplier gives up what it has where there is slack, and doubles else
            key = each.multiplier.key
            step[key] = 2 * np.abs(before[key]) * np.sign(rows[key]) * (each.bounds.lower != each.bounds.upper)
        for key in (key for key in self.task.controls if key in self.task.bounds):  # a bound leaves a gradient
            control = before.system.variables[key]
            lower, upper = limits(before.system, control, conditions.form.bounds[control])
            rows[key] = rows[key] + np.where((after[key] <= lower) | (after[key] >= upper), after.residual(key) / 2, 0)
        moves = gains(conditions, before, rows, step)

        def summed(amounts: Iterable[Amounts], point: Point) -> Array:
            if x != MESH:
                return local.by_element(amounts, x, carrier.partitions[x])
            return local.by_cell(amounts, point.system.layout, carrier.mesh_grid)

        changes = summed([*lagrangian(conditions, before), *moves.values()], before)
        changes -= summed(lagrangian(conditions, carrier.base), carrier.base)
        violated = summed(
            (replace(each, values=each.values > VIOLATED / 2) for each in violations(conditions, before).values()),
            before,
        )
        sizes, shapes = np.abs(np.nan_to_num(changes)), None
        if x != MESH and not is_low_order(plan, x):
            shapes = local.shapes(after, moves, x, carrier.partitions[x])
            # Two grids that both miss a layer may agree by chance, but not node by node.
            nodewise = local.nodewise(moves.values(), x, carrier.partitions[x])
            sizes = np.where(shapes.order < _FLAT_SPECTRUM, np.maximum(sizes, np.nan_to_num(nodewise) / 2), sizes)
        return Part(sizes, violated > 0, shapes)

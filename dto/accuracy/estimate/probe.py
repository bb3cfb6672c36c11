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
from dto.indirect.task import Task
from dto.linalg.factorization import Singular
from dto.linalg.maps import Array
from dto.planning.directions import is_low_order
from dto.planning.limits import Plan
from dto.problem.symbols import TIME
from dto.results.solution import Solution

Solve = Callable[[Plan], Solution]
"""An optimization on a finer grid, for when no Newton step can be had there."""

_NEGLIGIBLE = 1e-2  # of a control's typical size: a smaller value is judged against that, and not against itself


@dataclass(frozen=True, eq=False)
class Part:
    """Along one direction, by element: the change of the cost, and the constraints' violation over their range."""

    changes: Array
    violations: Array
    shapes: Shapes | None


class Probe:
    """A solution, and its correction on a grid that is finer in some directions."""

    def __init__(self, carrier: Carrier, directions: list[Basic], tick: Callable[[], None], solve: Solve) -> None:
        self.carrier, self.directions, conditions = carrier, directions, carrier.conditions
        self.plan = carrier.finer(directions)
        self.task = Task(self.plan.layout(), conditions, carrier.solution, tick=tick)
        self.point = carrier.completed(self.plan, self.task.start)
        moving = carrier.new_nodes(self.task.layout.grid) if directions == [MESH] and carrier.is_large else None
        try:
            self.step, rows = correction(self.task, self.point, moving)
            moves = gains(conditions, self.point, rows, self.step).values()
            terms = [total(lagrangian(conditions, self.point)) - carrier.cost, *(total([each]) for each in moves)]
        except Singular:
            terms = [math.nan]
        if not math.isfinite(sum(terms)):  # as where interpolation has left the range on which a term is defined
            finer = solve(self.plan)
            reached, terms = carrier.sampled(self.task.system, finer), [finer.cost - carrier.cost]
            self.step = {key: reached[key] - self.point[key] for key in self.point.values}
        self.change, self.gross = sum(terms), sum(map(abs, terms))
        """From the optimal cost on the solution's own grid; and the same if its terms did not cancel."""

    def control_changes(self) -> dict[str, tuple[float, bool]]:
        """By name: how far each control moves for its size, and whether its values are the same ones on any grid."""
        found: dict[str, tuple[float, bool]] = {}
        for control in self.task.form.controls:
            key, weights = control.key, self.task.weights(control.key)
            moved = self.task.clipped({key: self.point[key] + self.step[key]})[key] - self.point[key]
            size = max(typical(self.point[key], weights), _NEGLIGIBLE * self.task.scales.variables[key])
            fixed = np.size(getattr(value := self.carrier.solution[control.name], "data", value))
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
        fixed_order = x == MESH or is_low_order(plan, x)
        return Part(
            np.nan_to_num(changes),
            violated > 0,
            None if fixed_order else local.shapes(after, moves, x, carrier.partitions[x]),
        )

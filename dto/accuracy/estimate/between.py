"""How far a solution violates its constraints between the nodes at which they were imposed."""

from __future__ import annotations

import numpy as np

from dto.accuracy.estimate.lagrangian import Amounts
from dto.calculus.optimality import Optimality
from dto.calculus.terms import Constraint, jets, partial
from dto.discrete.scales import typical
from dto.discrete.system import Point
from dto.discrete.violations import excess

VIOLATED = 1e-2
"""Of the range of what a constraint bounds: a larger violation is an error."""

_FLAT = 1e-2  # of a variable's size: the least range that it is credited with, where a bound holds it level


def violations(conditions: Optimality, point: Point) -> dict[str, Amounts]:
    """By name, for the constraints that hold at many points or times: their excess, as a share of their range."""
    return {
        each.multiplier.name: Amounts.of(point.system.layout, each.multiplier, np.abs(excess(point, each)) / size)
        for each in conditions.constraints
        if point[each.multiplier.key].size > 1 and (size := span(point, each))
    }


def span(point: Point, constraint: Constraint) -> float:
    """The largest change that the range of one of its variables makes in a constraint's expression.

    It is infinite for a limit on a control's rate. That rate jumps, and so overshoots between the stages on any grid.
    """
    station, expr = point.system.station(constraint.term.place), constraint.term.expr
    variables = point.system.variables
    if any(jet.derivative == "t" and variables[jet.key].role == "control" for jet in jets(expr)):
        return np.inf
    spans = [0.0]
    for jet in jets(expr):
        values = point[jet.key] if jet.derivative is None else point.evaluate(jet, station)
        spans.append(
            typical(point.evaluate(partial(expr, jet), station))
            * max(np.ptp(values), (_FLAT if np.size(values) > 1 else 1) * typical(values))
        )
    return float(max(spans))

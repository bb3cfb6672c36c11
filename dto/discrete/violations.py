"""By how much, where and when an iterate violates the constraints and the bounds of its states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dto.calculus.optimality import state_bounds
from dto.calculus.terms import Constraint, jets, partial
from dto.discrete.scales import typical
from dto.discrete.system import Point
from dto.linalg.maps import Array

BETWEEN_NODES = 2e-3
"""Of the range of what a constraint bounds: the violation that is allowed between the nodes."""

_LEVEL = 0.1  # of its variables' ranges: the least that a quantity is credited with, where a bound holds it level
_FLAT = 1e-2  # likewise for a variable, of its size


@dataclass(frozen=True)
class Violation:
    """The worst point of one constraint."""

    constraint: Constraint
    amount: float  # zero if it holds
    place: str  # "at x = 0.5, t = 1"; empty for a single number

    def __str__(self) -> str:
        label = self.constraint.term.label
        where = f" {self.place}" if self.place else ""
        return f"{label[0].lower()}{label[1:]} is violated by {self.amount:.3g}{where}"


def excess(point: Point, constraint: Constraint) -> Array:
    """The distance beyond the upper bound, or the negative distance below the lower one, at each of its points."""
    above_lower, below_upper = slack(point, constraint)
    return np.minimum(above_lower, 0) - np.minimum(below_upper, 0)


def slack(point: Point, constraint: Constraint) -> tuple[Array, Array]:
    """The distances from the lower bound and from the upper one. They are negative beyond them."""
    station = point.system.station(constraint.term.place)
    values = point.sampled(constraint.term.expr, station)
    return values - station.data(constraint.bounds.lower), station.data(constraint.bounds.upper) - values


def span(point: Point, constraint: Constraint) -> float:
    """The range of the quantity that a constraint bounds. A single number, or one that stays level, has its size."""
    station, expr = point.system.station(constraint.term.place), constraint.term.expr
    own = point.evaluate(expr, station)
    spans = [float(np.ptp(own)) if np.size(own) > 1 else typical(own)]
    for jet in jets(expr):
        values = point[jet.key] if jet.derivative is None else point.evaluate(jet, station)
        if np.size(values) > 1:
            reach = max(_LEVEL * np.ptp(values), (_FLAT if jet.derivative is None else 1) * typical(values))
        else:
            reach = _FLAT * typical(values)
        spans.append(typical(point.evaluate(partial(expr, jet), station)) * reach)
    return float(max(spans))


def violations(point: Point) -> dict[str, Violation]:
    """By the name of each constraint, and of each bounded state."""
    form, found = point.system.layout.form, {}
    end = form.end_at(point.values)
    for constraint in (*state_bounds(form), *form.constraints):
        amounts = np.abs(excess(point, constraint))
        place = point.system.station(constraint.term.place).where(int(amounts.argmax()), end)
        found[constraint.multiplier.name] = Violation(constraint, float(amounts.max()), place and f"at {place}")
    return found

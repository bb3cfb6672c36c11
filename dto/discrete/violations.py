"""By how much, where and when an iterate violates the constraints and the bounds of its states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dto.calculus.optimality import state_bounds
from dto.calculus.terms import Constraint
from dto.discrete.system import Point
from dto.linalg.maps import Array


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
    station = point.system.station(constraint.term.place)
    values = np.broadcast_to(point.evaluate(constraint.term.expr, station), station.shape)
    return values - np.clip(values, station.data(constraint.bounds.lower), station.data(constraint.bounds.upper))


def violations(point: Point) -> dict[str, Violation]:
    """By the name of each constraint, and of each bounded state."""
    form, found = point.system.layout.form, {}
    end = None if form.stretch is None else point[form.stretch.control.key].item()
    for constraint in (*state_bounds(form), *form.constraints):
        amounts = np.abs(excess(point, constraint))
        place = point.system.station(constraint.term.place).where(int(amounts.argmax()), end)
        found[constraint.multiplier.name] = Violation(constraint, float(amounts.max()), place and f"at {place}")
    return found

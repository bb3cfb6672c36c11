"""Space and time as two directions of refinement, each with its own estimate of the error in the cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from dto.grids.box.spaces import Chebyshev, Legendre
from dto.grids.time.schemes import Radau
from dto.planning.limits import Plan


def remaining_error(changes: list[float], fastest: float) -> float:
    """The error left after refinements that changed the cost by `changes`, the latest last.

    Changes that shrink by the factor q leave the tail q/(1 − q) of the last one. That last one may be small by
    chance, where the error changes sign, so it is not believed to have shrunk by more than the factor `fastest`.
    """
    if len(changes) < 2:
        return 4 * abs(changes[0]) if changes else math.inf
    earlier, last = map(abs, changes[-2:])
    q = min(last / earlier if earlier else 1.0, 0.75)
    return max(last, fastest * earlier) * max(1.0, 1.5 * q / (1 - q))


@dataclass
class Direction:
    """The refinements so far in "space" or in "time"."""

    name: str
    factor: float
    fastest: float
    changes: list[float] = field(default_factory=list)
    before: Any = None  # the space or scheme before the latest change
    stale: bool = False  # whether the other direction has been refined since

    @property
    def error(self) -> float:
        return remaining_error(self.changes, self.fastest)

    def moved(self, plan: Plan, factor: float) -> Plan | None:
        """The next plan that really has more points, or fewer."""
        moved = plan
        for _ in range(4):
            moved = replace(moved, **{self.name: getattr(moved, self.name).refined(factor)})
            if self._size(moved) != self._size(plan):
                return moved
        return None

    def _size(self, plan: Plan) -> int:
        if self.name == "time" and plan.time is not None:
            return plan.time.over(plan.form.breaks, plan.route).size
        return plan.space.size(plan.form.domain)


def directions_of(plan: Plan) -> list[Direction]:
    # Bounds put kinks into the optimum, which then converges erratically and at second order at best.
    smooth = not plan.form.bounds and not any(each.multiplier.place.region for each in plan.form.constraints)
    directions = []
    for name, scheme, dimension in (("space", plan.space, plan.form.domain.dimension), ("time", plan.time, 1)):
        if scheme is not None:
            high = isinstance(scheme, Legendre | Chebyshev | Radau)
            factor = (1.5, 1.4, 1.3)[dimension - 1] if high else 1.5
            order = 2 if not (high and smooth) else 10 if name == "space" else 7  # layers slow time down
            directions.append(Direction(name, factor, factor**-order))
    return directions

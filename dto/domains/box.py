"""Intervals, rectangles and cuboids."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dto.domains.coordinates import Coordinates
from dto.domains.domain import Domain
from dto.errors import ProblemError

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def interval(ends: Iterable[float], what: str) -> tuple[float, float]:
    """`ends` as two finite, increasing numbers."""
    try:
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be a pair of numbers, such as (0, 1), not {ends!r}.") from None
    if not -math.inf < low < high < math.inf:
        raise ProblemError(f"{what} must run from a finite number up to a larger one, not from {low:g} to {high:g}.")
    return low, high


@dataclass(frozen=True, init=False, repr=False)
class Box(Domain):
    """A product of one to three intervals.

    Its sides are left and right, bottom and top, back and front. A periodic axis has none, and r = 0 is none.

    Parameters
    ----------
    *intervals
        The two ends of each axis.
    periodic
        One flag, or one per axis.
    coordinates
        "cartesian"; "spherical", with the radius as the only axis; or "cylindrical", with the radius or the radius
        and z. Operators and integrals are then those of the three-dimensional body, per unit length without z.

    Raises
    ------
    ProblemError
        If an interval is empty, or a radius is negative or periodic.
    """

    intervals: tuple[tuple[float, float], ...]
    periodic: tuple[bool, ...]
    coordinates: Coordinates = Coordinates.CARTESIAN

    def __init__(
        self, *intervals: Sequence[float], periodic: bool | Sequence[bool] = False, coordinates: str = "cartesian"
    ) -> None:
        if not 1 <= len(intervals) <= len(SIDES):
            raise ProblemError(f"A Box takes 1 to 3 intervals, as in Box((0, 1), (0, 2)), not {len(intervals)}.")
        flags = tuple(periodic) if isinstance(periodic, Sequence) else (periodic,) * len(intervals)
        if len(flags) != len(intervals) or any(flag not in (True, False) for flag in flags):
            raise ProblemError(f"periodic must be True, False, or one of these per axis, not {periodic!r}.")
        object.__setattr__(self, "intervals", tuple(interval(ends, "Each axis of a Box") for ends in intervals))
        object.__setattr__(self, "periodic", tuple(map(bool, flags)))
        object.__setattr__(self, "coordinates", Coordinates.checked(coordinates, self.intervals))
        if self.coordinates.power and self.periodic[0]:
            raise ProblemError("A radius cannot be periodic. For a periodic z, write periodic=(False, True).")
        if self.has_centre:
            object.__setattr__(self, "intervals", ((0.0, self.intervals[0][1]), *self.intervals[1:]))

    def __repr__(self) -> str:
        axes = ", ".join(f"({low:g}, {high:g})" for low, high in self.intervals)
        flags = True if all(self.periodic) else self.periodic
        curved = f", coordinates='{self.coordinates}'" * (self.coordinates.power > 0)
        return f"Box({axes}{f', periodic={flags}' * any(self.periodic)}{curved})"

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return self.intervals

    @property
    def parts(self) -> tuple[str, ...]:
        sides = [side for sides, wraps in zip(SIDES, self.periodic, strict=False) if not wraps for side in sides]
        return tuple(sides[self.has_centre :])

    def contains(self, point: tuple[float, ...]) -> bool:
        return all(low <= value <= high for value, (low, high) in zip(point, self.intervals, strict=True))

    def wraps(self, axis: int) -> bool:
        return self.periodic[axis]

    def face(self, part: str) -> tuple[int, int]:
        """The axis that a side closes, and its end: 0 for the low one, 1 for the high one."""
        return next((axis, sides.index(part)) for axis, sides in enumerate(SIDES) if part in sides)

    def normal(self, part: str) -> tuple[int, ...]:
        axis, end = self.face(part)
        return tuple((2 * end - 1) * (k == axis) for k in range(self.dimension))

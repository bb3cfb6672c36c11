"""Intervals, rectangles and cuboids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dto.domains.domain import Domain
from dto.errors import ProblemError

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def interval(ends: Any, what: str) -> tuple[float, float]:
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
    """A product of one to three intervals. `periodic` is one flag, or one per axis.

    Its sides are left and right, bottom and top, back and front. A periodic axis has none.
    """

    intervals: tuple[tuple[float, float], ...]
    periodic: tuple[bool, ...]

    def __init__(self, *intervals: Sequence[float], periodic: bool | Sequence[bool] = False) -> None:
        if not 1 <= len(intervals) <= len(SIDES):
            raise ProblemError(f"A Box takes 1 to 3 intervals, as in Box((0, 1), (0, 2)), not {len(intervals)}.")
        flags = tuple(periodic) if isinstance(periodic, Sequence) else (periodic,) * len(intervals)
        if len(flags) != len(intervals) or any(flag not in (True, False) for flag in flags):
            raise ProblemError(f"periodic must be True, False, or one of these per axis, not {periodic!r}.")
        object.__setattr__(self, "intervals", tuple(interval(ends, "Each axis of a Box") for ends in intervals))
        object.__setattr__(self, "periodic", tuple(map(bool, flags)))

    def __repr__(self) -> str:
        axes = ", ".join(f"({low:g}, {high:g})" for low, high in self.intervals)
        flags = True if all(self.periodic) else self.periodic
        return f"Box({axes}, periodic={flags})" if any(self.periodic) else f"Box({axes})"

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return self.intervals

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(side for sides, wraps in zip(SIDES, self.periodic, strict=False) if not wraps for side in sides)

    def contains(self, point: tuple[float, ...]) -> bool:
        return all(low <= value <= high for value, (low, high) in zip(point, self.intervals, strict=True))

    def face(self, part: str) -> tuple[int, int]:
        """The axis that a side closes, and its end: 0 for the low one, 1 for the high one."""
        return next((axis, sides.index(part)) for axis, sides in enumerate(SIDES) if part in sides)

    def normal(self, part: str) -> tuple[int, ...]:
        axis, end = self.face(part)
        return tuple((2 * end - 1) * (k == axis) for k in range(self.dimension))

"""The disc, whose meshes follow its circle."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dto.domains.naming import Condition, NamedDomain, Naming, holds
from dto.domains.tessellation import Array
from dto.monitor import require_positive
from dto.rounding import DATA_ROUNDING

_SAMPLES = 2**14  # on the circle, to find where a condition changes
_SLIVER = 1e-6  # radians: ends of arcs that are closer than this are one


@dataclass(frozen=True, repr=False)
class Disc(NamedDomain):
    """The points within `radius` of the origin, in two dimensions. `with_boundary` names arcs of its circle.

    Parameters
    ----------
    radius : float
        Positive and finite, or else a `ProblemError` is raised.
    """

    radius: float = 1.0
    naming: Naming = field(default=Naming(), kw_only=True)
    arcs: tuple[tuple[float, int], ...] = field(default=((0.0, 0),), kw_only=True)
    """The angle in [0, 2π) at which each arc starts, in rising order, and the number of its part."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", math.nan if self.radius is None else self.radius)
        require_positive(self, "radius")
        object.__setattr__(self, "radius", float(self.radius))

    def __repr__(self) -> str:
        return f"Disc({self.radius:g})"

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return ((-self.radius, self.radius),) * 2

    def contains(self, point: tuple[float, ...]) -> bool:
        return bool(self.covers(np.array([point], dtype=float))[0])

    def covers(self, points: Array) -> Array:
        """Which of the points, of shape (m, 2), lie in the disc."""
        return np.hypot(*points.T) <= self.radius * (1 + DATA_ROUNDING)

    def project(self, points: Array) -> Array:
        """The nearest points of the circle."""
        return points * (self.radius / np.hypot(*points.T))[:, None]

    def labels(self, angles: Array) -> Array:
        """The number of the part at each angle."""
        starts, parts = zip(*self.arcs, strict=True)
        return np.array(parts)[np.searchsorted(starts, angles % math.tau, side="right") - 1]

    def with_boundary(self, name: str, condition: Condition) -> Disc:
        """A disc on which `name` is the arcs where `condition(x)` holds. Its meshes have nodes at their ends."""

        def chosen(angles: Array) -> Array:
            return holds(condition, self.radius * np.column_stack([np.cos(angles), np.sin(angles)]))

        step = math.tau / _SAMPLES
        samples = step * (np.arange(_SAMPLES) + 0.5)
        inside = chosen(samples)
        changes = inside != np.roll(inside, -1)
        ends = samples[changes]
        while ends.size and (step := step / 2) > math.ulp(math.tau):
            ends = ends + step * (chosen(ends + step) == inside[changes])
        starts = [start for start, _ in self.arcs] if len(self.arcs) > 1 else []
        for end in ends % math.tau:
            if all(abs(math.remainder(end - start, math.tau)) > _SLIVER for start in starts):
                starts.append(float(end))
        starts = sorted(starts) or [0.0]
        middles = starts + np.diff(starts, append=starts[0] + math.tau) / 2
        naming, labels = self.naming.extended(self.labels(middles), name, chosen(middles) & inside.any())
        return replace(self, naming=naming, arcs=tuple(zip(starts, labels.tolist(), strict=True)))

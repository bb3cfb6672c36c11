"""The affine map that lays one problem's horizon and box on another's, so that one grid serves both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Basic

from dto.calculus.terms import Derivative, Kind, Place, Term
from dto.domains.box import Box
from dto.domains.domain import Domain
from dto.errors import UnsupportedError
from dto.linalg.maps import Array
from dto.problem.symbols import TIME, coordinates

Interval = tuple[float, float]


@dataclass(frozen=True)
class Chart:
    """A part's own coordinates are `offsets` + `scales` × the common ones. Time comes first, and then each axis."""

    domain: Domain  # the part's own
    interval: Interval | None
    offsets: tuple[float, ...]
    scales: tuple[float, ...]

    @staticmethod
    def of(domain: Domain, interval: Interval | None, common: Domain, horizon: Interval | None) -> Chart:
        alike = isinstance(domain, Box) and isinstance(common, Box) and domain.periodic == common.periodic
        if domain != common and not (alike and domain.coordinates == common.coordinates):
            raise UnsupportedError(
                f"combine takes problems on one domain, or on boxes that differ only in their sizes, not on {common!r} "
                f"and {domain!r}."
            )
        own = np.array([interval or horizon or (0, 1), *domain.extent])
        other = np.array([horizon or (0, 1), *common.extent])
        scales = np.ptp(own, axis=1) / np.ptp(other, axis=1)
        offsets = own[:, 0] - scales * other[:, 0]
        if domain.coordinates.power and not np.isclose(own[1, 0], scales[1] * other[1, 0], rtol=1e-12, atol=0):
            raise UnsupportedError(f"combine needs the radii of {common!r} and {domain!r} to be in proportion.")
        return Chart(domain, interval, tuple(offsets.tolist()), tuple(scales.tolist()))

    def moves(self, axes: slice) -> bool:
        return any(self.offsets[axes]) or any(scale != 1 for scale in self.scales[axes])

    def _moved(self) -> list[tuple[Basic, float, float]]:
        symbols = zip((TIME, *coordinates(self.domain.dimension)), self.offsets, self.scales, strict=True)
        return [(x, offset, scale) for x, offset, scale in symbols if (offset, scale) != (0, 1)]

    @property
    def inward(self) -> Mapping[Basic, Basic]:
        """The substitution that turns an expression in the part's coordinates into one in the common ones."""
        return {x: offset + scale * x for x, offset, scale in self._moved()}

    @property
    def outward(self) -> Mapping[Basic, Basic]:
        return {x: (x - offset) / scale for x, offset, scale in self._moved()}

    def own(self, common: Array | float, axis: int) -> Array:
        """Along time (0), or an axis in space (from 1). The far end is hit exactly, whatever the rounding."""
        ends = (self.interval or (-np.inf, np.inf), *self.domain.extent)[axis]
        return np.clip(self.offsets[axis] + self.scales[axis] * np.asarray(common), *ends)

    def common(self, own: Array | float, axis: int) -> Array:
        return (np.asarray(own) - self.offsets[axis]) / self.scales[axis]

    def places(self, common: Array) -> Array:
        """The part's own, for times and points along the last axis."""
        return np.stack([self.own(common[..., axis], axis) for axis in range(common.shape[-1])], axis=-1)

    def scale(self, derivative: Derivative) -> float:
        """What a derivative in the common coordinates is divided by."""
        return 1.0 if derivative is None else self.scales[0 if derivative == "t" else derivative + 1]

    def measure(self, place: Place) -> float:
        """The part's own measure of a place, over the common one."""
        region, in_time = place.region, self.scales[0] if isinstance(place.time, str) else 1.0
        if region is None or region.kind == Kind.POINT or not self.moves(slice(1, None)):
            return in_time
        assert isinstance(self.domain, Box)
        volume = float(np.prod(self.scales[1:])) * self.scales[1] ** self.domain.coordinates.power
        return in_time * volume / (self.scale(self.domain.face(region.parts[0])[0]) if region.parts else 1.0)


@dataclass(frozen=True, eq=False)
class Part:
    """One of the problems that a form combines."""

    chart: Chart
    weight: float
    names: Mapping[str, str]  # its own, by those in the combined form
    cost: tuple[Term, ...]  # in the combined form's terms, without the weight

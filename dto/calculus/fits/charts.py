"""The affine map that lays one problem's horizon and box on another's, so that one grid serves both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Basic

from dto.calculus.coordinate_map import CoordinateMap
from dto.calculus.sampling import Interval
from dto.calculus.terms import Derivative, Place, Term
from dto.domains.box import Box
from dto.domains.domain import Domain
from dto.errors import UnsupportedError
from dto.linalg.maps import Array
from dto.problem.symbols import TIME, coordinates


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

    @cached_property
    def inward(self) -> CoordinateMap:
        """The map that turns a form in the part's coordinates into one in the common ones."""
        positions = {x: offset + scale * x for x, offset, scale in self._moved()}
        axes: list[Derivative] = ["t", *range(self.domain.dimension)]
        slopes = {axis: sympy.Float(scale) for axis, scale in zip(axes, self.scales, strict=True) if scale != 1}
        return CoordinateMap(self.domain, positions, slopes)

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

    def measure(self, place: Place) -> float:
        """The part's own measure of a place, over the common one."""
        return float(self.inward.jacobian(place))


@dataclass(frozen=True, eq=False)
class Part:
    """One of the problems that a form combines."""

    chart: Chart
    weight: float
    names: Mapping[str, str]  # its own, by those in the combined form
    cost: tuple[Term, ...]  # in the combined form's terms, without the weight

"""A station cut into a few times each, so that the values at its points fit into the processor's cache."""

from __future__ import annotations

from typing import Any

import numpy as np
from sympy import Basic

from dto.calculus.terms import Jet
from dto.discrete.operator import Operator
from dto.discrete.system import Station, System
from dto.linalg.maps import Array
from dto.problem.symbols import TIME, Data

VALUES = 60_000
"""In one slab, unless a single time has more."""


class Slab(Station):
    """Some of a station's times. Formulas in t are evaluated anew each time; measured data are dear, and are kept."""

    def __init__(self, system: System, whole: Station, rows: slice) -> None:
        super().__init__(system, whole.quadrature, "all", rows)
        self._whole, self._rows = whole, rows

    def sampler(self, jet: Jet) -> Operator:
        if jet not in self._samplers:
            whole = self._whole.sampler(jet)
            self._samplers[jet] = _TimeFirst(whole.time[self._rows], whole.space)
        return self._samplers[jet]

    def data(self, expr: Basic) -> Any:
        if not expr.has(TIME):
            return self._whole.data(expr)
        return super().data(expr) if expr.has(Data) else self.sided(expr)


class _TimeFirst(Operator):
    def __call__(self, values: Array) -> Array:
        return np.array([self.space(each) for each in self.time @ values])


def slabs_of(system: System, station: Station) -> list[Station]:
    times, points = station.shape
    count = max(1, VALUES // max(points, 1))
    if station.time != "all" or times <= count:
        return [station]
    return [Slab(system, station, slice(start, start + count)) for start in range(0, times, count)]

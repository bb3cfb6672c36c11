"""A station cut into a few times each, so that the values at its points fit into the processor's cache."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sympy import Basic

from dto.calculus.terms import Jet
from dto.discrete.operator import Operator
from dto.discrete.system import Station, System
from dto.linalg.maps import Array
from dto.problem.branching import switches
from dto.problem.evaluate import operation
from dto.problem.symbols import TIME, Data

VALUES = 40_000
"""In one slab, unless a single time has more."""
_KEPT = 3_000_000  # values at all times, up to which formulas in t are kept too


class Slab(Station):
    """Some of a station's times. On a large one, formulas in t are evaluated anew; only measured data are kept."""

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
        if expr.has(Data) or math.prod(self._whole.shape) <= _KEPT:
            return super().data(expr)
        if expr == TIME or switches(expr):
            return self.sided(expr)
        with np.errstate(all="ignore"):  # what depends on x alone is then evaluated once
            return operation(expr)(*map(self.data, expr.args))


class _TimeFirst(Operator):
    def __call__(self, values: Array) -> Array:
        starts, times = self.time.indptr, self.time.indices
        picks = len(times) == len(starts) - 1 and (np.diff(starts) == 1).all() and (self.time.data == 1).all()
        samples = [self.space(each) for each in (map(values.__getitem__, times) if picks else self.time @ values)]
        return samples[0][None] if len(samples) == 1 else np.array(samples)


def slabs_of(system: System, station: Station) -> list[Station]:
    times, points = station.shape
    count = max(1, VALUES // max(points, 1))
    if station.time != "all" or times <= count:
        return [station]
    return [Slab(system, station, slice(start, start + count)) for start in range(0, times, count)]

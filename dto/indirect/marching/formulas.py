"""Pointwise expressions as flat lists of array operations, for the many small evaluations of a march."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy import Basic

from dto.calculus.terms import Jet, jets
from dto.discrete.system import Station
from dto.grids.time.timeline import Timeline
from dto.indirect.marching.branches import is_root
from dto.linalg.maps import Array
from dto.problem.evaluate import evaluate_data, operation
from dto.problem.symbols import TIME, Data
from dto.results.field import Field

_KEPT = 20_000_000  # values of a field that are interpolated to a station beforehand
_Step = tuple[int, Callable[..., Any], list[int]]


class Formulas:
    """Some expressions, each at its station. What depends on x alone is evaluated once, and on t once per step.

    `inputs` lists the jets that a call takes, each with its station.
    """

    def __init__(self, expressions: Sequence[tuple[Basic, Station]]) -> None:
        self.inputs: list[tuple[Jet, Station]] = []
        self._values: list[Any] = [None]  # the first is the time
        self._slots: dict[tuple[Basic, Station], int] = {}
        self._input_slots: list[int] = []
        self._timed: list[_Step] = []
        self._moving: list[_Step] = []
        self._times: Array | None = None
        self._outputs = [self._slot(*each) for each in expressions]

    def _slot(self, expr: Basic, station: Station) -> int:
        if expr == TIME:
            return 0
        if (expr, station) in self._slots:
            return self._slots[expr, station]
        slot = self._slots[expr, station] = len(self._values)
        self._values.append(None)
        if isinstance(expr, Jet):
            self.inputs.append((expr, station))
            self._input_slots.append(slot)
        elif jets(expr):
            function = _root if is_root(expr) else operation(expr)
            self._moving.append((slot, function, [self._slot(each, station) for each in expr.args]))
        elif isinstance(expr, Data) and (series := _Series.of(expr, station)):
            self._timed.append((slot, series, [self._slot(expr.args[-1], station)]))
        elif expr.has(TIME):
            arguments = expr.args[isinstance(expr, Data) :]
            self._timed.append((slot, operation(expr), [self._slot(each, station) for each in arguments]))
        else:
            self._values[slot] = station.data(expr)
        return slot

    def __call__(self, times: Array, samples: Sequence[Array]) -> list[Any]:
        """The values, which broadcast to (times, points), given those of `inputs`."""
        values = self._values
        if times is not self._times:
            self._times, values[0] = times, times[:, None]
            self._run(self._timed)
        for slot, sample in zip(self._input_slots, samples, strict=True):
            values[slot] = sample
        self._run(self._moving)
        return [values[slot] for slot in self._outputs]

    def _run(self, steps: list[_Step]) -> None:
        values = self._values
        for slot, function, arguments in steps:
            values[slot] = function(*[values[each] for each in arguments])


@dataclass(frozen=True, eq=False)
class _Series:
    """A field at a station's points, as a function of time alone. A call of the field would find the points anew."""

    timeline: Timeline
    values: Array  # (times, points)
    lower: Array | float
    upper: Array | float

    @staticmethod
    def of(call: Data, station: Station) -> _Series | None:
        """None unless it is a plain field, at points that stand still, with bounds that do too."""
        source, *place, time = call.args
        field, k = source.field, source.component
        if type(field) is not Field or field.timeline is None or source.derivatives or time.free_symbols != {TIME}:
            return None
        bounds = [each[k] if each else sign * sympy.oo for each, sign in ((field.lower, -1), (field.upper, 1))]
        if any(each.has(TIME) for each in (*place, *bounds)) or len(field.times) * station.shape[1] > _KEPT:
            return None
        x, values = [np.ravel(each) for each in np.broadcast_arrays(*map(station.data, place))], field.data[k]
        values = field.grid.interpolate(values, np.column_stack(x)) if field.grid is not None else values
        return _Series(field.timeline, values, *(evaluate_data(each, x) for each in bounds))

    def __call__(self, times: Array) -> Array:
        line, t = self.timeline, np.ravel(times)
        members = line.members[np.searchsorted(line.edges[1:-1], t)]
        nodes = line.times[members]
        with np.errstate(all="ignore"):
            factors = (t[:, None, None] - nodes[:, None]) / (nodes[:, :, None] - nodes[:, None])
        basis = np.where(np.eye(nodes.shape[1], dtype=bool), 1.0, factors).prod(axis=2)
        values = np.clip((basis[:, None] @ self.values[members])[:, 0], self.lower, self.upper)
        return np.where(line.covers(t)[:, None], values, np.nan)


def _root(base: Array, exponent: float) -> Array:
    """A state that falls to zero overshoots it by the error of its grid, which must not end the march."""
    return np.maximum(base, 0.0) ** exponent

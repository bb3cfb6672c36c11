"""Pointwise expressions as flat lists of array operations, for the many small evaluations of a march."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from sympy import Basic, Pow

from dto.calculus.terms import Jet, Term, jets
from dto.discrete.system import Point, Station
from dto.linalg.maps import Array
from dto.printing.presentation import plain
from dto.problem.evaluate import operation
from dto.problem.symbols import TIME, Data

_OVERSHOOT = 1e-2  # of a root's argument: further below zero than this, it is no error of the grid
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
            function = _root if _is_root(expr) else operation(expr)
            self._moving.append((slot, function, [self._slot(each, station) for each in expr.args]))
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


def _is_root(expr: Basic) -> bool:
    """Whether it is a power that has no real value for a negative base."""
    return bool(expr.is_Pow and expr.exp.is_number and not float(expr.exp).is_integer())


def _root(base: Array, exponent: float) -> Array:
    """A state that falls to zero overshoots it by the error of its grid, which must not end the march."""
    return np.maximum(base, 0.0) ** exponent


def negative_root(point: Point, terms: Iterable[Term]) -> str | None:
    """A sentence about a root that a march has taken as zero, although its argument was plainly negative."""
    for term in terms:
        station = point.system.station(term.place, term.derivative)
        for root in _roots(term.expr):
            base = np.nan_to_num(np.broadcast_to(point.evaluate(root.base, station), station.shape))
            if base.min() < -_OVERSHOOT * np.abs(base).max():
                where = station.where(int(np.argmax(base < -_OVERSHOOT * np.abs(base).max())))
                return f"{term.label} holds {plain(root, point.system.variables)}, which is NaN at {where}"
    return None


def _roots(expr: Basic) -> list[Pow]:
    """Those of the states, but for any that a condition guards."""
    if not jets(expr) or expr.is_Piecewise:
        return []
    return [expr] * _is_root(expr) + [root for part in expr.args for root in _roots(part)]

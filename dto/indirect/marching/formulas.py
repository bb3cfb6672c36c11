"""Pointwise expressions as flat lists of array operations, for the many small evaluations of a march."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sympy import Basic

from dto.calculus.terms import Jet, jets
from dto.discrete.system import Station
from dto.indirect.marching.branches import is_root
from dto.linalg.maps import Array
from dto.problem.evaluate import operation
from dto.problem.symbols import TIME, Data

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


def _root(base: Array, exponent: float) -> Array:
    """A state that falls to zero overshoots it by the error of its grid, which must not end the march."""
    return np.maximum(base, 0.0) ** exponent

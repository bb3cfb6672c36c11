"""States that solve their discrete equations, but on a branch of a formula that the true states cannot reach."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sympy import Basic, Pow

from dto.calculus.terms import Term, jets
from dto.discrete.station import Station
from dto.discrete.system import Point
from dto.linalg.line_search import first_change
from dto.linalg.maps import Array
from dto.printing.presentation import plain
from dto.problem.evaluate import evaluate

_OVERSHOOT = 1e-2  # of a root's argument: further below zero than this, it is no error of the grid
_POLE = 1e3  # within rounding of a pole, a term is this many times its values on either side


def is_root(expr: Basic) -> bool:
    """Whether it is a power that has no real value for a negative base."""
    return bool(expr.is_Pow and expr.exp.is_number and not float(expr.exp).is_integer())


def stray(point: Point, start: Point | None = None) -> str | None:
    """A sentence about a root of a negative number, or about a pole between the states and those of the `start`.

    Without a start, the pole must lie between two of the states' own values.
    """
    terms = [term for key, each in point.system.balances.items() if key in point.values for term in each.terms]
    for term in terms:
        station = point.system.station(term.place, term.derivative)
        for power in _powers(term.expr):
            base = np.nan_to_num(_values(point, power.base, station))
            if is_root(power):
                index, words = base.argmin() if base.min() < -_OVERSHOOT * np.abs(base).max() else None, "is NaN"
            else:
                index, words = _beyond_pole(term, power, point, start, base), "has passed its pole"
            if index is not None:
                name, where = plain(power, point.system.variables), station.where(int(index))
                return f"{term.label[0].lower()}{term.label[1:]} holds {name}, which {words} at {where}"
    return None


def _powers(expr: Basic) -> Iterator[Pow]:
    """The roots and the denominators that hold states, but for any that a condition guards."""
    if jets(expr) and not expr.is_Piecewise:
        if is_root(expr) or (expr.is_Pow and expr.exp.is_negative):
            yield expr
        for part in expr.args:
            yield from _powers(part)


def _values(point: Point, expr: Basic, station: Station) -> Array:
    return point.sampled(expr, station).ravel()


def _beyond_pole(term: Term, power: Pow, point: Point, start: Point | None, base: Array) -> int | None:
    """A place at which a denominator has changed its sign, unless the singularity is removable, as in y/(eʸ − 1)."""
    station = point.system.station(term.place, term.derivative)
    if start is None:
        near, far, start = int(base.argmax()), int(base.argmin()), point
    else:
        near = far = int(np.nan_to_num(base * _values(start, power.base, station)).argmin())
    if not _values(start, power.base, station)[near] * base[far] < 0:
        return None
    ends = {jet: (_values(start, jet, station)[near], _values(point, jet, station)[far]) for jet in jets(term.expr)}
    data = {each: _values(point, each, station)[far] for each in term.expr.free_symbols - set(ends)}

    def between(expr: Basic, shares: Array) -> Array:
        with np.errstate(all="ignore"):
            values = evaluate(expr, data | {jet: a + shares * (b - a) for jet, (a, b) in ends.items()})
        return np.broadcast_to(values, shares.shape)

    _, beyond = first_change(lambda shares: between(power.base, shares) * base[far] > 0, np.zeros(1), np.ones(1))
    *around, beside = np.abs(between(term.expr, np.array([0.0, 1.0, *beyond])))
    return far if beside > _POLE * max(around) else None

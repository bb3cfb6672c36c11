"""Where a datum may jump, bend or peak along one coordinate, read from its formula and from its tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import sympy
from sympy import Basic

from dto.grids.box.tensor import TensorGrid
from dto.grids.partition import tolerance
from dto.linalg.line_search import first_change
from dto.linalg.maps import Array
from dto.planning.data import Datum
from dto.problem.branching import BRANCHING, levels_of
from dto.problem.symbols import Data
from dto.results.field import Field
from dto.results.measured import Lattice

_SCAN = 2**13  # equal steps in which a formula is searched for a change of branch

Function = Callable[[Array], Array]


def centres(datum: Datum, x: Basic) -> Array:
    """The zeros of the straight lines in x within a formula, and the vertices of its parabolas.

    However narrow a peak or a front is, this is where people write it: exp(−((x − a)/w)²), tanh((t − a)/w).
    """
    low, high = datum.ranges[x]
    found = []
    for part in datum.expr.atoms(sympy.Add):
        if part.free_symbols - set(datum.fixed) == {x} and part.is_polynomial(x):
            c, b, a, *higher = np.polynomial.polynomial.polyfit(*_sampled(datum, part, x), 4)
            size = 1e-9 * max(abs(a), abs(b))  # what rounding leaves of a missing power
            if max(map(abs, higher)) <= size > 0:
                found.append(-b / (2 * a) if abs(a) > size else -c / b)
    positions = low + (high - low) * np.array(found)
    return np.unique(positions[(positions > low) & (positions < high)])


def _sampled(datum: Datum, part: Basic, x: Basic) -> tuple[Array, Array]:
    (low, high), shares = datum.ranges[x], np.linspace(0, 1, 5)
    return shares, datum({x: low + (high - low) * shares}, part)


def branch_points(datum: Datum, x: Basic, hints: Array) -> Array:
    """Where a function of x alone changes its branch. Inner functions come first, and are hints to the outer ones."""
    ends, found = datum.ranges[x], np.zeros(0)
    for part in dict.fromkeys(sympy.postorder_traversal(datum.expr) if datum.expr.has(*BRANCHING) else ()):
        if type(part) in BRANCHING and part.free_symbols - set(datum.fixed) == {x}:
            near = np.add.outer(np.concatenate([hints, found]), tolerance(ends) * np.array([-1, 1])).ravel()
            scan = np.unique(np.clip(np.concatenate([np.linspace(*ends, _SCAN + 1), near]), *ends))
            for level in levels_of(part):
                changes = _changes(partial(_along, datum, x, level), BRANCHING[type(part)].branch, scan)
                found = np.union1d(found, changes)
    slack = tolerance(ends)
    found = np.array([_shortest(each, slack / 100) for each in found[np.diff(found, prepend=-np.inf) > slack]])
    return found[(found > ends[0] + slack) & (found < ends[1] - slack)]


def _along(datum: Datum, x: Basic, level: Basic, positions: Array) -> Array:
    return datum({x: positions}, level)


def _changes(level: Function, label: Function, scan: Array) -> Array:
    """Zoom in on each step of the scan across which the label changes."""
    labels = np.nan_to_num(label(level(scan)))
    steps = np.flatnonzero(labels[1:] != labels[:-1])
    return first_change(lambda positions: label(level(positions)), scan[steps], scan[steps + 1])[1]


def _shortest(value: float, slack: float) -> float:
    """The number as it was probably typed."""
    return next(each for digits in range(1, 18) if abs((each := float(f"{value:.{digits}g}")) - value) <= slack)


def tables(datum: Datum, x: Basic) -> Iterator[tuple[Array, bool]]:
    """For each field in a datum: the positions along x at which its pieces meet, and whether it was measured."""
    for call in datum.expr.atoms(Data):
        field = call.args[0].field
        for k, argument in enumerate(call.args[1:]):
            if argument.free_symbols == {x} and argument.is_polynomial(x) and sympy.degree(argument, x) == 1:
                knots, measured = _knots(field, k)
                knots = np.append(knots, _contacts(field))
                yield (knots - float(argument.subs(x, 0))) / float(argument.diff(x)), measured


def _knots(field: Field, k: int) -> tuple[Array, bool]:
    if k == field.dimension and field.timeline is not None:
        straight = field.timeline.members.shape[1] == 2 and len(field.times) == len(field.timeline.edges)
        return field.timeline.edges, straight
    if isinstance(field.grid, Lattice):
        return np.asarray(field.grid.axes[k]), True
    if isinstance(field.grid, TensorGrid):
        return np.array(field.grid.axes[k].partition.edges), False
    return np.zeros(0), False


def _contacts(field: Field) -> Array:
    """Where a control that varies along one coordinate, and is read by projection, meets or leaves its bounds."""
    if field.overshoot is None or field.dead_zone is not None or field.dimension + (field.timeline is not None) != 1:
        return np.zeros(0)
    extents = [
        *(field.grid.domain.extent if field.grid else ()),
        *([field.timeline.interval] if field.timeline else ()),
    ]
    ((start, end),) = extents
    free = replace(field, lower=None, upper=None)

    def held(positions: Array) -> Array:
        gaps = [free.sample([positions], k) - field.sample([positions], k) for k in range(len(field.data))]
        return np.sign(gaps).sum(axis=0)

    return _changes(held, np.sign, np.linspace(start, end, _SCAN + 1))

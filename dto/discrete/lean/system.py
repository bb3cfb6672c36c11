"""A system whose linear terms are assembled once, and whose other terms are evaluated a few times at a time."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from sympy import Basic, Expr

from dto.calculus.terms import DOMAIN, Balance, Jet, Term, jets, partial
from dto.discrete.layout import Layout
from dto.discrete.lean.assembly import Assembler, assembled
from dto.discrete.lean.couplings import Coupling, Fixed, Varying, merged, signature
from dto.discrete.lean.slabs import Slab, slabs_of
from dto.discrete.operator import Operator
from dto.discrete.system import Known, Piece, Point, Station, System, Values
from dto.grids.box.spaces import FiniteDifference
from dto.grids.elements.grid import ElementGrid
from dto.linalg.maps import Array, Chain, Diagonal, LinearMap, Sparse, diagonal
from dto.problem.branching import switches
from dto.problem.evaluate import evaluate
from dto.problem.symbols import TIME

LARGE = 60_000
"""Values at the quadrature points of all times, from which assembling pays."""
FEW_POINTS = 400
"""Nodes, below which a loop over the times costs more than the arithmetic in it."""


def system_on(layout: Layout, balances: Sequence[Balance], definitions: Sequence[Balance]) -> System:
    """A lean system where that pays, and else a plain one. Both give the same numbers."""
    local = isinstance(layout.grid, ElementGrid) or isinstance(layout.space, FiniteDifference)
    if local and len(layout.grid.weights) >= FEW_POINTS and all(each.kernel is None for each in definitions):
        times = layout.time_grid.size if layout.time_grid else 1
        if len(layout.quadrature(DOMAIN).weights) * times >= LARGE:
            system = LeanSystem(layout, balances, definitions)
            if system.separates:
                return system
    return System(layout, balances, definitions)


@dataclass(frozen=True, eq=False)
class _Slope:
    """A piece's derivative by one of its jets."""

    piece: Piece
    jet: Jet
    expr: Expr
    weak: bool

    @property
    def sampler(self) -> Operator:
        return self.piece.station.sampler(self.jet)

    @property
    def pointwise(self) -> bool:
        return self.weak and self.jet.derivative is None and self.piece.term.derivative is None


@dataclass(frozen=True, eq=False)
class _Parts:
    """A balance, as data + Σ linear[column]·z + rest(z)."""

    data: list[Piece]
    linear: dict[str, list[_Slope]]
    rest: list[Piece]
    nonlinear: dict[str, list[_Slope]]


def _is_affine(expr: Expr) -> bool:
    return not any(map(jets, (*switches(expr), *(partial(expr, jet) for jet in jets(expr)))))


class LeanSystem(System):
    """Its Jacobian is known by `couplings`. Of those that depend on the point, only the last point's are kept."""

    def __init__(self, layout: Layout, balances: Sequence[Balance], definitions: Sequence[Balance]) -> None:
        super().__init__(layout, balances, definitions)
        self._slabs: dict[Station, Sequence[Station]] = {}
        self._parts: dict[str, _Parts] = {}
        self._offsets: dict[str, Array | None] = {}
        self._linear: dict[tuple[str, str], list[Coupling]] = {}
        self._nonlinear: dict[tuple[str, str], list[Coupling]] = {}
        self._linearized: weakref.ref[Point] | None = None
        self._constants: dict[tuple[LinearMap, LinearMap, Expr], Sparse] = {}
        self._assemblers: dict[tuple[tuple[LinearMap, LinearMap], ...], Assembler] = {}

    @property
    def separates(self) -> bool:
        """Whether each of its maps is one in time times one in space."""
        pieces = [piece for key in self.balances for piece in self.pieces(key)]
        samplers = [piece.station.sampler(jet) for piece in pieces for jet in jets(piece.term.expr)]
        return all(type(each) is Operator for each in (*samplers, *(piece.tester for piece in pieces)))

    def at(self, values: Mapping[str, Array]) -> LeanPoint:
        return LeanPoint(self, values)

    def slabs(self, station: Station, expr: Basic) -> Sequence[Station]:
        if isinstance(station, Slab) or not (jets(expr) or expr.has(TIME)):
            return [station]
        if station not in self._slabs:
            self._slabs[station] = slabs_of(self, station)
        return self._slabs[station]

    def parts(self, key: str) -> _Parts:
        if key not in self._parts:
            parts = self._parts[key] = _Parts([], {}, [], {})
            for rank, piece in enumerate(self.pieces(key)):
                summands = sympy.Add.make_args(piece.term.expr)
                affine = sympy.Add(*filter(_is_affine, summands))
                rest = sympy.Add(*(each for each in summands if not _is_affine(each)))
                data = affine.xreplace(dict.fromkeys(jets(affine), sympy.S.Zero))
                for expr, pieces in ((data, parts.data), (rest, parts.rest)):
                    pieces += [replace(piece, term=replace(piece.term, expr=expr))] * (expr != 0)
                for expr, slopes in ((affine, parts.linear), (rest, parts.nonlinear)):
                    for jet, _ in piece.partials:
                        if (slope := partial(expr, jet)) != 0:
                            weak = rank < len(self.balances[key].terms)
                            slopes.setdefault(jet.key, []).append(_Slope(piece, jet, slope, weak))
        return self._parts[key]

    def columns(self, key: str) -> list[str]:
        """The variables, defined ones too, that a balance depends on directly."""
        return list(self.parts(key).linear | self.parts(key).nonlinear)

    def through(self, key: str) -> set[str]:
        """The variables that a balance depends on by way of defined ones."""
        defined = [column for column in self.columns(key) if column in self.defined]
        return {each for column in defined for each in (*self.columns(column), *self.through(column))}

    def offset(self, point: LeanPoint, key: str) -> Array | None:
        """The rows that a balance's data give; None if it has none."""
        if key not in self._offsets:
            pieces = self.parts(key).data
            self._offsets[key] = sum(map(point.tested, pieces[1:]), point.tested(pieces[0])) if pieces else None
        return self._offsets[key]

    def linear(self, point: LeanPoint, key: str, column: str) -> list[Coupling]:
        """The part of a block that is the same at all points."""
        if (key, column) not in self._linear:
            self._linear[key, column] = self._assembled(point, self.parts(key).linear.get(column, []))
        return self._linear[key, column]

    def couplings(self, point: LeanPoint, key: str, column: str) -> list[Coupling]:
        """A block of the Jacobian."""
        if self._linearized is None or self._linearized() is not point:
            self._linearized, self._nonlinear = weakref.ref(point), {}
        if (key, column) not in self._nonlinear:
            self._nonlinear[key, column] = self._assembled(point, self.parts(key).nonlinear.get(column, []))
        return self.linear(point, key, column) + self._nonlinear[key, column]

    def _assembled(self, point: LeanPoint, slopes: list[_Slope]) -> list[Coupling]:
        couplings: list[Coupling] = []
        varying: dict[object, list[_Slope]] = {}
        for slope in slopes:
            left, right, station = slope.piece.tester.time, slope.sampler.time, slope.piece.station
            if jets(slope.expr):
                course, shape = sympy.S.One, slope.expr
            else:
                shape, course = slope.expr.as_independent(TIME, as_Add=False)
            if station.shape[0] > 1 and (jets(shape) or course.free_symbols - {TIME}):
                varying.setdefault((signature(left), signature(right), slope.pointwise), []).append(slope)
                continue
            if station.shape[0] == 1:
                shape = slope.expr
            elif course != 1:
                right = diagonal(np.broadcast_to(station.data(course), station.shape)[:, 0]) @ right
            couplings.append(Coupling(left, Fixed(self._matrix(point, slope, shape)), right, slope.pointwise))
        return merged(couplings) + [self._varying(point, group) for group in varying.values()]

    def _matrix(self, point: LeanPoint, slope: _Slope, coefficient: Expr) -> Sparse:
        """Matrices that differ by a factor, or in their Dirichlet rows, are assembled once."""
        tester, (factor, expr) = slope.piece.tester.space, coefficient.as_coeff_Mul()
        rows: Array | float = float(factor)
        if isinstance(tester, Chain) and isinstance(tester.outer, Diagonal):
            rows, tester = rows * tester.outer.entries, tester.inner
        key = tester, slope.sampler.space, expr
        if (matrix := self._constants.get(key)) is None:
            matrix = assembled(tester, point.evaluate(expr, slope.piece.station), slope.sampler.space)
            if not jets(expr) and not expr.has(TIME):
                self._constants[key] = matrix
        return diagonal(np.broadcast_to(rows, matrix.shape[0])) @ matrix

    def _varying(self, point: LeanPoint, slopes: list[_Slope]) -> Coupling:
        first, pairs = slopes[0], tuple((each.piece.tester.space, each.sampler.space) for each in slopes)
        if pairs not in self._assemblers:
            self._assemblers[pairs] = Assembler(pairs)
        assembler = self._assemblers[pairs]
        entries = np.zeros((first.piece.station.shape[0], assembler.pattern.nnz))
        for slope, spread in zip(slopes, assembler.maps, strict=True):
            for row, values in zip(entries, point.by_times(slope.expr, slope.piece.station), strict=True):
                row += spread @ values
        space = Varying(assembler.pattern, entries)
        return Coupling(first.piece.tester.time, space, first.sampler.time, first.pointwise)


class LeanPoint(Point):
    """It keeps its rows, but no values at quadrature points."""

    system: LeanSystem

    def __getitem__(self, key: str) -> Array:
        return self.residual(key) if key in self.system.defined and key not in self.values else self.values[key]

    def evaluate(self, expr: Basic, station: Station) -> Any:
        slabs = self.system.slabs(station, expr)
        if len(slabs) > 1:
            return np.concatenate([np.broadcast_to(self.evaluate(expr, slab), slab.shape) for slab in slabs])
        with np.errstate(all="ignore"):
            return evaluate(expr, Known(station, self.__getitem__))

    def by_times(self, expr: Basic, station: Station) -> Iterable[Array]:
        """An expression at a station's points, one time after another."""
        for slab in self.system.slabs(station, expr):
            yield from np.broadcast_to(self.evaluate(expr, slab), slab.shape)

    def tested(self, piece: Piece) -> Array:
        """The rows that a piece gives."""
        expr, station, tester = piece.term.expr, piece.station, piece.tester
        if not jets(expr) and not expr.has(TIME):
            loads = tester.space(np.broadcast_to(station.data(expr), (1, station.shape[1])))
            return tester.time.sum(axis=1)[:, None] * loads
        return tester.time @ np.array([tester.space(values) for values in self.by_times(expr, station)])

    def integrate(self, terms: Iterable[Term]) -> float:
        total = 0.0
        for term in terms:
            station = self.system.station(term.place)
            for weight, values in zip(station.in_time, self.by_times(term.expr, station), strict=True):
                total += weight * (values @ station.quadrature.weights)
        return float(total)

    def residual(self, key: str) -> Array:
        if key not in self._residuals:
            system, parts = self.system, self.system.parts(key)
            with np.errstate(all="ignore"):
                offset = system.offset(self, key)
                rows = np.zeros(system.shape(key)) if offset is None else offset.copy()
                for column in parts.linear:
                    for coupling in system.linear(self, key, column):
                        coupling.add(self[column], rows)
                for piece in parts.rest:
                    rows += self.tested(piece)
            self._residuals[key] = rows
        return self._residuals[key]

    def product(self, direction: Mapping[str, Array], rows: Iterable[str]) -> Values:
        changes: dict[str, Array | None] = dict(direction)
        found = {key: self._change(key, changes) for key in rows}
        return {key: np.zeros(self.system.shape(key)) if each is None else each for key, each in found.items()}

    def _change(self, key: str, changes: dict[str, Array | None]) -> Array | None:
        """That of a balance's rows, if any. `changes` gains those of the defined variables."""
        total = None
        for column in self.system.columns(key):
            if column not in changes:
                changes[column] = self._change(column, changes) if column in self.system.defined else None
            if (source := changes[column]) is not None:
                total = np.zeros(self.system.shape(key)) if total is None else total
                for coupling in self.system.couplings(self, key, column):
                    coupling.add(source, total)
        return total


def couplings_of(point: Point, key: str, column: str) -> list[Coupling]:
    """A block of the Jacobian at a point of a lean system."""
    assert isinstance(point, LeanPoint)
    return point.system.couplings(point, key, column)

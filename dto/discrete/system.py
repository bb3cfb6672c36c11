"""The one discrete form: every residual is Σ T·f(Bz), and its Jacobian is Σ T·diag(f′)·B.

A `System` has the maps B and T of each term, and a `Point` evaluates them. It does so over ranges of times: one for a
small system, and many for a large one (`lean/`). A march takes the same terms at the times of one step.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Basic, Expr

from dto.calculus.terms import (
    NODES,
    Balance,
    Derivative,
    Jet,
    Kernel,
    Place,
    Role,
    Term,
    Variable,
    When,
    jets,
    ordered_jets,
    partial,
)
from dto.discrete.kernels import adjoint_convolution, convolution
from dto.discrete.layout import Layout
from dto.discrete.operator import Operator, summed, weighted
from dto.discrete.station import Station
from dto.errors import UnsupportedError
from dto.grids.grid import Quadrature
from dto.linalg.maps import Array, Chain, LinearMap, Sparse
from dto.problem.evaluate import evaluate

Values = dict[str, Array]
"""Arrays of shape (times, points), by their variables' keys."""


@dataclass(frozen=True, eq=False)
class Piece:
    """One term on the grid: `tester` takes its values at `station` to the rows."""

    term: Term
    station: Station
    tester: Operator

    @cached_property
    def partials(self) -> list[tuple[Jet, Expr]]:
        return [(jet, partial(self.term.expr, jet)) for jet in ordered_jets(self.term.expr)]


class System:
    """Some balances on a grid. `definitions` give their variables explicitly, so those are no unknowns."""

    keeps_samples = True
    """Whether a point keeps its values at the quadrature points."""

    def __init__(self, layout: Layout, balances: Sequence[Balance], definitions: Sequence[Balance]) -> None:
        self.layout = layout
        self.balances = {each.variable.key: each for each in (*balances, *definitions)}
        self.defined = {each.variable.key for each in definitions}
        self.variables: dict[str, Variable] = {**layout.form.variables}
        self.variables |= {key: each.variable for key, each in self.balances.items()}
        self._stations: dict[tuple[Quadrature, When], Station] = {}
        self._pieces: dict[str, list[Piece]] = {}
        self._convolutions: dict[tuple[Kernel, bool], LinearMap] = {}

    def station(self, place: Place, derivative: Derivative = None) -> Station:
        key = self.layout.quadrature(place.region, derivative), place.time
        if key not in self._stations:
            self._stations[key] = Station(self.layout, self.variables, *key)
        return self._stations[key]

    def slabs(self, station: Station, expr: Basic) -> Sequence[Station]:
        """The parts of a station, in the order of time, in which an expression is best evaluated."""
        return [station]

    def pieces(self, key: str) -> list[Piece]:
        """A balance's weak terms, then its essential ones, then its initial ones."""
        if key not in self._pieces:
            balance, layout = self.balances[key], self.layout
            testers = [self._convolved(balance, term, layout.tester(balance, term)) for term in balance.terms]
            testers += [layout.placer(balance, term, initial=False) for term in balance.essential]
            testers += [layout.placer(balance, term, initial=True) for term in balance.initial]
            essential = [self._imposed(balance.variable, term) for term in balance.essential]
            self._pieces[key] = [
                Piece(term, self.station(term.place, term.derivative), tester)
                for term, tester in zip((*balance.terms, *essential, *balance.initial), testers, strict=True)
            ]
        return self._pieces[key]

    def _imposed(self, variable: Variable, term: Term) -> Term:
        data = self.layout.wall_data(variable, term)
        return replace(term, expr=variable.jet() - data.expr) if data else term

    def _convolved(self, balance: Balance, term: Term, tester: Operator) -> Operator:
        if balance.kernel is None:
            return tester
        grid = self.layout.grid
        probe = np.ones((1, len(grid.weights)))
        if (term.place.region != NODES or term.derivative is not None) and grid.density(probe) is not probe:
            raise UnsupportedError(
                "On this space the indirect route cannot take the gradient of a convolution, or one on the boundary. "
                "Write convolve(grad(K), f) for grad(convolve(K, f)), or use degree 1, or ipopt."
            )
        # On the direct route's grid, the optimality system is to be that of the Pyomo model.
        key = balance.kernel, balance.variable.role == Role.DUAL and self.layout.route.has_model
        if key not in self._convolutions:
            self._convolutions[key] = (adjoint_convolution if key[1] else convolution)(balance.kernel, grid)
        return Operator(tester.time, Chain(self._convolutions[key], tester.space))

    def shape(self, key: str) -> tuple[int, int]:
        return self.layout.shape(self.variables[key])

    def at(self, values: Mapping[str, Array]) -> Point:
        return Point(self, values)

    def rows(self, point: Point, key: str) -> Array:
        """Σ T·f(Bz) for one balance."""
        return point.tested(self.pieces(key), np.zeros(self.shape(key)))

    def changed_rows(self, point: Point, key: str, tangent: Tangent) -> Array | None:
        """Σ T·diag(f′)·B·δz for one balance; None if it holds nothing that changes."""
        total = None
        for piece in self.pieces(key):
            change = None
            for column, jet, coefficient in point.coefficients(piece):
                if tangent.change(column) is None:
                    continue
                if change is None:
                    change = coefficient * tangent.sample(piece.station, jet)
                else:
                    change += coefficient * tangent.sample(piece.station, jet)
            if change is not None:
                total = piece.tester(change) if total is None else total + piece.tester(change)
        return total


class _Known(dict[Basic, Array]):
    """Values at a station, for `evaluate`: data come from the station, and jets are sampled on demand."""

    def __init__(self, station: Station, point: Point) -> None:
        self._station, self._point = station, weakref.proxy(point)  # with no cycle, a point is freed at once

    def __contains__(self, expr: object) -> bool:
        return super().__contains__(expr) or not jets(expr)

    def __missing__(self, expr: Basic) -> Array:
        return self._station.sampler(expr)(self._point[expr.key]) if jets(expr) else self._station.data(expr)


class Point:
    """A system at some values of its unknowns. Whatever is computed is kept, so never change `values` in place."""

    def __init__(self, system: System, values: Mapping[str, Array]) -> None:
        self.system, self.values = system, dict(values)
        self._known: dict[Station, _Known] = {}
        self._residuals: Values = {}
        self._coefficients: dict[Piece, list[tuple[str, Jet, Array]]] = {}

    def __getitem__(self, key: str) -> Array:
        """An unknown, or a defined variable."""
        return self.residual(key) if key in self.system.defined and key not in self.values else self.values[key]

    def updated(self, values: Mapping[str, Array]) -> Point:
        return self.system.at({**self.values, **values})

    def moved(self, step: Mapping[str, Array], length: float = 1.0) -> Point:
        return self.updated({key: self.values[key] + length * change for key, change in step.items()})

    def by_slabs(self, expr: Basic, station: Station) -> Iterator[tuple[Station, Array]]:
        """A pointwise expression on one range of times after another, as arrays that broadcast to their shapes."""
        for slab in self.system.slabs(station, expr):
            known = self._known.get(slab) or _Known(slab, self)
            if self.system.keeps_samples:
                self._known[slab] = known
            with np.errstate(all="ignore"):
                values = evaluate(expr, known)
            del known
            yield slab, values

    def evaluate(self, expr: Basic, station: Station) -> Array:
        """The same on the whole station."""
        parts = list(self.by_slabs(expr, station))
        if len(parts) == 1:
            return parts[0][1]
        return np.concatenate([np.broadcast_to(values, slab.shape) for slab, values in parts])

    def sampled(self, expr: Basic, station: Station) -> Array:
        """The same, in the station's shape."""
        return np.broadcast_to(self.evaluate(expr, station), station.shape)

    def density(self, control: Variable, terms: Iterable[Term]) -> Array:
        """The sum of some terms, as rows of a control's balance."""
        system, balance = self.system, Balance(control, ())
        total = np.zeros(system.layout.shape(control))
        for term in (term for term in terms if term.expr != 0):
            total += system.layout.tester(balance, term)(self.sampled(term.expr, system.station(term.place)))
        return total

    def integrate(self, terms: Iterable[Term]) -> float:
        parts = (part for term in terms for part in self.by_slabs(term.expr, self.system.station(term.place)))
        return float(sum(slab.integral(values) for slab, values in parts))

    def tested(self, pieces: Iterable[Piece], rows: Array) -> Array:
        """Add T·f(Bz) of some pieces to some rows, and return those."""
        for piece in pieces:
            tester, parts = piece.tester, self.by_slabs(piece.term.expr, piece.station)
            wholes = (np.broadcast_to(values, slab.shape) for slab, values in parts)
            if self.system.keeps_samples:
                rows += tester(next(wholes))
            else:
                rows += tester.time @ np.array([tester.space(at_time) for whole in wholes for at_time in whole])
        return rows

    @cached_property
    def cost(self) -> float:
        return self.integrate(self.system.layout.form.cost)

    def residual(self, key: str) -> Array:
        """The rows of a variable's balance, in that variable's shape."""
        if key not in self._residuals:
            with np.errstate(all="ignore"):
                self._residuals[key] = self.system.rows(self, key)
        return self._residuals[key]

    def coefficients(self, piece: Piece) -> list[tuple[str, Jet, Array]]:
        """f′: a piece's derivative by each of its jets, after the key of that jet's variable."""
        if piece not in self._coefficients:
            self._coefficients[piece] = [(jet.key, jet, self.evaluate(f, piece.station)) for jet, f in piece.partials]
        return self._coefficients[piece]

    def product(self, direction: Mapping[str, Array], rows: Iterable[str]) -> Values:
        """The Jacobian of some balances times a direction, which is zero for the unknowns that it leaves out."""
        tangent = Tangent(self, direction)
        changes = {key: self.system.changed_rows(self, key, tangent) for key in rows}
        return {key: np.zeros(self.system.shape(key)) if each is None else each for key, each in changes.items()}

    def blocks(self, key: str, columns: Iterable[str]) -> dict[str, Sparse]:
        """The non-zero blocks of a balance's Jacobian. Defined variables count as columns of their own."""
        wanted = set(columns)
        parts: dict[str, list[Operator | Sparse]] = {}
        for piece in self.system.pieces(key):
            for column, jet, coefficient in self.coefficients(piece):
                if column in wanted:
                    part = weighted(piece.tester, coefficient, piece.station.sampler(jet))
                    parts.setdefault(column, []).append(part)
        return {column: summed(each) for column, each in parts.items()}


class Tangent:
    """The changes that a direction causes at a point. None stands for no change, and saves the work."""

    def __init__(self, point: Point, direction: Mapping[str, Array]) -> None:
        self._point = point
        self._changes: dict[str, Array | None] = dict(direction)
        self._samples: dict[tuple[Station, Jet], Array] = {}

    def change(self, key: str) -> Array | None:
        """That of an unknown, or of a defined variable."""
        if key not in self._changes:
            system = self._point.system
            self._changes[key] = system.changed_rows(self._point, key, self) if key in system.defined else None
        return self._changes[key]

    def sample(self, station: Station, jet: Jet) -> Array:
        """B·δz, for a variable that changes."""
        if (sample := self._samples.get((station, jet))) is None:
            sample = self._samples[station, jet] = station.sampler(jet)(self._changes[jet.key])  # type: ignore[arg-type]
        return sample

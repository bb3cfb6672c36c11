"""The one discrete form: every residual is Σ T·f(Bz), and its Jacobian is Σ T·diag(f′)·B."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from sympy import Basic, Expr

from dto.calculus.jumps import ranges_of
from dto.calculus.terms import (
    NODES,
    Balance,
    Derivative,
    Jet,
    Kernel,
    Place,
    Role,
    Spline,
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
from dto.discrete.sides import Choice, Side, sided, sides_of
from dto.errors import UnsupportedError
from dto.grids.grid import Quadrature
from dto.grids.partition import tolerance
from dto.linalg.maps import Array, Chain, LinearMap, Sparse
from dto.problem.evaluate import evaluate
from dto.problem.readings import Readings
from dto.problem.symbols import NORMAL, TIME, Coordinate, Data, Fitted, coordinates

Values = dict[str, Array]
"""Arrays of shape (times, points), by their variables' keys."""


@lru_cache(maxsize=10_000)
def _dear_parts(expr: Basic) -> frozenset[Basic]:
    """The fitted sources in an expression, and the fields in space alone, whose values are worth keeping."""
    is_field = isinstance(expr, Data) and all(isinstance(argument, Coordinate) for argument in expr.args[1:])
    if is_field or isinstance(expr, Fitted):
        return frozenset([expr])
    return frozenset().union(*map(_dear_parts, expr.args))


class Station:
    """The points in space and time at which some terms are evaluated, with the data there.

    It may be confined to some `rows` of its place's times.
    """

    def __init__(self, system: System, quadrature: Quadrature, time: When, rows: slice = slice(None)) -> None:
        # Not the system itself: with no cycle, a finished solve's memory is freed at once.
        self._layout, self._variables, self.quadrature, self.time = system.layout, system.variables, quadrature, time
        times, in_time = system.layout.instants(time)
        self.times, self.in_time = None if times is None else times[rows], in_time[rows]
        self.shape = len(self.in_time), len(quadrature.weights)
        self._data: dict[Basic, Array] = {}
        self._coordinates: dict[Basic, Array] = {} if self.times is None else {TIME: self.times[:, None]}
        if quadrature.points.shape[1]:
            self._coordinates |= zip(coordinates(quadrature.points.shape[1]), quadrature.points.T[:, None], strict=True)
        if quadrature.normals is not None:
            self._coordinates |= zip(NORMAL, quadrature.normals.T[:, None], strict=False)
        if isinstance(time, Readings):
            self._coordinates |= system.layout.measurements(quadrature, time)
        self._samplers: dict[Jet, Operator] = {}
        stages = system.layout.time_grid.stages if time == "all" else None
        if isinstance(time, Spline):
            stages = system.layout.time_basis(time).timeline
        self._sides = sides_of(system.layout.form.domain, quadrature, stages)
        if TIME in self._sides:
            self._sides[TIME] = replace(self._sides[TIME], below=self._sides[TIME].below[rows])

    @property
    def weights(self) -> Array:
        return np.outer(self.in_time, self.quadrature.weights)

    def sampler(self, jet: Jet) -> Operator:
        if jet not in self._samplers:
            variable = self._variables[jet.key]
            self._samplers[jet] = self._layout.sampler(self.quadrature, self.time, variable, jet.derivative)
        return self._samplers[jet]

    def data(self, expr: Basic) -> Array:
        """An expression without variables, as an array that broadcasts to `shape`."""
        if expr not in self._data:
            self._data[expr] = self.sided(expr)
        return self._data[expr]

    def sided(self, expr: Basic, choice: Choice | None = None) -> Array:
        """Data, with a `choice` between the sides of a jump at a node."""
        follows = isinstance(self.time, Readings)  # then the points are not the quadrature's
        kept = {} if follows else {part: self._layout.kept(self.quadrature, part) for part in _dear_parts(expr)}
        with np.errstate(all="ignore"):
            return sided(expr, self._coordinates | kept, self._sides, choice)

    def tightest(self, bound: Basic, choice: Choice) -> Array:
        """A bound on what is continuous. It holds up to a jump from both sides, whichever element a point is in."""
        ranges = ranges_of(self._layout.form.domain, self._layout.form.interval)
        sides = {x: Side(np.array(0.5), tolerance(ends)) for x, ends in ranges.items() if x in self._coordinates}
        with np.errstate(all="ignore"):
            return sided(bound, self._coordinates, sides, choice)

    def where(self, index: int, end: float | None = None) -> str:
        """The point with a flat index, in the user's words. A free horizon has the final time `end`."""
        times = None if self.times is None else self._layout.form.true_times(self.times, end)
        when, point = np.unravel_index(index, self.shape)
        x = ", ".join(f"{each:.6g}" for each in self.quadrature.points[point])
        words = [f"x = ({x})" if "," in x else f"x = {x}"] * bool(x)
        return ", ".join(words + ([] if times is None else [f"t = {times[when]:.6g}"]))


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
            self._stations[key] = Station(self, *key)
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


class Known(dict[Basic, Array]):
    """Values at a station, for `evaluate`: data come from the station, and jets are sampled on demand."""

    def __init__(self, station: Station, value: Callable[[str], Array]) -> None:
        self._station, self._value = station, value

    def __contains__(self, expr: object) -> bool:
        return super().__contains__(expr) or not jets(expr)

    def __missing__(self, expr: Basic) -> Array:
        return self._station.sampler(expr)(self._value(expr.key)) if jets(expr) else self._station.data(expr)


class _Lookup(dict[str, Array]):
    """The unknowns, and the defined variables once they are asked for. Apart from `Point`, to avoid a cycle."""

    def __init__(self, system: System, values: Mapping[str, Array]) -> None:
        super().__init__(values)
        self._system = system

    def __missing__(self, key: str) -> Array:
        if key not in self._system.defined:
            raise KeyError(key)
        self[key] = _rows(self._system, key, lambda station: Known(station, self.__getitem__))
        return self[key]


def _rows(system: System, key: str, known: Callable[[Station], Known]) -> Array:
    total = np.zeros(system.shape(key))
    with np.errstate(all="ignore"):
        for piece in system.pieces(key):
            values = evaluate(piece.term.expr, known(piece.station))
            total += piece.tester(np.broadcast_to(values, piece.station.shape))
    return total


class Point:
    """A system at some values of its unknowns. Whatever is computed is kept, so never change `values` in place."""

    def __init__(self, system: System, values: Mapping[str, Array]) -> None:
        self.system, self.values = system, dict(values)
        self._lookup = _Lookup(system, values)
        self._known: dict[Station, Known] = {}
        self._residuals: Values = {}
        self._coefficients: dict[Piece, list[tuple[str, Jet, Array]]] = {}

    def __getitem__(self, key: str) -> Array:
        return self._lookup[key]

    def updated(self, values: Mapping[str, Array]) -> Point:
        return self.system.at({**self.values, **values})

    def moved(self, step: Mapping[str, Array], length: float = 1.0) -> Point:
        return self.updated({key: self.values[key] + length * change for key, change in step.items()})

    def _at(self, station: Station) -> Known:
        if station not in self._known:
            self._known[station] = Known(station, self._lookup.__getitem__)
        return self._known[station]

    def evaluate(self, expr: Basic, station: Station) -> Array:
        """A pointwise expression, as an array that broadcasts to the station's shape."""
        with np.errstate(all="ignore"):
            return evaluate(expr, self._at(station))

    def integrate(self, terms: Iterable[Term]) -> float:
        stations = [(term.expr, self.system.station(term.place)) for term in terms]
        return float(sum(np.sum(self.evaluate(expr, station) * station.weights) for expr, station in stations))

    @cached_property
    def cost(self) -> float:
        return self.integrate(self.system.layout.form.cost)

    def residual(self, key: str) -> Array:
        """The rows of a variable's balance, in that variable's shape."""
        if key not in self._residuals:
            self._residuals[key] = _rows(self.system, key, self._at)
        return self._residuals[key]

    def coefficients(self, piece: Piece) -> list[tuple[str, Jet, Array]]:
        """f′: a piece's derivative by each of its jets, after the key of that jet's variable."""
        if piece not in self._coefficients:
            self._coefficients[piece] = [(jet.key, jet, self.evaluate(f, piece.station)) for jet, f in piece.partials]
        return self._coefficients[piece]

    def product(self, direction: Mapping[str, Array], rows: Iterable[str]) -> Values:
        """The Jacobian of some balances times a direction, which is zero for the unknowns that it leaves out."""
        tangent = _Tangent(self, direction)
        changes = {key: tangent.rows(key) for key in rows}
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


class _Tangent:
    """The changes that a direction causes. None stands for no change, and saves the work."""

    def __init__(self, point: Point, direction: Mapping[str, Array]) -> None:
        self._point = point
        self._changes: dict[str, Array | None] = dict(direction)
        self._samples: dict[tuple[Station, Jet], Array] = {}

    def rows(self, key: str) -> Array | None:
        total = None
        for piece in self._point.system.pieces(key):
            change = None
            for column, jet, coefficient in self._point.coefficients(piece):
                if column not in self._changes:
                    self._changes[column] = self.rows(column) if column in self._point.system.defined else None
                if (source := self._changes[column]) is None:
                    continue
                if (sample := self._samples.get((piece.station, jet))) is None:
                    sample = self._samples[piece.station, jet] = piece.station.sampler(jet)(source)
                if change is None:
                    change = coefficient * sample
                else:
                    change += coefficient * sample
            if change is not None:
                total = piece.tester(change) if total is None else total + piece.tester(change)
        return total

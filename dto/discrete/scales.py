"""Typical sizes of the variables, the equations and the cost, so that no solver depends on the user's units.

They come from dimensional analysis of the linearized terms: a derivative counts as 1/length or 1/duration.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from dto.calculus.form import Form
from dto.calculus.terms import NODES, Derivative, Jet, Kind, Term, Timing, Variable, jets, ordered_jets, partial
from dto.discrete.station import Station
from dto.discrete.system import Point, System, Values
from dto.rounding import ROUNDING

Sizes = Mapping[str, float]

_UNIFORM = 1e-2  # of its size: a state that varies by less has no gradient to judge a conductivity by
_NUDGE = 0.1  # of its size: far enough from a guess for a product to have a slope, and near enough to stay defined


@dataclass(frozen=True)
class Scales:
    variables: Mapping[str, float]  # of states, controls and non-local terms
    rows: Mapping[str, float]  # of each state's equation, with the sign of its leading coefficient
    cost: float
    form: Form

    def per(self, derivative: Derivative) -> float:
        return _per(self.form, derivative)

    def of(self, point: Point, term: Term) -> float:
        """That of a pointwise term: how much it changes when each of its variables moves by its own size."""
        station = point.system.station(term.place)
        moved = point.moved({key: np.array(size) for key, size in self.variables.items() if key in point.values})
        # A uniform move leaves a gradient as it is, so a function of gradients, such as |∇y|², could stay flat.
        sloped = {jet.key for jet in jets(term.expr) if isinstance(jet.derivative, int) and jet.key in point.values}
        whole = (key for key in sloped if point.system.variables[key].support == NODES)
        moved = moved.moved({key: self.variables[key] * _ripple(point.system, key, point[key]) for key in whole})
        size = sum(
            typical(moved.evaluate(partial(term.expr, jet), station))
            * self.variables[jet.key]
            * self.per(jet.derivative)
            for jet in jets(term.expr)
        )
        return size or typical(point.evaluate(term.expr, station)) or 1.0


def _per(form: Form, derivative: Derivative) -> float:
    """The factor that a derivative brings to a slowly varying function."""
    if derivative == "t":
        return float(1 / np.ptp(form.interval or (0, 1)))
    return 1.0 if derivative is None else float(np.pi / np.ptp(form.domain.extent[derivative]))


def typical(values: object, weights: object = 1.0) -> float:
    """The root mean square of the finite entries."""
    values, weights = np.broadcast_arrays(np.asarray(values, dtype=float), np.abs(np.asarray(weights, dtype=float)))
    finite = np.isfinite(values)
    return float(np.sqrt(np.average(values[finite] ** 2, weights=weights[finite]))) if weights[finite].any() else 0.0


def _typical_at(point: Point, expr: sympy.Basic, station: Station) -> float:
    """That of an expression, by the station's weights. It is never spread over more points than it varies on."""
    squares = measure = 0.0
    for slab, found in point.by_slabs(expr, station) if all(station.shape) else ():
        values = np.atleast_2d(np.asarray(found, dtype=float))
        pairs = zip((slab.in_time, slab.quadrature.weights), values.shape, strict=True)
        in_time, in_space = (np.abs(weights).reshape(size, -1).sum(axis=1) for weights, size in pairs)
        finite = np.isfinite(values)
        squares += in_time @ np.where(finite, values, 0.0) ** 2 @ in_space
        measure += in_time @ finite @ in_space
    return float(np.sqrt(squares / measure)) if measure else 0.0


def _ripple(system: System, key: str, values: np.ndarray) -> np.ndarray:
    """One positive wave across the domain for a state that is nearly uniform in space; else nothing."""
    if values.shape[1] == 1:
        return np.zeros(1)
    points = system.layout.quadrature(system.variables[key].support).points
    extent = np.array(system.layout.form.domain.extent)
    wave = np.sin(np.pi * (points - extent[:, 0]) / np.ptp(extent, axis=1)) ** 2
    return wave.mean(axis=1) / 2 * (np.ptp(values, axis=1).max() <= _UNIFORM * np.abs(values).max())


def estimate(system: System, values: Values) -> Scales:
    form = system.layout.form
    analysis = _Analysis(system, system.at(values))
    sizes = {state.key: analysis.state_size(state.key) for state in form.states}
    sizes = {
        each.key: max(sizes[other.key] for other in form.states if other.name == each.name) for each in form.states
    }
    stated, known = dict(sizes), [size for size in sizes.values() if size > 0]
    sizes = {key: size or (max(known) if known else 1.0) for key, size in sizes.items()}
    # A product with a state that starts at zero has no slope there, so look a little way off.
    nudged = {key: values[key] + size * (_NUDGE if values[key].any() else 1.0) for key, size in sizes.items()}
    analysis = _Analysis(system, system.at({**values, **nudged}))
    rows = {key: analysis.stiffness(key) * size or 1.0 for key, size in sizes.items()}
    for pde in form.pdes:
        if pde.state.is_pressure or (pde.state.time_basis == Timing.NODES and pde.mass == 0 and not pde.flux):
            sizes[pde.state.key], rows[pde.state.key] = analysis.tied(pde.state, stated[pde.state.key], sizes, rows)
    # A control that multiplies a gradient, as a conductivity does, has no effect on a uniform state.
    uneven = {key: value + sizes[key] * _ripple(system, key, value) for key, value in nudged.items()}
    sloped = _Analysis(system, system.at({**values, **uneven}))
    for control in form.controls:
        sizes[control.key] = sloped.control_size(control.key, rows, sizes, typical(values[control.key]))
    start = system.at(values)
    for definition in form.definitions:
        key = definition.variable.key
        reach = sum(analysis.gain(key, other) * size for other, size in sizes.items())
        # A nudge by a state's distance from its target lands on that, where a misfit has neither a value nor a slope.
        seen = max(typical(point[key]) for point in (start, analysis.point))
        # The integral of a squared control has neither a value nor a slope where the control starts, at zero.
        moved = {name: value + sizes.get(name, 0.0) for name, value in values.items()}
        sizes[key] = max(reach, seen) or typical(system.at(moved)[key]) or 1.0
    costs = [abs(point.cost) for point in (start, analysis.point)]
    cost = next((each for each in costs if 0 < each < np.inf), 0.0) or analysis.cost_size(sizes) or 1.0
    return Scales(sizes, rows, cost, form)


class _Analysis:
    def __init__(self, system: System, point: Point) -> None:
        self.system, self.point, self.form = system, point, system.layout.form

    def _size(self, term: Term, *by: Jet) -> float:
        """That of a term, or of its derivative by some jets, per unit of those jets' variables."""
        expr, station = term.expr, self.system.station(term.place, term.derivative)
        for jet in by:
            expr = partial(expr, jet)
        factor = np.prod([_per(self.form, jet.derivative) for jet in by]) * _per(self.form, term.derivative)
        return float(factor * _typical_at(self.point, expr, station))

    def _net(self, term: Term) -> float:
        """The size of a term; zero where its parts cancel up to rounding, as a thrust may cancel a weight."""
        size = self._size(term)
        parts = sum(self._size(term, jet) * typical(self.point[jet.key]) for jet in ordered_jets(term.expr))
        return size if size > ROUNDING * parts else 0.0

    def _as_source(self, term: Term) -> float:
        """What turns a term of an equation into a source in the domain."""
        if term.place.region is not None and term.place.region.stabilizes:
            return 0.0
        if term.place.region is not None and term.place.region.kind in (Kind.POINT, Kind.SLICE):
            layout = self.system.layout
            spread = np.sum(layout.quadrature(term.place.region).weights) / layout.grid.weights.sum()
            return float(spread)
        on_boundary = term.place.region is not None and term.place.region.kind == Kind.BOUNDARY
        return max(_per(self.form, k) for k in range(self.form.domain.dimension)) if on_boundary else 1.0

    def _slope(self, term: Term, key: str, through: bool = True) -> float:
        """|∂term/∂variable|, also `through` non-local terms."""
        return sum(
            self._size(term, jet) * (1.0 if jet.key == key else self.gain(jet.key, key))
            for jet in ordered_jets(term.expr)
            if jet.key == key or (through and jet.key in self.system.defined)
        )

    def gain(self, defined: str, key: str) -> float:
        """|∂(non-local term)/∂variable|."""
        total = 0.0
        for piece in self.system.pieces(defined):
            if slope := self._slope(piece.term, key):
                # An odd kernel on a periodic axis does not feel a constant, so try a step along each axis too.
                x = piece.station.quadrature.points.T
                probes = (np.broadcast_to(each, piece.station.shape) for each in (1.0, *(x > x.mean(axis=1)[:, None])))
                total += slope * max(np.abs(piece.tester(probe.astype(float))).max() for probe in probes)
        return total

    def stiffness(self, key: str) -> float:
        """The size of a state's own operator, with the sign of its highest derivative."""
        terms = self.system.balances[key].terms
        size = sum(self._slope(term, key, through=False) * self._as_source(term) for term in terms)
        own = self.system.variables[key]
        for tested, derivative in ((None, "t"), (0, 0), (None, None)):
            for term in terms:
                if term.derivative == tested and own.jet(derivative) in jets(term.expr):  # type: ignore[arg-type]
                    leading = partial(term.expr, own.jet(derivative))  # type: ignore[arg-type]
                    values = self.point.evaluate(leading, self.system.station(term.place, term.derivative))
                    return -size if np.nanmean(values) < 0 else size
        return size

    def tied(self, state: Variable, least: float, sizes: Sizes, rows: Sizes) -> tuple[float, float]:
        """The size of a pressure or of a wave's rate, and that of its equation. Both follow from the other states."""

        def slope(row: str, column: str) -> float:
            terms = self.system.balances[row].terms
            return sum(self._slope(term, column, through=False) * self._as_source(term) for term in terms)

        others = [key for key in rows if key != state.key]
        own = sum(slope(state.key, key) * sizes[key] for key in others) or 1.0
        if state.is_pressure:
            needed = [abs(rows[key]) / gain for key in others if (gain := slope(key, state.key))]
            return max(least, min(needed, default=0.0)) or sizes[state.key], own
        stiffness = self.stiffness(state.key) or 1.0
        size = max(least, own / abs(stiffness))
        return size, stiffness * size

    def state_size(self, key: str) -> float:
        """The largest of its guess, its boundary data and its distance from a target; else what its sources cause."""
        balance = self.system.balances[key]
        size = max([typical(self.point[key]), *(self._size(term) for term in balance.essential)])
        size = max(size, self._distance_to_optimum(self.form.cost, key))
        stiffness = abs(self.stiffness(key))
        if size == 0 and stiffness > 0:
            size = sum(self._net(term) * self._as_source(term) for term in balance.terms) / stiffness
        restrictions = [(each.term, each.bounds) for each in self.form.constraints]
        restrictions += [(Term(v.place, v.jet()), bounds) for v, bounds in self.form.bounds.items()]
        for term, bounds in restrictions if size == 0 else ():
            if slope := self._slope(term, key):
                size = max(size, *(self._size(Term(term.place, each)) / slope for each in (bounds.lower, bounds.upper)))
        return size

    def _distance_to_optimum(self, terms: Iterable[Term], key: str) -> float:
        """|ℓ′| / |ℓ″|, which is the distance to the target for a quadratic ℓ."""
        distances = [0.0]
        for term in terms:
            for jet in ordered_jets(term.expr):
                gain = 1.0 if jet.key == key else self.gain(jet.key, key) if jet.key in self.system.defined else 0.0
                if gain and (curvature := self._size(term, jet, jet)):
                    distances.append(self._size(term, jet) / curvature / gain)
        return max(distances)

    def _own_size(self, key: str) -> float:
        """That of a control which moves no state: of its given values, or its distance from the least cost."""
        given = self.form.conditions.get(self.system.variables[key])
        terms = () if given is None else (*given.essential, *given.initial)
        values = [
            self._size(replace(term, expr=term.expr.xreplace(dict.fromkeys(jets(term.expr), sympy.S.Zero))))
            for term in terms
        ]
        own = [(term, jet) for term in self.form.cost for jet in ordered_jets(term.expr) if jet.key == key]
        slope, curvature = (sum(self._size(term, *[jet] * order) for term, jet in own) for order in (1, 2))
        distance = self._distance_to_optimum(self.form.cost, key) or (slope / curvature if curvature else 0.0)
        return max([distance, *values]) or 1.0

    def control_size(self, key: str, rows: Mapping[str, float], sizes: Mapping[str, float], guess: float) -> float:
        """What it takes to move some state by that state's size, as far as the bounds allow."""
        effects = [0.0]
        for state, row in rows.items():
            balance = self.system.balances[state]
            effects += [self._slope(term, key) * self._as_source(term) / abs(row) for term in balance.terms]
            effects += [self._slope(term, key) / sizes[state] for term in (*balance.essential, *balance.initial)]
        size = 1 / max(effects) if max(effects) > 0 else self._own_size(key)
        variable = self.system.variables[key]
        if bounds := self.form.bounds.get(variable):
            station = self.system.station(variable.place)
            size = min(size, typical(station.data(bounds.upper) - station.data(bounds.lower)) or np.inf)
        return guess if variable in self.form.moving and guess else max(size, guess)

    def cost_size(self, sizes: Mapping[str, float]) -> float:
        """How much the cost changes when each variable moves by its size."""
        return sum(
            (self._size(term, jet) + self._size(term, jet, jet) * sizes[jet.key])
            * sizes[jet.key]
            * self.system.station(term.place).weights.sum()
            for term in self.form.cost
            for jet in ordered_jets(term.expr)
        )

"""The method of lines: a system's terms in space alone, as equations F(t, y, y′) = 0 for one flat vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse
from sympy import Basic

from dto.calculus.form import Form
from dto.calculus.terms import Jet, Term, Timing, data_parts, jets, ordered_jets
from dto.discrete.station import Station
from dto.discrete.system import Piece, Point, System, Values
from dto.indirect.marching.branches import is_root
from dto.indirect.marching.series import Series
from dto.linalg.maps import Array, Sparse, diagonal, scaled_rows
from dto.problem.evaluate import evaluate
from dto.problem.symbols import TIME, Data

_KERNEL_NODES = 700  # beyond these a convolution's dense block stays out of the Jacobian: it is seldom stiff


def _running(form: Form) -> list[Term]:
    return [term for each in form.equations for term in (*each.terms, *each.essential)]


def is_causal(form: Form) -> bool:
    """Whether the states can be marched: nothing in their equations looks at the states at another time."""
    states = {each.key for each in form.states}
    if form.interval is None or any(each.time_basis is None for each in form.states):
        return False
    for equation in form.equations:
        if form.reaches(list(equation.initial)) & states - {equation.variable.key}:
            return False
    reached = form.reaches([*_running(form), *(term for each in form.equations for term in each.initial)])
    timeless = [each for each in form.definitions if each.variable.key in reached and not each.variable.time_basis]
    return not any(term.place.time is not None for each in timeless for term in each.terms)


class Lines:
    """The states at one time are a vector, in which each has its `span`. Arrays have the shape (times, size).

    The Jacobians have the non-local terms as further unknowns, which keeps them sparse. The form has no controls.
    """

    def __init__(self, system: System) -> None:
        self.system, form = system, system.layout.form
        self.keys = [each.key for each in form.states]
        reached = form.reaches(_running(form))
        defined = [each.variable.key for each in form.definitions if each.variable.key in reached]
        ends = np.cumsum([0, *(system.shape(key)[1] for key in (*self.keys, *defined))]).tolist()
        self.spans = {key: slice(*ends[k : k + 2]) for k, key in enumerate((*self.keys, *defined))}
        self.size, self.bordered = ends[len(self.keys)], ends[-1]
        self.starts = ends[: len(self.keys)]
        self._definitions = [(self.spans[key], _Rows(self, [key])) for key in defined]
        self._equations = _Rows(self, self.keys)
        pieces = [(key, piece) for key in self.spans for piece in self.pieces(key)]
        slopes = [(key, piece, jet, slope) for key, piece in pieces for jet, slope in piece.partials]
        kept = [each for each in slopes if self._is_assembled(each[0])]
        self.exact = len(kept) == len(slopes)
        """Whether the Jacobians leave nothing out."""
        self.linear = not any(jets(slope) for *_, slope in slopes)
        self.constant = self.linear and not any(slope.has(TIME) for *_, slope in slopes)
        """Whether the Jacobians never change."""
        self._slopes = [
            _Slopes(self, [each for each in kept if (each[2].derivative == "t") == rate]) for rate in (True, False)
        ]

    def _is_assembled(self, key: str) -> bool:
        return self.system.balances[key].kernel is None or self.system.shape(key)[1] <= _KERNEL_NODES

    def pieces(self, key: str) -> list[Piece]:
        """Those of a balance, less its initial ones."""
        pieces = self.system.pieces(key)
        return pieces[: len(pieces) - len(self.system.balances[key].initial)]

    def sampler(self, jet: Jet, station: Station) -> Sparse:
        """B, from the bordered vector."""
        matrix = station.sampler(jet).space.matrix().tocsr()
        columns = matrix.indices + self.spans[jet.key].start
        return sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], self.bordered))

    def tester(self, key: str, piece: Piece) -> Sparse:
        """T, to the bordered rows."""
        matrix = piece.tester.space.matrix().tocsc()
        rows = matrix.indices + self.spans[key].start
        return sparse.csc_array((matrix.data, rows, matrix.indptr), (self.bordered, matrix.shape[1]))

    @cached_property
    def weights(self) -> Array:
        """Each entry's share of its own state's measure."""
        weights = [self.system.layout.weights(self.system.variables[key]).sum(axis=0) for key in self.keys]
        return np.concatenate([each / each.sum() for each in weights])

    @cached_property
    def evolves(self) -> Array:
        """Whether an entry's state has a rate in its equation, and so an initial value."""
        return self.spread([self.system.variables[key].time_basis is Timing.NODES for key in self.keys])

    @cached_property
    def is_lumped(self) -> Array:
        """By state, whether it is a single number."""
        return np.diff([*self.starts, self.size]) == 1

    def largest(self, values: Array) -> Array:
        """Return the largest magnitude of each state among the entries along the last axis."""
        return np.maximum.reduceat(np.abs(values), self.starts, axis=-1)

    def spread(self, values: Sequence[float] | Array) -> Array:
        """From one number per state to one per entry."""
        return np.repeat(values, [self.spans[key].stop - self.spans[key].start for key in self.keys])

    def start(self, guesses: Point) -> Array:
        """The initial values, and the first guesses of the algebraic states."""
        zeros, parts = guesses.updated({key: 0 * guesses[key] for key in self.keys}), []
        for key in self.keys:
            pieces = self.system.pieces(key)[len(self.pieces(key)) :]
            values = [zeros.sampled(each.term.expr, each.station) for each in pieces]
            rows = [each.tester.space(value)[0] for each, value in zip(pieces, values, strict=True)]
            parts.append(-np.sum(rows, axis=0) if rows else guesses[key][0])
        return np.concatenate(parts)

    def states(self, values: Array) -> Values:
        """By key, from rows at the start and at each later node. An algebraic state has none at the start."""
        return {key: values[int(not self.evolves[self.spans[key].start]) :, self.spans[key]] for key in self.keys}

    def _jets(self, times: Array, values: Array, rates: Array) -> Array:
        """The values, with those of the non-local terms, above the rates: shape (2·bordered, times)."""
        stacked = np.zeros((2 * self.bordered, len(times)))
        stacked[: self.size], stacked[self.bordered : self.bordered + self.size] = values.T, rates.T
        for span, rows in self._definitions:
            stacked[span] = rows(times, stacked).T
        return stacked

    def residual(self, times: Array, values: Array, rates: Array) -> Array:
        return self._equations(times, self._jets(times, values, rates))

    def jacobians(self, time: float, values: Array, rates: Array) -> tuple[Sparse, Sparse]:
        """∂F/∂y′ and ∂F/∂y at one time, bordered."""
        times = np.array([time])
        stacked = self._jets(times, values[None], rates[None])
        mass, stiffness = (each(times, stacked) for each in self._slopes)
        return mass, stiffness if self.size == self.bordered else stiffness - self._border

    @cached_property
    def _border(self) -> Sparse:
        return diagonal(np.arange(self.bordered) >= self.size)

    def pattern(self) -> Sparse:
        """Where either Jacobian may have entries."""
        return self._slopes[0].pattern() + self._slopes[1].pattern() + diagonal(np.ones(self.bordered))


class _Samples:
    """f(Bz) for some expressions, each at its station. One matrix samples all their jets.

    What depends on x alone is evaluated once, and what depends on t once for each array of times.
    """

    def __init__(self, lines: Lines, expressions: Sequence[tuple[Basic, Station]]) -> None:
        self._expressions = [(_without_negative_roots(expr), station) for expr, station in expressions]
        self._inputs = list(
            dict.fromkeys((jet, station) for expr, station in expressions for jet in ordered_jets(expr))
        )
        blocks = [sparse.csr_array((0, 2 * lines.bordered))]
        for jet, station in self._inputs:
            block = lines.sampler(jet, station)
            columns = block.indices + lines.bordered * (jet.derivative == "t")
            blocks.append(sparse.csr_array((block.data, columns, block.indptr), (block.shape[0], 2 * lines.bordered)))
        self._matrix = sparse.vstack(blocks, format="csr")
        self._spans = _spans([block.shape[0] for block in blocks[1:]])
        self._steady: dict[Station, dict[Basic, Array]] = {}
        self._series: dict[tuple[Basic, Station], Series | None] = {}
        for expr, station in self._expressions:
            self._steady.setdefault(station, {}).update(station.steady_parts(expr))
            self._series |= {(call, station): Series.of(call, station) for call in expr.atoms(Data)}
        self._timed = [(part, station) for expr, station in self._expressions for part in data_parts(expr)]
        self._times: Array | None = None

    def _move_to(self, times: Array) -> None:
        self._times = times
        self._known = {station: steady | {TIME: times[:, None]} for station, steady in self._steady.items()}
        for (call, station), series in self._series.items():
            if series is not None:
                self._known[station][call] = series(evaluate(call.args[-1], self._known[station]))
        for part, station in self._timed:
            evaluate(part, self._known[station])

    def __call__(self, times: Array, stacked: Array) -> list[Array]:
        if times is not self._times:
            self._move_to(times)
        samples = np.ascontiguousarray((self._matrix @ stacked).T)
        known = {station: data.copy() for station, data in self._known.items()}
        for (jet, station), span in zip(self._inputs, self._spans, strict=True):
            known[station][jet] = samples[:, span]
        return [
            _summed(expr, known[station]) if station.shape[1] == 1 else evaluate(expr, known[station])
            for expr, station in self._expressions
        ]


def _summed(expr: Basic, known: dict[Basic, Array]) -> Array:
    """Evaluate a lumped state's equation, with its sum in extended precision where the machine has that.

    Fast reactions all but cancel. What rounding leaves of them is lost from the conserved totals at every step, and
    would in the end exceed the traces that are left.
    """
    if not expr.is_Add or len(expr.args) < 4:
        return evaluate(expr, known)
    first, *others = (evaluate(part, known) for part in expr.args)
    return sum(others, np.asarray(first, dtype=np.longdouble))


def _without_negative_roots(expr: Basic) -> Basic:
    """A state that falls to zero overshoots it by the error of its grid, which must not end the march."""
    return expr.replace(
        lambda part: is_root(part) and bool(jets(part)),
        lambda root: sympy.Pow(sympy.Max(root.base, 0, evaluate=False), root.exp, evaluate=False),
    )


def _spans(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(*ends[k : k + 2]) for k in range(len(sizes))]


def _joined(parts: Sequence[Array], spans: Sequence[slice], count: int) -> Array:
    joined = np.empty((count, spans[-1].stop if spans else 0))
    for part, span in zip(parts, spans, strict=True):
        joined[:, span] = part
    return joined


class _Rows:
    """Σ T·f(Bz) for some consecutive balances."""

    def __init__(self, lines: Lines, keys: Sequence[str]) -> None:
        pieces = [(key, piece) for key in keys for piece in lines.pieces(key)]
        self._values = _Samples(lines, [(piece.term.expr, piece.station) for _, piece in pieces])
        self._spans = _spans([piece.station.shape[1] for _, piece in pieces])
        if lines.system.balances[keys[0]].kernel is not None:  # a box convolves without a matrix
            self._test: Callable[[Array], Array] = pieces[0][1].tester.space
        else:
            rows = slice(lines.spans[keys[0]].start, lines.spans[keys[-1]].stop)
            matrix = sparse.hstack([lines.tester(*each) for each in pieces], format="csr")[rows]
            self._test = lambda values: (matrix @ values.T).T

    def __call__(self, times: Array, stacked: Array) -> Array:
        return self._test(_joined(self._values(times, stacked), self._spans, len(times)))


class _Slopes:
    """Σ T·diag(f′)·B as one product of stacked matrices."""

    def __init__(self, lines: Lines, slopes: Sequence[tuple[str, Piece, Jet, object]]) -> None:
        blank = sparse.csr_array((0, lines.bordered))
        self._values = _Samples(lines, [(slope, piece.station) for _, piece, _, slope in slopes])
        self._spans = _spans([piece.station.shape[1] for _, piece, _, _ in slopes])
        self._left = sparse.hstack([blank.T, *(lines.tester(key, piece) for key, piece, _, _ in slopes)], format="csr")
        self._right = sparse.vstack([blank, *(lines.sampler(jet, piece.station) for _, piece, jet, _ in slopes)], "csr")
        self._last: tuple[Array, Sparse] | None = None

    def __call__(self, times: Array, stacked: Array) -> Sparse:
        slopes = _joined(self._values(times, stacked), self._spans, 1)[0]
        slopes[~np.isfinite(slopes)] = 0  # as that of a root at zero; Newton's method needs no exact slope
        if self._last is None or not np.array_equal(slopes, self._last[0]):
            self._last = slopes, self._left @ scaled_rows(self._right, slopes)
        return self._last[1]

    def pattern(self) -> Sparse:
        return abs(self._left) @ abs(self._right)

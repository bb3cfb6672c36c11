"""GMRES on exact Jacobian products, with the cheapest preconditioner that works."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dto.discrete.layout import Layout
from dto.discrete.system import Values
from dto.grids.box.tensor import TensorGrid
from dto.indirect.jacobian import Jacobian
from dto.indirect.preconditioners.factorization import Factorization
from dto.indirect.preconditioners.frozen import FrozenInverse
from dto.indirect.preconditioners.modes import ModalInverse
from dto.indirect.preconditioners.pointwise import Inverse, condensed, pivots, sweeps
from dto.linalg import krylov
from dto.linalg.factorization import Singular
from dto.linalg.maps import Array
from dto.linalg.packing import Packing

# Up to how many unknowns a factorization beats any iteration, and is affordable: dense, or sparse by dimension.
_DENSE, _SPARSE = (500, 9_000), {1: (np.inf, np.inf), 2: (5e3, 3e6), 3: (2e3, 1e5), 4: (1e3, 2e4)}
_FEW_STAGES, _ELEMENT = 4, 3000  # a time element with more stages and unknowns is dear to factorize as a whole
_LONG_AXIS = 2000  # nodes, beyond which an axis's dense eigenvectors cost more than they save
_MODAL, _LAST_RESORT = {False: 80, True: 250}, 600  # steps that cost about a factorization, if coupled or not
_NEGLIGIBLE = 0.01  # of `atol`: the preconditioner's own answer serves for a solution this small
_ROUGHEST = 0.1  # a solve that gains less than a digit shows nothing about the solution's size


@dataclass(frozen=True)
class Preconditioner:
    build: Callable[[Jacobian, Mapping[str, float]], Inverse]
    """From a Jacobian, and the typical curvature of each control and constraint, to an approximate inverse."""
    patience: int
    """The GMRES steps after which the next preconditioner is tried."""


EXACT = Preconditioner(lambda jacobian, _: Factorization(jacobian), 20)  # the steps mend its weak pivots
Choice = Callable[[Jacobian], Sequence[Preconditioner]]


def _modal(jacobian: Jacobian, curvature: Mapping[str, float]) -> Inverse:
    diagonal = pivots(jacobian, curvature)
    return condensed(jacobian, diagonal, ModalInverse(jacobian, diagonal))


def _swept(jacobian: Jacobian, curvature: Mapping[str, float]) -> Inverse:
    inner = sweeps(jacobian, _one_way) if jacobian.coupled else _one_way(jacobian)
    return condensed(jacobian, pivots(jacobian, curvature), inner) if jacobian.coupled else inner


def _one_way(jacobian: Jacobian) -> Inverse:
    """For the states or the adjoints alone."""
    return FrozenInverse(jacobian) if _freezes(jacobian.system.layout) else Factorization(jacobian)


def _freezes(layout: Layout) -> bool:
    """Whether an element in time has so many stages that factorizing them together would cost too much."""
    stages = layout.time_grid.width if layout.time_grid else 1
    return stages > _FEW_STAGES and len(layout.form.states) * len(layout.grid.weights) * stages > _ELEMENT


def suitable(jacobian: Jacobian) -> list[Preconditioner]:
    """The preconditioners to try, the cheapest first."""
    system, layout, coupled = jacobian.system, jacobian.system.layout, jacobian.coupled
    time_grid, size = layout.time_grid, sum(jacobian.point[key].size for key in jacobian.role("state", "adjoint"))
    # What elimination sees: a state or an adjoint alone is marched in time.
    size = size * time_grid.width // time_grid.size if time_grid and not coupled else size
    small, feasible = _DENSE if layout.spectral else _SPARSE[layout.form.domain.dimension + bool(coupled and time_grid)]
    exact = [EXACT] if size <= feasible and (coupled or not _freezes(layout)) else []
    factors = (len(layout.form.states) * len(layout.grid.weights)) ** 2 * (time_grid.size if time_grid else 1)
    swept = [] if layout.spectral and factors > krylov.MEMORY else [Preconditioner(_swept, _LAST_RESORT)]
    # A constraint that is active at points breaks the structure that the cheaper ones rely on.
    if size <= small or (exact and any(system.variables[key].support for key in jacobian.role("multiplier"))):
        return [EXACT]
    if not isinstance(layout.grid, TensorGrid) or max(layout.grid.shape) > _LONG_AXIS:
        return swept + exact if coupled and time_grid else exact or swept or [EXACT]
    return [Preconditioner(_modal, _MODAL[coupled] if exact or swept else _LAST_RESORT), *(exact or swept)]


class LinearSolver:
    """Solves with one set of balances, again and again. A preconditioner is kept while it works, and the rules stay."""

    def __init__(self, curvature: Mapping[str, float], tick: Callable[[], None], choose: Choice) -> None:
        self._curvature, self._tick, self._choose = curvature, tick, choose
        self._candidates: list[Preconditioner] = []
        self._inverse: Inverse | None = None
        self._last: int | None = None
        self._pace = 1.0  # GMRES steps per decade while the preconditioner was new
        self.steps = 0
        """All GMRES steps so far."""

    def precondition(self, rows: Mapping[str, Array]) -> Values:
        """An estimate of the solution for these rows, after a solve."""
        assert self._inverse is not None
        return self._inverse(rows)

    def __call__(
        self, jacobian: Jacobian, rows: Values, sizes: Mapping[str, float], rtol: float, atol: float = 0.0
    ) -> Values:
        """Solve to `rtol`, or to `atol` times each unknown's size. Raises `Singular` if that is out of reach."""
        self._candidates = self._candidates or list(self._choose(jacobian))
        decades = -np.log10(rtol)
        changed, self._last = self._last != (mark := jacobian.fingerprint), mark
        if self._inverse is not None and not changed:
            patience = min(int(2 * self._pace * decades) + 6, self._candidates[0].patience)
            if (solution := self._gmres(jacobian, rows, sizes, rtol, atol, patience)) is not None:
                return solution
        for rank, candidate in enumerate(self._candidates):
            self._tick()
            self._inverse, before = None, self.steps
            try:
                self._inverse = candidate.build(jacobian, self._curvature)
            except Singular:
                continue
            if (solution := self._gmres(jacobian, rows, sizes, rtol, atol, candidate.patience)) is not None:
                self._candidates, self._pace = self._candidates[rank:], (self.steps - before) / decades
                return solution
        self._inverse = None
        raise Singular

    def _gmres(
        self, jacobian: Jacobian, rows: Values, sizes: Mapping[str, float], rtol: float, atol: float, patience: int
    ) -> Values | None:
        """Preconditioned from the left, so that the residual is in the unknowns' units and can be scaled away."""
        keys, inverse = jacobian.keys, self.precondition
        with np.errstate(all="ignore"):
            first = inverse(rows)
            norms = {key: float(np.linalg.norm(first[key])) for key in keys}
        if not np.isfinite(list(norms.values())).all():
            return None
        scale = {key: sizes[key] * np.sqrt(first[key].size) for key in keys}
        growth = max(1.0, *(norms[key] / scale[key] for key in keys)) if atol else 1.0
        packing = Packing({key: first[key].shape for key in keys}, {key: max(scale[key], norms[key]) for key in keys})
        right = packing.pack(first)
        if (size := float(np.linalg.norm(right)) * growth) <= _NEGLIGIBLE * atol:
            return first

        def product(vector: Array) -> Array:
            return packing.pack(inverse(jacobian(packing.unpack(vector))))

        try:
            rtol = min(_ROUGHEST, max(rtol, atol / size))
            return packing.unpack(krylov.solve(product, right, rtol, patience, watch=self._count))
        except krylov.Stalled:
            return None

    def _count(self, residual: float) -> None:
        self.steps += 1
        self._tick()

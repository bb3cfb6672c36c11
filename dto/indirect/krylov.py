"""GMRES on exact Jacobian products, with the cheapest preconditioner that works."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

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

_NEGLIGIBLE = 0.01  # of `atol`: the preconditioner's own answer serves for a solution this small
_ROUGHEST = 0.1  # a solve that gains less than a digit shows nothing about the solution's size


@dataclass(frozen=True)
class Preconditioner:
    build: Callable[[Jacobian, Mapping[str, float]], Inverse]
    """From a Jacobian, and the typical curvature of each control and constraint, to an approximate inverse."""
    patience: int
    """The GMRES steps after which the next preconditioner is tried."""


Choice = Callable[[Jacobian], Sequence[Preconditioner]]


def _modal(jacobian: Jacobian, curvature: Mapping[str, float]) -> Inverse:
    diagonal = pivots(jacobian, curvature)
    return condensed(jacobian, diagonal, ModalInverse(jacobian, diagonal))


def _swept(jacobian: Jacobian, curvature: Mapping[str, float]) -> Inverse:
    return condensed(jacobian, pivots(jacobian, curvature), sweeps(jacobian, _one_way))


def _one_way(jacobian: Jacobian) -> Inverse:
    """For the states or the adjoints alone."""
    return FrozenInverse(jacobian) if _freezes(jacobian) else Factorization(jacobian)


def _freezes(jacobian: Jacobian) -> bool:
    """Whether an element in time has so many stages that factorizing them together would cost too much."""
    layout = jacobian.system.layout
    return (
        layout.time_grid is not None
        and layout.time_grid.width > 4
        and _values(jacobian) * layout.time_grid.width > 3000
    )


def _values(jacobian: Jacobian) -> int:
    """Of the states, or of the adjoints, at one time."""
    return len(jacobian.system.layout.form.states) * len(jacobian.system.layout.grid.weights)


EXACT = Preconditioner(lambda jacobian, _: Factorization(jacobian), 20)


def suitable(jacobian: Jacobian) -> list[Preconditioner]:
    """The preconditioners to try, the cheapest first."""
    system, layout = jacobian.system, jacobian.system.layout
    fields = jacobian.role("state", "adjoint")
    size = sum(np.prod(system.shape(key)) for key in fields)
    coupled = bool(jacobian.role("state") and jacobian.role("adjoint"))
    # The dimension of the mesh that elimination sees: a state or an adjoint alone is marched in time.
    dimension = layout.form.domain.dimension + (coupled and layout.time_grid is not None)
    if not coupled and layout.time_grid is not None:
        size = size * layout.time_grid.width // layout.time_grid.size
    small, feasible = (
        (500, 9_000) if layout.spectral else ((np.inf, np.inf), (5e3, 3e6), (2e3, 1e5), (1e3, 2e4))[dimension - 1]
    )
    exact = [EXACT] if size <= feasible else []
    swept = [Preconditioner(_swept if coupled else lambda jacobian, _: _one_way(jacobian), 600)]
    if layout.spectral and _values(jacobian) ** 2 * (layout.time_grid.size if layout.time_grid else 1) > krylov.MEMORY:
        swept = []  # its dense factors would not fit
    if not coupled and fields and _freezes(jacobian):
        exact = []
    # A constraint that is active at points breaks the structure that the cheaper ones rely on.
    obstacle = any(system.variables[key].support is not None for key in jacobian.role("multiplier"))
    if size <= small or not fields or (obstacle and exact):
        return [EXACT]
    if not isinstance(layout.grid, TensorGrid) or max(layout.grid.shape) > 2000:
        return swept + exact if coupled and layout.time_grid is not None else exact or swept or [EXACT]
    if not exact and not swept:
        return [Preconditioner(_modal, 600)]
    return [Preconditioner(_modal, 250 if coupled else 80), *(exact or swept)]


class LinearSolver:
    """Solves with one set of balances, again and again. A preconditioner is kept for as long as it works."""

    def __init__(self, curvature: Mapping[str, float], tick: Callable[[], None], choose: Choice) -> None:
        self._curvature, self._tick, self._choose = curvature, tick, choose
        self._candidates: list[Preconditioner] = []
        self._inverse: Inverse | None = None
        self._pace = 1.0  # GMRES steps per decade while the preconditioner was new
        self.steps = 0
        """All GMRES steps so far."""

    def forget(self) -> None:
        """The Jacobian has changed too much for the preconditioner."""
        self._inverse = None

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
        if self._inverse is not None:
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

"""Multigrid cycles on a coupled system [A, −S; H, Aᵀ] in the states y and the adjoints p.

A is the linearized PDE, H the cost's curvature in the states, and S what the eliminated controls add. For Poisson's
equation with a tracking cost, H = M and S = M/α. Without adjoints the system is A, and the smoother is Jacobi's.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dto.linalg.factorization import factorize
from dto.linalg.maps import Array, Sparse

_SMALL = 100  # states' unknowns: a level this small is factorized
# Â and Ŝ are the rows' absolute sums, which bound the eigenvalues. A step may then be up to twice as long, and this
# length damps the upper two thirds of the spectrum best.
_LENGTH = 1.5
_SKEW = 0.5  # the share of a row that advection has where the cell's Péclet number is 1


class _Level:
    def __init__(self, matrix: Sparse, coupled: bool) -> None:
        self.matrix = matrix
        matrix.sort_indices()
        n = self.states = matrix.shape[0] // (1 + coupled)
        upper, lower = matrix[:n], matrix[n:]
        state, self.control, self.curvature, adjoint = upper[:, :n], -upper[:, n:], lower[:, :n], lower[:, n:]
        state_spread, adjoint_spread = abs(state).sum(axis=1), abs(adjoint).sum(axis=1)
        with np.errstate(all="ignore"):
            self.state_step = _LENGTH * np.sign(state.diagonal()) / state_spread
            coupling = abs(self.curvature) @ (np.abs(self.state_step) * abs(self.control).sum(axis=1))
            self.adjoint_step = _LENGTH * np.sign(adjoint.diagonal()) / (adjoint_spread + coupling)
        # The smoother needs diffusion to dominate: the coupling, which it does while h² < √α, and advection.
        advection = abs(state - state.T).sum(axis=1)
        self.smooths = bool((coupling <= adjoint_spread).all() and (advection < _SKEW * state_spread).all())

    def smoothed(self, residual: Array) -> Array:
        """One symmetric Uzawa step: ỹ = Â⁻¹r₁, δp = Ŝ⁻¹(r₂ − Hỹ), δy = Â⁻¹(r₁ + Sδp)."""
        first, second = residual[: self.states], residual[self.states :]
        adjoint = self.adjoint_step * (second - self.curvature @ (self.state_step * first))
        return np.concatenate([self.state_step * (first + self.control @ adjoint), adjoint])


class Hierarchy:
    """Galerkin coarse systems, down to the level on which the smoother stops working. That one is factorized."""

    def __init__(
        self, matrix: Sparse, coupled: bool, prolongations: Iterable[Sparse], smoothing: int, visits: int
    ) -> None:
        self.smoothing, self.visits = smoothing, visits
        self.levels = [_Level(matrix, coupled)]
        self.transfers: list[tuple[Sparse, Sparse]] = []
        prolongations = iter(prolongations)
        while (level := self.levels[-1]).states > _SMALL and level.smooths:
            if (up := next(prolongations, None)) is None or not up.shape[1]:
                break
            down = up.T.tocsr()
            self.transfers.append((up, down))
            self.levels.append(_Level(down @ (level.matrix @ up), coupled))
        self._solve = factorize(self.levels[-1].matrix)

    def cycle(self, rhs: Array, depth: int = 0) -> Array:
        """An approximate solution, which is linear in `rhs`."""
        if depth == len(self.transfers):
            return self._solve(rhs)
        level, (up, down) = self.levels[depth], self.transfers[depth]
        solution = level.smoothed(rhs)
        for _ in range(self.smoothing - 1):
            solution += level.smoothed(rhs - level.matrix @ solution)
        coarse_rhs = down @ (rhs - level.matrix @ solution)
        correction = self.cycle(coarse_rhs, depth + 1)
        for _ in range(self.visits - 1 if depth + 1 < len(self.transfers) else 0):
            correction += self.cycle(coarse_rhs - self.levels[depth + 1].matrix @ correction, depth + 1)
        solution += up @ correction
        for _ in range(self.smoothing):
            solution += level.smoothed(rhs - level.matrix @ solution)
        return solution

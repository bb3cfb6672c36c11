"""Solve a sequence of nearby saddle-point systems [W, Jᵀ; J, 0]·[d; λ] = [a; b] with few factorisations."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dto.errors import ConvergenceError

_CONTRACTION = 0.2  # an old factorisation is kept while each refinement with it gains this factor
_REFINEMENTS = 12
_SHIFT = 1e-14


class SaddleSolver:
    """Iterative refinement on a sparse LU, which is renewed only when it no longer preconditions well."""

    def __init__(self, accuracy: float) -> None:
        self.accuracy = accuracy
        self._factors: tuple[SuperLU, np.ndarray] | None = None

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return SaddleSolver, (self.accuracy,)  # SuperLU's factors cannot be pickled

    def solve(
        self, upper: sparse.sparray, jacobian: sparse.csr_array, a: np.ndarray, b: np.ndarray, guess: Any = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """d and λ, for W = `upper`. The refinement starts from d = `guess`."""
        transposed = jacobian.T
        while True:
            fresh = self._factors is None
            lu, scale = self._factors = self._factors or self._factorise(upper, jacobian)
            solution, last = np.zeros(scale.size), np.inf
            d, multipliers = solution[: a.size], solution[a.size :]
            d += guess
            for _ in range(_REFINEMENTS):
                residual = np.concatenate([a - upper @ d - transposed @ multipliers, b - jacobian @ d])
                correction = lu.solve(scale * residual)
                change = float(np.linalg.norm(correction))
                if not change <= (1 if fresh else _CONTRACTION) * last:
                    break
                solution += scale * correction
                if change <= self.accuracy * np.linalg.norm(solution / scale):
                    return d, multipliers
                last = change
            if fresh:
                if not np.isfinite(last):
                    raise ConvergenceError("its linear system is singular")
                return d, multipliers  # as accurate as rounding allows
            self._factors = None

    def _factorise(self, upper: sparse.sparray, jacobian: sparse.csr_array) -> tuple[SuperLU, np.ndarray]:
        matrix = sparse.block_array([[upper, jacobian.T], [jacobian, None]], format="coo")
        # Ruiz's equilibration, so that pivoting compares like with like.
        scale = np.ones(matrix.shape[0])
        for _ in range(4):
            largest = np.zeros(scale.size)
            np.maximum.at(largest, matrix.row, np.abs(matrix.data))
            factor = np.where(largest > 0, largest, 1.0) ** -0.5
            matrix.data *= factor[matrix.row] * factor[matrix.col]
            scale *= factor
        # Redundant constraints would make it singular. Refinement undoes this shift wherever it matters.
        shift = sparse.diags_array(np.repeat([_SHIFT, -_SHIFT], jacobian.shape[::-1]))
        try:
            return splu((matrix + shift).tocsc()), scale
        except RuntimeError:
            raise ConvergenceError("its linear system is singular") from None

"""Factors of a symmetric matrix by QDLDL, where the extra `fast` is installed. They solve faster than SuperLU's."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dto.linalg.factorization import Solve
from dto.linalg.maps import Sparse
from dto.rounding import ROUNDING

_ACCURATE = 1e-8  # it does not pivot, so a trial solve must show that it had no need to


def symmetric_factors(matrix: Sparse) -> Solve | None:
    """None if the library is missing, or the matrix is not real and symmetric, or needs pivoting."""
    try:
        import qdldl
    except ImportError:
        return None
    pivots = matrix.diagonal()
    if np.iscomplexobj(matrix) or not np.all(abs(matrix - matrix.T).sum(axis=1) < ROUNDING * pivots):
        return None
    try:
        solve = qdldl.Solver(sparse.csc_matrix(matrix)).solve
    except (RuntimeError, ValueError):
        return None
    trial = np.random.default_rng(0).standard_normal(len(pivots)) / np.sqrt(pivots)
    return solve if np.abs((solve(matrix @ trial) - trial) * np.sqrt(pivots)).max() < _ACCURATE else None

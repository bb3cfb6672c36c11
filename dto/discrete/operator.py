"""A linear map on arrays of shape (times, points)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dto.linalg.maps import Array, LinearMap, Sparse

_DENSE_TIMES = 80  # up to here a dense product in time beats a sparse one


@dataclass(frozen=True, eq=False)
class Operator:
    """The Kronecker product of a matrix in time and a map in space."""

    time: Sparse
    space: LinearMap

    @cached_property
    def _in_time(self) -> slice | Array | Sparse:
        """A slice where the matrix only picks rows; else the matrix, in its faster form."""
        rows, columns = self.time.shape
        if rows <= columns and (self.time != sparse.eye_array(rows, columns, k=columns - rows)).nnz == 0:
            return slice(columns - rows, None)
        return self.time.toarray() if min(rows, columns) <= _DENSE_TIMES else self.time

    def __call__(self, values: Array) -> Array:
        if isinstance(self._in_time, slice):
            return self.space(values[self._in_time])
        return self._in_time @ self.space(values)

    @cached_property
    def matrix(self) -> Sparse:
        """On the flattened arrays."""
        in_space = self.space.matrix()
        if self.time.shape == (1, 1) and self.time[0, 0] == 1:
            return in_space
        return sparse.kron(self.time, in_space, format="csr")


def row(entries: Array) -> Sparse:
    return sparse.csr_array(np.asarray(entries, dtype=float)[None])

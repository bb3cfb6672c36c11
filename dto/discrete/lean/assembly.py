"""T·diag(c)·B in space: as one product for a single c, and as a linear map of c where there are many."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dto.linalg.maps import Array, LinearMap, Sparse

_POINTS = 200_000  # of a quadrature that are expanded at once, into all their pairs of nodes


def assembled(tester: LinearMap, coefficient: Array | float, sampler: LinearMap) -> Sparse:
    left, right = tester.matrix().tocsr(), sampler.matrix().tocsr()
    if np.ndim(coefficient) == 0:
        return sparse.csr_array(left @ right) * float(coefficient)
    entries = left.data * np.broadcast_to(np.ravel(coefficient), left.shape[1])[left.indices]
    return sparse.csr_array((entries, left.indices, left.indptr), left.shape) @ right


class Assembler:
    """For Σ Tᵢ·diag(cᵢ)·Bᵢ: its `pattern`, and the `maps` from each cᵢ to its share of the pattern's entries."""

    def __init__(self, pairs: Sequence[tuple[LinearMap, LinearMap]]) -> None:
        matrices = [(tester.matrix().tocsc(), sampler.matrix().tocsr()) for tester, sampler in pairs]
        patterns = [sparse.csr_array(abs(left) @ abs(right)) for left, right in matrices]
        self.pattern = sum(patterns[1:], patterns[0])
        self.pattern.sort_indices()
        rows = np.repeat(np.arange(self.pattern.shape[0]), np.diff(self.pattern.indptr))
        self._places = rows * self.pattern.shape[1] + self.pattern.indices
        self.maps = [self._map(*each) for each in matrices]

    def _map(self, left: Sparse, right: Sparse) -> Sparse:
        spans = [slice(start, start + _POINTS) for start in range(0, left.shape[1], _POINTS)]
        return sparse.hstack([self._pairs(left[:, span], right[span]) for span in spans], format="csc").tocsr()

    def _pairs(self, left: Sparse, right: Sparse) -> Sparse:
        """Column q holds the products of the entries of T's column q with those of B's row q."""
        left.eliminate_zeros()
        right.eliminate_zeros()
        widths = np.diff(right.indptr)
        counts = np.diff(left.indptr) * widths
        starts, point = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(counts)), counts)
        down, across = np.divmod(np.arange(starts[-1]) - starts[point], widths[point])
        down, across = down + left.indptr[point], across + right.indptr[point]
        places = left.indices[down].astype(np.int64) * right.shape[1] + right.indices[across]
        slots = np.searchsorted(self._places, places).astype(np.int32)
        entries = left.data[down] * right.data[across]
        return sparse.csc_array((entries, slots, starts.astype(np.int32)), (len(self._places), len(counts)))

"""Piecewise polynomials in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dto.grids.polynomials import lagrange
from dto.linalg.maps import Array, Sparse

_AT_EDGE = 1e-12  # of its age: a time that rounding has put this far past an edge is on it


@dataclass(frozen=True, eq=False)
class Timeline:
    """Between `edges[e]` and `edges[e + 1]`, the polynomial through the values at `times[members[e]]`."""

    times: Array  # (n,), not decreasing
    weights: Array  # (n,), for integrals
    edges: Array  # (pieces + 1,)
    members: Array  # (pieces, points per piece)

    @staticmethod
    def linear(times: Array, weights: Array, ends: tuple[float, float]) -> Timeline:
        """Straight lines between the values, continued out to `ends`."""
        index = np.arange(len(times))
        members = np.column_stack([index[:-1], index[1:]]) if len(times) > 1 else index[None]
        return Timeline(times, weights, np.concatenate([ends[:1], times[1:-1], ends[1:]]), members)

    @property
    def interval(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def below(self) -> Array:
        """The side of a jump that each time sees: 1 for the past, and 0 for the future where it starts a piece."""
        starts = np.diff(self.times, prepend=self.edges[0]) == 0
        return np.where(starts, np.where(self.weights > 0, 0.0, np.nan), 1.0)

    def covers(self, t: Array) -> Array:
        slack = 1e-9 * (self.edges[-1] - self.edges[0])
        return (t >= self.edges[0] - slack) & (t <= self.edges[-1] + slack)

    def interpolation(self, t: Array) -> Sparse:
        """The (m, n) matrix to the values at m times. At an edge it takes the limit from the left."""
        nudge = _AT_EDGE * np.abs(t - self.edges[0])
        piece = np.searchsorted(self.edges[1:-1], t - nudge)
        entries = lagrange(self.times[self.members], t, piece)
        starts = np.arange(len(t) + 1) * entries.shape[1]
        matrix = sparse.csr_array((entries.ravel(), self.members[piece].ravel(), starts), (len(t), len(self.times)))
        matrix.eliminate_zeros()
        return matrix

    def compact(self) -> tuple[Timeline, Array]:
        """The same function without the times that no piece uses, and the indices of those kept."""
        kept, members = np.unique(self.members, return_inverse=True)
        nearest = np.maximum(np.searchsorted(kept, np.arange(len(self.times)), side="right") - 1, 0)
        weights = np.bincount(nearest, self.weights, len(kept))
        return Timeline(self.times[kept], weights, self.edges, members.reshape(self.members.shape)), kept

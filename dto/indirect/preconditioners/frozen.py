"""The state or the adjoint equations alone, with their coefficients averaged over time.

That leaves A ⊗ M + I ⊗ K, with A the derivative in time. A's Schur form turns it into one system in space per
stage. Unlike fast diagonalization, this keeps advection and coefficients that vary in space.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from dto.discrete.system import Values
from dto.indirect.jacobian import Jacobian
from dto.linalg.factorization import factorize
from dto.linalg.maps import Array, Sparse, diagonal


class FrozenInverse:
    """For time schemes whose stages are their nodes."""

    def __init__(self, jacobian: Jacobian) -> None:
        system, keys = jacobian.system, jacobian.keys
        time_grid, points = system.layout.time_grid, [system.shape(key)[1] for key in keys]
        self._jacobian, self._count = jacobian, time_grid.size
        shares = time_grid.stages.weights / time_grid.stages.weights.sum()
        mass, stiffness = ([[sparse.csr_array((m, n)) for n in points] for m in points] for _ in "MK")
        self._ends = np.cumsum(points)[:-1]
        rate: Sparse = sparse.csr_array((time_grid.size, time_grid.size))
        for row, key in enumerate(keys):
            stiffness[row][row] = diagonal(np.broadcast_to(jacobian.shift(key), system.shape(key))[-1])
            for piece in system.pieces(key):
                for column, jet, coefficient in jacobian.point.coefficients(piece):
                    if column not in keys or piece.term.place.time != "all":
                        continue
                    sampler, blocks = piece.station.sampler(jet), stiffness
                    if "t" in (jet.derivative, piece.term.derivative):
                        rate, blocks = (piece.tester.time @ sampler.time)[-time_grid.size :, -time_grid.size :], mass
                    mean = diagonal(shares @ np.broadcast_to(coefficient, piece.station.shape))
                    blocks[row][keys.index(column)] += piece.tester.space.matrix() @ mean @ sampler.space.matrix()
        self._triangle, self._basis = linalg.schur(rate.toarray(), output="complex")
        self._mass, rest = (sparse.block_array(blocks, format="csr") for blocks in (mass, stiffness))
        self._solves = [factorize(each * self._mass + rest, system.layout.spectral) for each in np.diag(self._triangle)]

    def __call__(self, rows: Mapping[str, Array]) -> Values:
        keys, count = self._jacobian.keys, self._count
        starts = {key: rows[key] * (np.arange(count + 1) == 0)[:, None] for key in keys if len(rows[key]) > count}
        if any(start.any() for start in starts.values()):
            caused = self._jacobian(starts)
            rows = {key: rows[key] - caused[key] for key in keys}
        solution = self._basis.conj().T @ np.hstack([rows[key][-count:] for key in keys])
        for k in reversed(range(count)):
            solution[k] = self._solves[k](solution[k] - self._mass @ (self._triangle[k, k + 1 :] @ solution[k + 1 :]))
        pieces = zip(keys, np.hsplit((self._basis @ solution).real, self._ends), strict=True)
        return {key: np.vstack([starts[key][:1], piece]) if key in starts else piece for key, piece in pieces}

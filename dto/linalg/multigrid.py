"""Algebraic multigrid: PyAMG's smoothed aggregation, with coarse spaces that serve many similar matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dto.linalg.factorization import Solve, factorize
from dto.linalg.maps import Array, Sparse, diagonal, narrowed

COARSEST = 1500
"""The unknowns of one field that are factorized."""
_STRONG = 0.04  # of the diagonal: nodes with a weaker link, as across a jump in a coefficient, are not aggregated


class Hierarchy:
    """Coarse spaces from the diagonal blocks of a matrix, one for each field. They should be nearly symmetric."""

    def __init__(self, matrix: Sparse, fields: Sequence[slice]) -> None:
        each = [self._prolongations(matrix[span, span]) for span in fields]
        sizes, self.prolongations = [span.stop - span.start for span in fields], list[Sparse]()
        for level in range(max(map(len, each))):
            blocks = [
                own[level] if level < len(own) else sparse.eye_array(size)
                for own, size in zip(each, sizes, strict=True)
            ]
            self.prolongations.append(narrowed(sparse.block_diag(blocks, format="csr")))
            sizes = [block.shape[1] for block in blocks]
        self.restrictions = [narrowed(each.T) for each in self.prolongations]

    @staticmethod
    def _prolongations(block: Sparse) -> list[Sparse]:
        import pyamg  # it is slow to import, and only large meshes need it

        block = block.real + block.imag if np.iscomplexobj(block) else block
        # Gershgorin's weights need no estimate of an eigenvalue, which would start from a random vector.
        smoothing = ("jacobi", {"weighting": "local", "omega": 1.8})
        levels = pyamg.smoothed_aggregation_solver(
            narrowed((block + block.T) / 2),
            strength=("symmetric", {"theta": _STRONG}),
            smooth=smoothing,
            improve_candidates=None,
            max_coarse=COARSEST,
        ).levels
        return [sparse.csr_array(level.P) for level in levels[:-1]]

    def cycle(self, matrix: Sparse) -> Solve:
        """One V-cycle from zero, with Gauss–Seidel forward on the way down and backward on the way up."""
        from pyamg.relaxation.relaxation import gauss_seidel

        matrices = [narrowed(matrix)]
        for down, up in zip(self.restrictions, self.prolongations, strict=True):
            coarse = down @ (matrices[-1] @ up)  # with no strong link at all, the one aggregate is empty
            matrices.append(narrowed(coarse + diagonal(coarse.diagonal() == 0)))
        coarsest = factorize(matrices.pop())
        levels = list(zip(matrices, self.restrictions, self.prolongations, strict=True))

        def solve(rows: Array) -> Array:
            rows, visited = rows.astype(matrix.dtype), []
            for own, down, _ in levels:
                gauss_seidel(own, solution := np.zeros_like(rows), rows, sweep="forward")
                visited.append((solution, rows))
                rows = down @ (rows - own @ solution)
            correction = coarsest(rows)
            for (own, _, up), (solution, rows) in zip(levels[::-1], visited[::-1], strict=True):
                correction = solution + up @ correction
                gauss_seidel(own, correction, rows, sweep="backward")
            return correction

        return solve

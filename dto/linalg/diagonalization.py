"""Kronecker sums, taken apart by the eigenvectors of their small factors.

In time, the stages of an element solve (A ⊗ M + I ⊗ K)·z = r. With A = VΛV⁻¹ that is one system λM + K in space for
each eigenvalue, which is Butcher's transformation. In space, an operator that is a sum of one matrix along each axis of
a box is diagonal in the products of their eigenvectors. That is the fast diagonalization of Lynch, Rice and Thomas.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dto.linalg.factorization import Solve
from dto.linalg.maps import Array, Sparse

MOST_STAGES = 8
"""In one element. The condition of Radau's eigenvectors grows nearly fourfold with each stage, and is 1e4 here."""
_CONDITION = 1e8  # of an axis's eigenvectors: half the digits are lost, and its advection is better left out


class Modes(NamedTuple):
    eigenvalues: Array
    analysis: Array  # (modes, nodes)
    synthesis: Array  # (nodes, modes)


class StageModes:
    """The eigenvalues of the matrix A in time. Of a conjugate pair only one is kept, since the rows are real."""

    def __init__(self, rate: Array) -> None:
        eigenvalues, vectors = np.linalg.eig(rate)
        kept = eigenvalues.imag >= 0
        self.shifts: list[complex] = [value if value.imag else value.real for value in eigenvalues[kept]]
        self.analysis = np.linalg.inv(vectors)[kept]
        self.synthesis = vectors[:, kept] * np.where(eigenvalues[kept].imag > 0, 2, 1)

    def inverse(self, solves: Sequence[Solve]) -> Solve:
        """The inverse on arrays of shape (stages, unknowns), given that of λM + K for each of the `shifts`."""

        def solve(rows: Array) -> Array:
            triples = zip(solves, self.analysis @ rows, self.shifts, strict=True)
            modes = [in_space(mode if shift.imag else mode.real) for in_space, mode, shift in triples]
            return (self.synthesis @ modes).real

        return solve


def by_schur_form(rate: Array, mass: Sparse, in_space: Callable[[complex], Solve]) -> Solve:
    """The same inverse for any number of stages. A's Schur vectors are orthogonal, but leave a triangle to solve."""
    triangle, basis = linalg.schur(rate, output="complex")
    solves = [in_space(shift) for shift in np.diag(triangle)]

    def solve(rows: Array) -> Array:
        modes = basis.conj().T @ rows
        for k in reversed(range(len(modes))):
            modes[k] = solves[k](modes[k] - mass @ (triangle[k, k + 1 :] @ modes[k + 1 :]))
        return (basis @ modes).real

    return solve


def axis_modes(stiffness: Array, weights: Array) -> Modes:
    """Those of diag(weights)⁻¹·stiffness. If they are nearly parallel, those of its symmetric part stand in."""
    root = np.sqrt(weights)
    matrix = stiffness / root / root[:, None]
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        eigenvalues, vectors = np.linalg.eig(matrix)
        if np.linalg.cond(vectors) < _CONDITION:
            return Modes(eigenvalues, np.linalg.inv(vectors) * root, vectors / root[:, None])
    eigenvalues, vectors = linalg.eigh((matrix + matrix.T) / 2)
    return Modes(eigenvalues, vectors.T * root, vectors / root[:, None])

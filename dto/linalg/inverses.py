"""Approximate inverses that are made of others, as the preconditioners of PETSc are.

An `Inverse` acts on named blocks of rows, and a `Solve` on one array. Each function here returns one of them, so the
results nest. The Krylov method around them makes up for what they miss.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from dto.linalg import krylov
from dto.linalg.factorization import Solve
from dto.linalg.maps import Array

Blocks = dict[str, Array]
Inverse = Callable[[Mapping[str, Array]], Blocks]
"""From rows to the change of the unknowns that would cause them, or nearly so."""
Product = Callable[[Mapping[str, Array], Collection[str]], Blocks]
"""The matrix times a change, which is zero in the blocks that it leaves out, in the rows of some keys."""


def jacobi(pivots: Mapping[str, Array]) -> Inverse:
    """Divide each block by a diagonal."""
    return lambda rows: {key: rows[key] / pivot for key, pivot in pivots.items()}


def gauss_seidel(product: Product, groups: Sequence[tuple[Collection[str], Inverse]]) -> Inverse:
    """Solve for some groups of blocks in turn, each by its own inverse, with the others at their latest values.

    The order (a, b, a) eliminates a. It is exact if the inverse for b is that of the Schur complement.
    """

    def inverse(rows: Mapping[str, Array]) -> Blocks:
        change: Blocks = {}
        for keys, solve in groups:
            if keys:
                others = {key: values for key, values in change.items() if key not in keys}
                change |= solve(_left(product, rows, others, keys))
        return change

    return inverse


def lifted(product: Product, lift: Inverse, inner: Inverse) -> Inverse:
    """Take from the rows the values that they prescribe, as on walls or at the start, and leave the rest to `inner`."""

    def inverse(rows: Mapping[str, Array]) -> Blocks:
        known = lift(rows)
        change = inner(_left(product, rows, known, list(rows)))
        return change | {key: change[key] + values for key, values in known.items()}

    return inverse


def _left(product: Product, rows: Mapping[str, Array], change: Blocks, keys: Collection[str]) -> Blocks:
    """What a change leaves of some rows."""
    caused = product(change, keys) if change else {}
    return {key: rows[key] - caused[key] if change else rows[key] for key in keys}


def chebyshev(product: Solve, scale: Array, spectrum: tuple[float, float], degree: int) -> Solve:
    """Chebyshev's semi-iteration for A, if `spectrum` bounds the eigenvalues of diag(scale)·A.

    It is written as Richardson's steps at the roots of its polynomial. For a mass matrix, the bounds are those of one
    cell, as Wathen and Rees have shown.
    """
    lowest, highest = spectrum
    first, *roots = (highest + lowest) / 2 + (highest - lowest) / 2 * np.cos(np.pi * (np.arange(degree) + 0.5) / degree)

    def solve(rows: Array) -> Array:
        solution = rows * scale
        solution /= first
        for root in roots:
            excess = product(solution)
            excess -= rows
            excess *= scale
            excess /= root
            solution -= excess
        return solution

    return solve


def iterated(product: Solve, approximate: Solve, sizes: Array, rtol: float, steps: int) -> Solve:
    """Improve an inverse by GMRES, until its error relative to `sizes` is `rtol`. Raises `Stalled` beyond `steps`."""

    def preconditioned(vector: Array) -> Array:
        return (approximate(product(sizes * vector.reshape(sizes.shape))) / sizes).ravel()

    def solve(rows: Array) -> Array:
        first = (approximate(rows) / sizes).ravel()
        correction = first - preconditioned(first)
        if (share := np.linalg.norm(correction) / (np.linalg.norm(first) or 1.0)) > rtol:
            correction = krylov.solve(preconditioned, correction, float(rtol / share), steps)
        return sizes * (first + correction).reshape(sizes.shape)

    return solve

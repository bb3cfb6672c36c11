"""One axis of a tensor grid: polynomial, Fourier or finite-difference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, linalg, sparse

from dto.grids import polynomials
from dto.linalg.maps import Array, Sparse, diagonal, selection


@dataclass(frozen=True, eq=False)
class Stencil:
    """Evaluation points on an axis, with the matrices from nodal values to values and derivatives there."""

    points: Array
    weights: Array
    value: Any  # None at the nodes themselves
    derivative: Any


@dataclass(frozen=True, eq=False)
class Axis:
    ends: tuple[float, float]
    periodic: bool
    nodes: Stencil
    fluxes: Stencil  # where the flux along this axis is evaluated
    basis: Callable[[Array], Any]
    """Each node's basis function at m points: shape (m, n), dense on a spectral axis and sparse otherwise."""

    @property
    def size(self) -> int:
        return len(self.nodes.points)

    @property
    def length(self) -> float:
        return self.ends[1] - self.ends[0]

    @property
    def spectral(self) -> bool:
        return self.fluxes is self.nodes


def polynomial_axis(ends: tuple[float, float], reference: Array) -> Axis:
    """The polynomial through the given nodes of (−1, 1)."""
    half = (ends[1] - ends[0]) / 2
    points = (ends[0] * (1 - reference) + ends[1] * (1 + reference)) / 2
    weights = half * polynomials.mass(reference).sum(axis=1)
    nodes = Stencil(points, weights, None, polynomials.differentiation(reference) / half)
    return Axis(ends, False, nodes, nodes, partial(polynomials.lagrange, points))


def fourier_axis(ends: tuple[float, float], n: int) -> Axis:
    length = ends[1] - ends[0]
    symbol = 2j * np.pi / length * np.arange(n // 2 + 1)
    if n % 2 == 0:
        # The sawtooth mode has no slope at the nodes, so DᵀD would never damp it. A real symbol gives it its k².
        symbol[-1] = abs(symbol[-1])
    points = ends[0] + length * np.arange(n) / n
    nodes = Stencil(points, np.full(n, length / n), None, linalg.circulant(fft.irfft(symbol, n)))
    return Axis(ends, True, nodes, nodes, partial(_fourier_basis, ends, n))


def _fourier_basis(ends: tuple[float, float], n: int, x: Array) -> Array:
    angle = 2 * np.pi * (x - ends[0]) / (ends[1] - ends[0])
    return fft.irfft(np.exp(-1j * angle[:, None] * np.arange(n // 2 + 1)), n)


def difference_axis(ends: tuple[float, float], n: int, periodic: bool) -> Axis:
    """Equally spaced nodes with fluxes midway between them, which conserves exactly."""
    cells = n if periodic else n - 1
    step = (ends[1] - ends[0]) / cells
    points = np.linspace(*ends, cells + 1)[:n]
    here, ahead = selection(np.arange(cells), n), selection((np.arange(cells) + 1) % n, n)
    fluxes = Stencil(points[:cells] + step / 2, np.full(cells, step), (here + ahead) / 2, (ahead - here) / step)
    weights = fluxes.value.T @ fluxes.weights
    slope = sparse.lil_array(diagonal(step / weights) @ fluxes.value.T @ fluxes.derivative)
    if not periodic:
        one_sided = np.array([-1.5, 2.0, -0.5]) / step
        slope[0, :3], slope[-1, -3:] = one_sided, -one_sided[::-1]
    nodes = Stencil(points, weights, None, slope.tocsr())
    return Axis(ends, periodic, nodes, fluxes, partial(_hat_basis, ends[0], step, n, periodic))


def _hat_basis(start: float, step: float, n: int, periodic: bool, x: Array) -> Sparse:
    position = (x - start) / step
    cell = np.floor(position) if periodic else np.clip(np.floor(position), 0, n - 2)
    index, share = cell.astype(int), position - cell
    return diagonal(1 - share) @ selection(index % n, n) + diagonal(share) @ selection((index + 1) % n, n)

"""Grids on a box, whose maps act axis by axis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from dto.domains.box import Box
from dto.grids.box.axes import Axis, Stencil
from dto.grids.box.convolution import convolution
from dto.grids.grid import Grid, Kernel, Quadrature, Space
from dto.linalg.maps import Array, Chain, Diagonal, Kronecker, LinearMap, Sparse, Sum, along, dense, diagonal, selection

_CHUNK = 4_000_000  # numbers held at once while interpolating


def outer(factors: Sequence[Array]) -> Array:
    """The flattened outer product of one vector per axis."""
    return reduce(np.multiply.outer, factors).ravel()


def lattice(axes: Sequence[Array]) -> Array:
    """All combinations of one coordinate per axis, in C order: shape (n, d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class TensorGrid(Grid):
    domain: Box

    def __init__(self, space: Space, domain: Box, axes: Sequence[Axis], strong: bool = False) -> None:
        self.space, self.domain, self.axes, self.strong = space, domain, tuple(axes), strong
        self.shape = tuple(axis.size for axis in axes)
        self._stencils: dict[Quadrature, list[Stencil]] = {}
        self._quadratures: dict[int | str | None, Quadrature] = {None: self._quadrature()}
        for k, axis in enumerate(axes):
            self._quadratures[k] = self._quadratures[None] if axis.spectral else self._quadrature(k, axis.fluxes)
        for part in domain.parts:
            k, end = domain.face(part)
            index = np.array([end * (self.shape[k] - 1)])
            pick = selection(index, self.shape[k])
            face = Stencil(axes[k].nodes.points[index], np.ones(1), dense(pick), dense(pick @ axes[k].nodes.derivative))
            self._quadratures[part] = self._quadrature(k, face, domain.normal(part))
        self.points, self.weights = self.nodes().points, self.nodes().weights

    def __reduce__(self) -> tuple[Any, ...]:
        return self.space.on, (self.domain,)

    def _quadrature(self, axis: int | None = None, special: Stencil | None = None, normal: Any = None) -> Quadrature:
        """The nodes along every axis but one."""
        stencils = [special if special and k == axis else each.nodes for k, each in enumerate(self.axes)]
        points = lattice([stencil.points for stencil in stencils])
        quadrature = Quadrature(
            points,
            outer([stencil.weights for stencil in stencils]),
            lambda k: Kronecker(_factors(stencils, k), self.shape),
            None if normal is None else np.broadcast_to(np.array(normal, dtype=float), points.shape),
        )
        self._stencils[quadrature] = stencils
        return quadrature

    def interior(self, axis: int | None = None) -> Quadrature:
        return self._quadratures[axis]

    def boundary(self, part: str) -> Quadrature:
        return self._quadratures[part]

    def nodes(self) -> Quadrature:
        return self._quadratures[None]

    def boundary_nodes(self, parts: Sequence[str]) -> Array:
        chosen = np.zeros(self.shape, dtype=bool)
        for axis, end in map(self.domain.face, parts):
            np.moveaxis(chosen, axis, 0)[-end] = True
        return np.flatnonzero(chosen)

    def test(self, quadrature: Quadrature, axis: int | None, *, strong: bool = False) -> LinearMap:
        if quadrature not in self._stencils:
            return super().test(quadrature, axis)
        stencils = self._stencils[quadrature]
        factors = [
            None if factor is None else diagonal(1 / each.nodes.weights) @ factor.T @ diagonal(stencil.weights)
            for each, stencil, factor in zip(self.axes, stencils, _factors(stencils, axis), strict=True)
        ]
        if strong and self.strong and quadrature.normals is None and self.domain.parts:
            return self._collocation(factors, axis)
        return Kronecker(factors, tuple(len(stencil.points) for stencil in stencils))

    def _collocation(self, factors: list[Any], axis: int | None) -> LinearMap:
        """f, or −∂f, in the inner rows. A flux leaves f·n in the boundary rows, scaled like a boundary integral."""
        inner = np.ones(len(self.weights))
        inner[self.boundary_nodes(self.domain.parts)] = 0
        if axis is None:
            return Diagonal(inner)
        if self.axes[axis].periodic:
            return Chain(Diagonal(inner), Kronecker(factors, self.shape))
        nodes = self.axes[axis].nodes
        factors[axis] = -nodes.derivative
        outflow = np.zeros(self.shape[axis])
        outflow[[0, -1]] = np.array([-1, 1]) / nodes.weights[[0, -1]]
        faces = outer([outflow if k == axis else np.ones(size) for k, size in enumerate(self.shape)])
        return Sum([Chain(Diagonal(inner), Kronecker(factors, self.shape)), Diagonal(faces)])

    def interpolation(self, points: Array, axis: int | None = None) -> Sparse:
        rows = sparse.csr_array(np.ones((len(points), 1)))
        for k, each in enumerate(self.axes):
            basis = each.basis(points[:, k])
            basis = sparse.csr_array(basis @ each.nodes.derivative if k == axis else basis)
            spread = sparse.kron(np.ones((1, rows.shape[1])), basis, format="csr")
            rows = sparse.kron(rows, np.ones((1, each.size)), format="csr").multiply(spread)
        return sparse.csr_array(rows)

    def interpolate(self, values: Array, points: Array) -> Array:
        inside = np.isfinite(points).all(axis=1)
        for k, axis in enumerate(self.axes):
            if not axis.periodic:
                inside &= np.abs(points[:, k] - np.mean(axis.ends)) <= axis.length * (0.5 + 1e-9)
        flat = values.reshape(-1, values.shape[-1])
        result = np.full((len(flat), len(points)), np.nan)
        if inside.any():
            result[:, inside] = self._interpolate(flat, points[inside])
        return result.reshape(*values.shape[:-1], len(points))

    def _interpolate(self, values: Array, points: Array) -> Array:
        """Shape (b, n) to (b, m), inside the domain."""
        distinct, where = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
        if np.prod([float(len(column)) for column in distinct]) <= 4 * len(points):  # another lattice, or nearly
            bases = [axis.basis(column) for axis, column in zip(self.axes, distinct, strict=True)]
            index = np.ravel_multi_index(where, [len(column) for column in distinct])
            return Kronecker(bases, self.shape)(values)[:, index]
        if not self.axes[0].spectral:
            return along(self.interpolation(points), values, -1)
        pieces = []
        for chunk in np.array_split(points, 1 + len(points) * values.size // (self.shape[-1] * _CHUNK)):
            piece = along(self.axes[-1].basis(chunk[:, -1]), values.reshape(-1, *self.shape), -1)
            for k in reversed(range(len(self.axes) - 1)):
                piece = np.einsum("...im,mi->...m", piece, self.axes[k].basis(chunk[:, k]))
            pieces.append(piece)
        return np.concatenate(pieces, axis=1)

    def convolution(self, kernel: Kernel) -> LinearMap:
        return convolution(self.axes, self.points, self.weights, kernel)


def _factors(stencils: Sequence[Stencil], axis: int | None) -> list[Any]:
    return [stencil.derivative if k == axis else stencil.value for k, stencil in enumerate(stencils)]

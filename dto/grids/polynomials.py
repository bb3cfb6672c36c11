"""Nodes, weights and Lagrange polynomials on (−1, 1)."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from dto.linalg.maps import Array


@cache
def gauss(n: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights."""
    return special.roots_legendre(n)


def lobatto_nodes(n: int) -> Array:
    inner = special.roots_jacobi(n - 2, 1, 1)[0] if n > 2 else []
    return np.concatenate([[-1.0], inner, [1.0]])


@cache
def lobatto(n: int) -> tuple[Array, Array, Array]:
    """The Gauss–Lobatto nodes, their weights, and their differentiation matrix."""
    nodes = lobatto_nodes(n)
    return nodes, mass(nodes).sum(axis=1), differentiation(nodes)


@cache
def radau_jacobi(n: int, power: int) -> tuple[Array, Array, Array]:
    """The Gauss–Radau nodes of the weight (1 + x)^power that include +1, their weights, and their differentiation."""
    nodes = radau_nodes(n, power)
    points, weights = special.roots_jacobi(n, 0, power)
    return nodes, weights @ lagrange(nodes, points) ** 2, differentiation(nodes)


def radau_nodes(n: int, power: int = 0) -> Array:
    """The Gauss–Radau nodes that include +1."""
    return np.append(special.roots_jacobi(n - 1, 1, power)[0] if n > 1 else [], 1.0)


def placed(reference: Array, low: Array | float, high: Array | float) -> Array:
    """Points of (−1, 1) in an interval. Its ends are met exactly."""
    return (low * (1 - reference) + high * (1 + reference)) / 2


def chebyshev_nodes(n: int) -> Array:
    # The sine form is symmetric to the last bit, and exact at 0 and ±1.
    return np.sin(np.pi * np.arange(1 - n, n, 2) / (2 * (n - 1)))


def _barycentric_weights(nodes: Array) -> Array:
    gaps = nodes[..., None] - nodes[..., None, :] + np.eye(nodes.shape[-1])
    logs = np.log(np.abs(gaps)).sum(axis=-1)  # the plain product under- or overflows on many nodes
    return np.sign(gaps).prod(axis=-1) * np.exp(logs.min(axis=-1, keepdims=True) - logs)


def lagrange(nodes: Array, x: Array, piece: Array | None = None) -> Array:
    """Each node's Lagrange polynomial at `x`: shape (*x.shape, nodes). With `piece`, x[i] takes `nodes[piece[i]]`."""
    if piece is None:
        weights = _barycentric_weights(nodes)
    else:
        used, piece = np.unique(piece, return_inverse=True)
        nodes, weights = nodes[used][piece], _barycentric_weights(nodes[used])[piece]
    gaps = np.asarray(x, dtype=float)[..., None] - nodes
    hits = np.abs(gaps) <= 1e-30 * np.ptp(nodes, axis=-1, keepdims=True)  # closer, and the quotient would overflow
    terms = weights / np.where(hits, 1.0, gaps)
    terms = np.where(hits.any(axis=-1, keepdims=True), hits, terms)
    return terms / terms.sum(axis=-1, keepdims=True)


def differentiation(nodes: Array) -> Array:
    """The matrix from a polynomial's values at `nodes` to its derivative's."""
    weights = _barycentric_weights(nodes)
    matrix = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(len(nodes)))
    return matrix - np.diag(matrix.sum(axis=1))


def mass(nodes: Array) -> Array:
    """The exact integrals of products of Lagrange polynomials. Its row sums are the quadrature weights."""
    points, weights = gauss(len(nodes))
    basis = lagrange(nodes, points)
    return basis.T @ (weights[:, None] * basis)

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


def radau_nodes(n: int) -> Array:
    """The Gauss–Radau nodes that include +1."""
    return np.append(special.roots_jacobi(n - 1, 1, 0)[0] if n > 1 else [], 1.0)


def chebyshev_nodes(n: int) -> Array:
    # The sine form is symmetric to the last bit, and exact at 0 and ±1.
    return np.sin(np.pi * np.arange(1 - n, n, 2) / (2 * (n - 1)))


def _barycentric_weights(nodes: Array) -> Array:
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    logs = np.log(np.abs(gaps)).sum(axis=1)  # the plain product under- or overflows on many nodes
    return np.sign(gaps).prod(axis=1) * np.exp(logs.min() - logs)


def lagrange(nodes: Array, x: Array) -> Array:
    """Each node's Lagrange polynomial at `x`: shape (*x.shape, nodes)."""
    gaps = np.asarray(x, dtype=float)[..., None] - nodes
    hits = np.abs(gaps) <= 1e-30 * np.ptp(nodes)
    terms = _barycentric_weights(nodes) / np.where(hits, 1.0, gaps)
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

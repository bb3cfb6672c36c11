"""What a discretization in space supplies: maps B to evaluation points, maps T back, and weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dto.domains.domain import Domain
from dto.grids.cut_cells import Jumping
from dto.grids.partition import Partition
from dto.linalg.maps import Array, LinearMap, Matrix, Sparse, adjoint


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Points at which an expression is evaluated, and their quadrature weights."""

    points: Array  # (Q, d)
    weights: Array  # (Q,)
    sample: Callable[[int | None], LinearMap]
    """B: from nodal values to the values (None) or to the derivatives along an axis at the points."""
    normals: Array | None = None  # (Q, d), on the boundary
    below: Array | None = None
    """(Q, d): the share of a point's weight that lies below it along each axis, which tells the side of a jump
    that it sees. It is 0 at the start of an element, 1 at its end, and NaN inside."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """K(s) for |s| ≤ radius in the given norm, and zero beyond."""

    function: Callable[[Sequence[Array]], Array]
    radius: float = np.inf
    norm: float = 2
    factors: Sequence[Sequence[Callable[[Array], Array]]] | None = None
    """Where K separates: a sum of products of one function per axis."""


class Grid(ABC):
    """A space laid over a domain. A function on it is its values at `points`, shape (..., n)."""

    space: Space
    domain: Domain
    points: Array  # (n, d)
    weights: Array  # (n,), positive: the volume that each node stands for

    strong: bool = False
    """Whether boundary conditions replace the boundary rows of second-order equations."""

    @property
    def has_linear_elements(self) -> bool:
        return False

    @abstractmethod
    def interior(self, axis: int | None = None) -> Quadrature:
        """Where a source (None), or the flux along an axis, is integrated over the domain."""

    @abstractmethod
    def boundary(self, part: str) -> Quadrature:
        """Where an integral over a part of the boundary is taken."""

    @abstractmethod
    def nodes(self) -> Quadrature:
        """The nodes themselves."""

    @abstractmethod
    def boundary_nodes(self, parts: Sequence[str]) -> Array:
        """The sorted indices of the nodes on some parts of the boundary."""

    @abstractmethod
    def interpolation(self, points: Array, axis: int | None = None) -> Sparse:
        """The (m, n) matrix to the values, or the derivatives along an axis, at m points of the domain."""

    @abstractmethod
    def interpolate(self, values: Array, points: Array) -> Array:
        """Shape (..., n) to (..., m) at m points, with NaN outside the domain."""

    @abstractmethod
    def convolution(self, kernel: Kernel) -> LinearMap:
        """From f at the nodes to ∫ K(x − x′) f(x′) dx′ at the nodes."""

    def test(self, quadrature: Quadrature, axis: int | None, *, strong: bool = False) -> LinearMap:
        """T: from f at a quadrature to ∫ f φᵢ / wᵢ, or ∫ f ∂φᵢ / wᵢ, for each node's basis function φᵢ and weight wᵢ.

        `strong` asks for the collocation form of an interior term instead, on a grid that has one.
        """
        return Matrix(adjoint(quadrature.sample(axis).matrix(), self.weights, quadrature.weights))

    def fitted(self, quadrature: Quadrature, data: Jumping) -> Array:
        """Values at a quadrature's points, with which it gives the true ∫ f φᵢ of data that jump between them."""
        return data.values(quadrature.points)

    def boundary_weights(self, parts: Sequence[str]) -> Array:
        """The area that each of `boundary_nodes(parts)` stands for."""
        return np.sum([self._lumped(self.boundary(part)) for part in parts], axis=0)[self.boundary_nodes(parts)]

    def _lumped(self, quadrature: Quadrature) -> Array:
        """The share of a quadrature's measure that each node stands for."""
        return quadrature.sample(None).matrix().T @ quadrature.weights

    def density(self, loads: Array) -> Array:
        """The function f whose ∫ f φᵢ / wᵢ are `loads`, for presenting multipliers."""
        return loads

    def quadrature(self) -> tuple[Array, Array]:
        """Points and weights for the norms of functions on this grid."""
        return self.interior().points, self.interior().weights


class Space(ABC):
    """A choice of discretization in space. It is a hashable value, and `str` gives its spelling.

    Planning and refining ask a space for these traits, and let it make its own finer kind.
    """

    strong: ClassVar[bool] = False
    """Whether it collocates the strong form, so that its solution is no stationary point of a discrete cost."""
    is_mesh: ClassVar[bool] = False
    """Whether it has cells that follow no axes. Their integrals have inner points, and it is cut by bisection."""
    is_spectral: ClassVar[bool] = False
    """Whether each element is a polynomial whose degree may be raised, and couples all its points along an axis."""

    @abstractmethod
    def on(self, domain: Domain) -> Grid:
        """Build the grid."""

    @abstractmethod
    def size(self, domain: Domain) -> int:
        """The number of nodes, found without building the grid."""

    @abstractmethod
    def refined(self, factor: float) -> Space:
        """About `factor` times as many points along each axis; coarser if that is below 1."""

    def elements(self, domain: Domain) -> list[Partition]:
        """Return what refining may cut along each axis. A mesh has no axes."""
        return []

    def with_elements(self, domain: Domain, elements: Sequence[Partition]) -> Space:
        """Return the plainest space of this kind that has these `elements`."""
        return self

    def in_weak_form(self) -> Space:
        """Return the space itself, or if it is `strong`, one of Galerkin's with as many points."""
        return self

    def for_pressure(self, domain: Domain) -> Space:
        """Return the space itself if it leaves a stable one for a pressure, and else a similar one that does."""
        return self

"""The basis of a pressure."""

from __future__ import annotations

from dto.discrete.bases import Nodal, SpaceBasis
from dto.grids.companions import pressure_subspace
from dto.grids.grid import Grid, Quadrature
from dto.linalg.maps import Array, Chain, LinearMap, Matrix, adjoint, identity, selection


class Lower(SpaceBasis):
    """The functions of a lower degree among a grid's own. `indices` are the grid's nodes next to theirs."""

    def __init__(self, whole: Nodal) -> None:
        self._whole, own = whole, pressure_subspace(whole.grid)
        self.indices, self._embedding = own.nearest, own.embedding
        pick = Matrix(selection(self.indices, len(whole.indices)))
        below = None if whole.nodes.below is None else whole.nodes.below[self.indices]
        self.nodes = Quadrature(
            own.points, own.weights, lambda axis: Chain(pick, whole.nodes.sample(axis)), None, below
        )
        self._restriction = Matrix(adjoint(own.embedding.matrix(), own.weights, whole.nodes.weights))

    def sample(self, quadrature: Quadrature, axis: int | None) -> LinearMap:
        if quadrature is self.nodes and axis is None:
            return identity(len(self.indices))
        return Chain(self._whole.sample(quadrature, axis), self._embedding)

    def test(self, quadrature: Quadrature, axis: int | None, *, strong: bool = False) -> LinearMap:
        return Chain(self._restriction, self._whole.test(quadrature, axis))

    @property
    def carrier(self) -> Grid:
        return self._whole.grid

    def shown(self, values: Array) -> Array:
        return self._embedding(values)

"""Where the variables of a form live on a grid, and the maps B to a place and T back from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dto.calculus.form import Form
from dto.calculus.terms import NODES, Balance, Derivative, Region, Term, Variable
from dto.discrete.operator import Operator, row
from dto.errors import UnsupportedError
from dto.grids.box.tensor import TensorGrid
from dto.grids.grid import Quadrature, Space
from dto.grids.time.schemes import TimeScheme
from dto.grids.time.timeline import Timeline
from dto.linalg.maps import Array, Chain, Diagonal, LinearMap, Matrix, Sparse, diagonal, identity, selection

_ONE = diagonal(np.ones(1))
_NOWHERE = Quadrature(np.zeros((1, 0)), np.ones(1), lambda axis: identity(1))


class Layout:
    """A variable is an array of shape (times, points), with length 1 where it is constant.

    Every row is a density: a weak term divided by the weight of its test function.
    """

    def __init__(self, form: Form, space: Space, time: TimeScheme | None, route: str) -> None:
        self.form, self.space, self.scheme, self._route = form, space, time, route
        self.grid = space.on(form.domain)
        self.time_grid: Any = None if time is None else time.over(form.breaks, route)
        self._cache: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.form, self.space, self.scheme, self._route)

    @property
    def spectral(self) -> bool:
        """Whether derivatives in space couple all points along an axis."""
        return isinstance(self.grid, TensorGrid) and self.grid.spectral

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def timeline(self, variable: Variable) -> Timeline | None:
        return None if variable.time_basis is None else getattr(self.time_grid, variable.time_basis)

    def shape(self, variable: Variable) -> tuple[int, int]:
        timeline = self.timeline(variable)
        return 1 if timeline is None else len(timeline.times), len(self.quadrature(variable.support).weights)

    def weights(self, variable: Variable) -> Array:
        """The measure of each entry of a variable."""
        timeline = self.timeline(variable)
        return np.outer(1.0 if timeline is None else timeline.weights, self.quadrature(variable.support).weights)

    def indices(self, region: Region) -> Array:
        """The grid's nodes in a region of nodes."""

        def find() -> Array:
            chosen = self.grid.boundary_nodes(region.parts) if region.parts else np.arange(len(self.grid.weights))
            return np.setdiff1d(chosen, self.grid.boundary_nodes(region.without)) if region.without else chosen

        return self._once(("indices", region), find)

    def quadrature(self, region: Region | None, derivative: Derivative = None) -> Quadrature:
        """The points of a region, for terms that are tested with the given derivative."""
        if region is None:
            return _NOWHERE
        if region.kind == "domain":
            return self.grid.interior(derivative if isinstance(derivative, int) else None)
        return self._once(("quadrature", region), lambda: self._quadrature(region))

    def _quadrature(self, region: Region) -> Quadrature:
        grid = self.grid
        if region.kind == "boundary":
            return grid.boundary(region.parts[0])
        if region.kind == "point":
            point = np.array([region.point])
            return Quadrature(point, np.ones(1), lambda axis: Matrix(grid.interpolation(point, axis)))
        nodes = grid.nodes()
        if region == NODES:
            return nodes
        weights = grid.weights.copy()
        if region.parts:
            weights[grid.boundary_nodes(region.parts)] = grid.boundary_weights(region.parts)
        chosen = self.indices(region)
        pick = Matrix(selection(chosen, len(weights)))
        below = None if nodes.below is None else nodes.below[chosen]
        return Quadrature(grid.points[chosen], weights[chosen], lambda k: Chain(pick, nodes.sample(k)), None, below)

    def instants(self, time: Any) -> tuple[Array | None, Array]:
        """The times of a place, if it has any, and their weights."""
        if time == "all":
            return self.time_grid.stages.times, self.time_grid.stages.weights
        return None if time is None else np.array([time]), np.ones(1)

    def sampler(self, quadrature: Quadrature, time: Any, variable: Variable, derivative: Derivative) -> Operator:
        """B: from a variable to its value or a derivative at the points of a quadrature, at a place's times."""
        if variable.support is None:
            in_space: LinearMap = Matrix(np.ones((len(quadrature.weights), 1)))
        else:
            axis = derivative if isinstance(derivative, int) else None
            in_space = self._once(("sample", quadrature, axis), lambda: quadrature.sample(axis))
            if variable.support != NODES:
                in_space = Chain(in_space, self._extension(variable.support))
        return Operator(self._in_time(time, variable.time_basis, derivative == "t"), in_space)

    def _extension(self, region: Region) -> LinearMap:
        return Matrix(selection(self.indices(region), len(self.grid.weights)).T.tocsr())

    def _in_time(self, time: Any, time_basis: str | None, rate: bool) -> Sparse:
        if time_basis is None:
            return row(np.ones(len(self.instants(time)[1]))).T.tocsr()
        if time_basis == "nodes" and time != "all" and not rate:
            return self.time_grid.nodes.interpolation(np.array([time]))
        stages = diagonal(np.ones(self.time_grid.size))
        at_stages = stages if time_basis == "stages" else self.time_grid.derivative if rate else self.time_grid.value
        return at_stages if time == "all" else self.time_grid.stages.interpolation(np.array([time])) @ at_stages

    def tester(self, balance: Balance, term: Term) -> Operator:
        """T: from a weak term's values to the rows of its balance."""
        in_space = self._space_tester(balance, term)
        if balance.essential:
            in_space = Chain(Diagonal(self.free_nodes(balance).astype(float)), in_space)
        return Operator(self._padded(balance.variable, self._time_tester(balance, term)), in_space)

    def placer(self, balance: Balance, term: Term, initial: bool) -> Operator:
        """From an essential or an initial term's values to the rows that they take over."""
        assert term.place.region is not None
        count = self.shape(balance.variable)[0]
        if initial:
            return Operator(selection(np.zeros(1, dtype=int), count).T.tocsr(), self._extension(term.place.region))
        rows = diagonal(np.ones(count - (balance.variable.time_basis == "nodes")))
        return Operator(self._padded(balance.variable, rows), self._extension(term.place.region))

    def free_nodes(self, balance: Balance) -> Array:
        """Where no Dirichlet condition holds."""
        free = np.ones(self.shape(balance.variable)[1], dtype=bool)
        for term in balance.essential:
            assert term.place.region is not None
            free[self.indices(term.place.region)] = False
        return free

    @staticmethod
    def _padded(variable: Variable, rows: Sparse) -> Sparse:
        """The first row of an evolving state is its initial condition."""
        blank = sparse.csr_array((1, rows.shape[1]))
        return sparse.vstack([blank, rows], format="csr") if variable.time_basis == "nodes" else rows

    def _space_tester(self, balance: Balance, term: Term) -> LinearMap:
        support, region = balance.variable.support, term.place.region
        quadrature, axis = (
            self.quadrature(region, term.derivative),
            term.derivative if isinstance(term.derivative, int) else None,
        )
        if support is None:
            return Matrix(quadrature.weights[None])
        if region == support and axis is None:
            return identity(len(quadrature.weights))
        assert region is not None
        if self.grid.strong and axis is not None and region.kind != "domain":
            raise UnsupportedError(
                "Collocation cannot form the adjoint of a gradient that is taken on a boundary, at a point or in a "
                "constraint. Use Legendre, FiniteDifference or FiniteElement."
            )
        strong = balance.elliptic and region.kind == "domain"
        test = self._once(("test", quadrature, axis, strong), lambda: self.grid.test(quadrature, axis, strong=strong))
        if support == NODES:
            return test
        chosen = self.indices(support)
        rescale = diagonal(self.grid.weights[chosen] / self.quadrature(support).weights)
        return Chain(Matrix(rescale @ selection(chosen, len(self.grid.weights))), test)

    def _time_tester(self, balance: Balance, term: Term) -> Sparse:
        time, time_grid = term.place.time, self.time_grid
        if balance.variable.time_basis is None:
            return row(self.instants(time)[1])
        evolves = balance.varied is not None and balance.varied.time_basis == "nodes"
        if time == "all" and term.derivative != "t" and (not evolves or self._stages_are_nodes):
            return diagonal(np.ones(time_grid.size))
        sample = self._in_time(time, "nodes" if evolves else "stages", term.derivative == "t")[:, int(evolves) :]
        loads = sample.T @ (time_grid.mass if time == "all" else _ONE)
        if evolves and not self._stages_are_nodes:
            value = time_grid.value[:, 1:]
            if balance.variable.role == "adjoint":  # these rows stay at the nodes, which keeps them sparse
                return (diagonal(1 / (value.T @ time_grid.stages.weights)) @ loads).tocsr()
            loads = sparse.csr_array(np.linalg.solve(value.T.toarray(), loads.toarray()))
        return (self._inverse_mass @ loads).tocsr()

    @cached_property
    def _stages_are_nodes(self) -> bool:
        return np.array_equal(self.time_grid.nodes.times[1:], self.time_grid.stages.times)

    @cached_property
    def _inverse_mass(self) -> Sparse:
        mass = self.time_grid.mass
        if mass.nnz == self.time_grid.size:
            return diagonal(1 / mass.diagonal())
        return sparse.csr_array(np.linalg.inv(mass.toarray()))

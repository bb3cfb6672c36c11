"""Each cell's share of the error in the cost, from the residuals of the optimality system.

The solution is carried to the mesh with every edge halved. There the state, adjoint and gradient equations leave
residuals r at the new nodes, and a Newton step in those nodes alone would change the Lagrangian by

    −r_adjoint·A⁻¹r_state − r_gradient·R⁻¹r_gradient / 2,

where A and R are those nodes' blocks of the state and the gradient equation. The terms of these sums say where
the error arises. The Lagrangian also changes as the finer quadrature sees more of the data, of the bounds and of a
curved boundary: that is the data oscillation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dto.calculus.optimality import Optimality, adjoint_of
from dto.calculus.terms import DOMAIN, Term
from dto.discrete.layout import Layout
from dto.discrete.system import Point, System
from dto.discrete.values import limits, starting_values
from dto.grids.elements.grid import ElementGrid
from dto.grids.elements.space import FiniteElement
from dto.linalg import krylov
from dto.linalg.maps import Array, diagonal
from dto.results.solution import Solution


@dataclass(frozen=True, eq=False)
class Indicators:
    """Signed changes of the cost, by cell of `grid`."""

    grid: ElementGrid
    residuals: Array
    oscillation: Array


def indicators(conditions: Optimality, solution: Solution) -> Indicators:
    coarse = _carried(conditions, solution, solution.space)
    grid: Any = coarse.system.layout.grid
    point = _carried(conditions, solution, FiniteElement(degree=grid.space.degree, refinements=1, adapted=grid.mesh))
    fine: Any = point.system.layout.grid
    new = np.ones(len(fine.points), dtype=bool)
    new[fine.dofs[:, : grid.mesh.cells.shape[1]] if grid.space.degree == 2 else slice(len(grid.points))] = False
    changes = new * _newton_changes(conditions, point, new)
    nodes = fine.dofs.reshape(len(grid.dofs), -1)  # a cell's children are consecutive
    residuals = (changes / np.bincount(nodes.ravel()))[nodes].sum(axis=1)
    return Indicators(grid, residuals, _lagrangian(conditions, point, grid) - _lagrangian(conditions, coarse, grid))


def _carried(conditions: Optimality, solution: Solution, space: Any) -> Point:
    """The solution on a space, with its controls within their bounds and its Dirichlet conditions met."""
    system = System(Layout(conditions.form, space, None, "otd"), conditions.balances, conditions.definitions)
    point = system.at(starting_values(system, [each.variable for each in conditions.balances], solution))
    walls = {each.variable.key: ~system.layout.free_nodes(each) for each in conditions.balances if each.essential}
    return point.moved({key: np.where(wall, point.residual(key), 0.0) for key, wall in walls.items()}, -1.0)


def _newton_changes(conditions: Optimality, point: Point, new: Array) -> Array:
    """By node, what Newton steps in the `new` nodes alone do to the Lagrangian."""
    system, form = point.system, conditions.form
    layout = system.layout
    changes = np.zeros(len(layout.grid.points))

    def step(key: str) -> Array:
        result, own = np.zeros(system.shape(key)), point.blocks(key, [key]).get(key)
        if own is not None:
            moving = new[layout.indices(system.variables[key].support)] & (own.diagonal() != 0)  # type: ignore[arg-type]
            scale = 1 / own.diagonal()[moving]
            # With the old nodes held the block is well conditioned on any mesh, so a few steps solve it.
            block, rhs = diagonal(scale) @ own[moving][:, moving], -scale * point.residual(key)[0, moving]
            try:
                result[0, moving] = krylov.solve(block.dot, rhs, rtol=1e-3, steps=15)
            except krylov.Stalled as stalled:  # a rough step still ranks the cells
                result[0, moving] = stalled.best
        return result

    for state in form.states:
        changes += (layout.weights(state) * step(state.key) * point.residual(adjoint_of(state).key))[0]
    for control in (each for each in form.controls if each.support is not None):
        value, gradient, free = point[control.key], point.residual(control.key), step(control.key)
        move = free
        if control in form.bounds:
            move = np.clip(value + free, *limits(system, control, form.bounds[control])) - value
        gain = gradient * move * (1 - move / np.where(free == 0, np.inf, 2 * free))
        changes[layout.indices(control.support)] += (layout.weights(control) * gain)[0]  # type: ignore[arg-type]
    for constraint in conditions.constraints:
        if (multiplier := constraint.multiplier).support is not None:  # a bound may fail between the old nodes
            value = point.residual(multiplier.key)
            excess = value - np.clip(value, *limits(system, multiplier, constraint.bounds, constraint.term.place))
            price = layout.weights(multiplier) * np.abs(point[multiplier.key] * excess)
            changes[layout.indices(multiplier.support)] += price[0]
    return changes


def _lagrangian(conditions: Optimality, point: Point, grid: ElementGrid) -> Array:
    """J − ∫ q·(lhs − rhs) by cell of `grid`, for a point on that grid or on its uniform refinement."""
    form, total = conditions.form, np.zeros(len(grid.dofs))
    terms = list(form.cost)
    for equation in form.equations:
        adjoint = adjoint_of(equation.variable)
        terms += [Term(term.place, -adjoint.jet(term.derivative) * term.expr) for term in equation.terms]
    for term in terms:
        station, region = point.system.station(term.place), term.place.region
        values = point.evaluate(term.expr, station) * station.weights
        if region == DOMAIN:
            total += values.reshape(len(total), -1).sum(axis=1)
        elif region is not None and region.kind == "boundary":
            cells = grid.mesh.owners[0][grid.mesh.labels == form.domain.parts.index(region.parts[0])]
            np.add.at(total, cells, values.reshape(len(cells), -1).sum(axis=1))
        else:
            total += values.sum() / len(total)
    return total

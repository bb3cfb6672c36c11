"""A given grid in time, of any scheme, solved one element after another."""

from __future__ import annotations

import numpy as np

from dto.discrete.system import Values
from dto.errors import ConvergenceError
from dto.grids.partition import tolerance
from dto.indirect.marching.element import Element, Newton, Tableau
from dto.indirect.marching.lines import Lines
from dto.indirect.marching.stepping import Pace, march
from dto.linalg.diagonalization import MOST_STAGES
from dto.linalg.maps import Array

_TOL = 1e-10  # of Newton's method
_CROSSING_TOL = 1e-4  # of the shorter steps that cross an element on which it fails


def march_on(lines: Lines, start: Array, sizes: Array) -> tuple[Values, list[float]]:
    """The states on the system's own grid. `sizes` are typical ones, by state.

    An element may have no solution near its start, as when a flame crosses the domain within it. Adaptive steps
    then give the values at its nodes. The starts of such elements are returned too.
    """
    grid = lines.system.layout.time_grid
    width, edges = grid.width, grid.nodes.edges
    to_nodes = np.linalg.inv(grid.value[:width, 1 : width + 1].toarray())
    tableau = Tableau((edges[1] - edges[0]) * grid.derivative[:width, 1 : width + 1].toarray() @ to_nodes)
    newton, slack = Newton(lines, lines.spread(sizes)), tolerance(edges.tolist())
    values, state, crossed = [start[None]], start, []
    rows = zip(grid.stages.times.reshape(-1, width), grid.nodes.times[1:].reshape(-1, width), strict=True)
    for begin, end, (times, nodes) in zip(edges[:-1], edges[1:], rows, strict=True):
        element = Element(tableau, end - begin, np.clip(times, begin + slack, end - slack), state)
        sizes = np.maximum(sizes, np.maximum.reduceat(np.abs(state), lines.starts))
        newton.sizes, guess = lines.spread(sizes), np.tile(state, (width, 1))
        with np.errstate(all="ignore"):
            stages = newton.simplified(element, guess, _TOL) if width <= MOST_STAGES else None
            stages = newton.full(element, guess, _TOL) if stages is None else stages
        if stages is None:
            ends = np.array([begin, end])
            trajectory = march(lines, state, Pace(ends, np.diff(ends), np.zeros(0), _CROSSING_TOL, sizes))
            if trajectory.failure:
                raise ConvergenceError(trajectory.failure)
            values.append(np.where(lines.evolves, trajectory.at(nodes), trajectory.at(element.times)))
            crossed.append(float(begin))
        else:
            values.append(np.where(lines.evolves, state + to_nodes @ (stages - state), stages))
        state = values[-1][-1]
    return lines.states(np.vstack(values)), crossed

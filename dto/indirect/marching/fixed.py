"""A given grid in time, of any scheme, solved one element after another."""

from __future__ import annotations

import numpy as np

from dto.discrete.system import Values
from dto.errors import ConvergenceError
from dto.indirect.marching.element import Element, Tableau
from dto.indirect.marching.lines import Lines
from dto.indirect.marching.march import March
from dto.indirect.marching.stepping import Pace, march
from dto.indirect.task import EXACT
from dto.linalg.maps import Array

_CROSSING_TOL = 1e-4  # of the shorter steps that cross an element on which it fails


def march_on(lines: Lines, start: Array, sizes: Array) -> tuple[Values, list[float]]:
    """The states on the system's own grid. `sizes` are typical ones, by state.

    An element may have no solution near its start, as when a flame crosses the domain within it. Adaptive steps
    then give the values at its nodes. The starts of such elements are returned too.
    """
    fixed = _Fixed(lines, start, sizes)
    return lines.states(fixed.run().values), fixed.crossed


def march_across(lines: Lines, start: Array, sizes: Array) -> Values:
    """The states at the nodes of the system's own grid, by adaptive steps throughout."""
    nodes = lines.system.layout.time_grid.nodes
    trajectory = march(lines, start, Pace(nodes.edges, np.diff(nodes.edges), nodes.edges, _CROSSING_TOL, sizes))
    if trajectory.failure:
        raise ConvergenceError(trajectory.failure)
    return lines.states(trajectory.at(nodes.times))


class _Fixed(March):
    def __init__(self, lines: Lines, start: Array, sizes: Array) -> None:
        grid = lines.system.layout.time_grid
        super().__init__(lines, start, grid.nodes.edges, sizes)
        width, length = grid.width, self.stops[1] - self.stops[0]
        self.to_nodes = np.linalg.inv(grid.value[:width, 1 : width + 1].toarray())
        self.tableau = Tableau(length * grid.derivative[:width, 1 : width + 1].toarray() @ self.to_nodes)
        self.stages, self.nodes = grid.stages.times.reshape(-1, width), grid.nodes.times[1:].reshape(-1, width)
        self.sizes, self.crossed = sizes, list[float]()

    def attempt(self, interval: int) -> None:
        lines, state, (begin, end) = self.lines, self.state, self.stops[interval : interval + 2]
        times = np.clip(self.stages[interval], begin + self.slacks[interval], end - self.slacks[interval + 1])
        self.sizes = np.maximum(self.sizes, lines.largest(state))
        self.newton.measure_by(lines.spread(self.sizes))
        guess = np.tile(state, (len(times), 1))
        stages = self.newton.by_any_means(Element(self.tableau, end - begin, times, state), guess, EXACT)
        if stages is not None:
            return self.accept(end, np.where(lines.evolves, state + self.to_nodes @ (stages - state), stages))
        ends = np.array([begin, end])
        trajectory = march(lines, state, Pace(ends, np.diff(ends), np.zeros(0), _CROSSING_TOL, self.sizes))
        if trajectory.failure:
            raise ConvergenceError(trajectory.failure)
        self.crossed.append(float(begin))
        return self.accept(end, np.where(lines.evolves, trajectory.at(self.nodes[interval]), trajectory.at(times)))

"""A given grid in time, of any scheme, solved one element after another."""

from __future__ import annotations

import numpy as np

from dto.discrete.system import Values
from dto.errors import ConvergenceError
from dto.indirect.marching.element import Element, Newton, Tableau
from dto.indirect.marching.lines import Lines
from dto.linalg.maps import Array

_TOL = 1e-10
_DIAGONALIZABLE = 10  # stages, beyond which the eigenvectors of a scheme are too close to parallel
_NUDGE = 1e-9  # of an element: it reads its own side of a jump at its edge


def march_on(lines: Lines, start: Array, sizes: Array) -> Values:
    """The states on the system's own grid. `sizes` are typical ones, by state."""
    grid = lines.system.layout.time_grid
    width, edges = grid.width, grid.nodes.edges
    to_nodes = np.linalg.inv(grid.value[:width, 1 : width + 1].toarray())
    tableau = Tableau((edges[1] - edges[0]) * grid.derivative[:width, 1 : width + 1].toarray() @ to_nodes)
    newton, values, state = Newton(lines, lines.spread(sizes)), [start[None]], start
    for begin, end, times in zip(edges[:-1], edges[1:], grid.stages.times.reshape(-1, width), strict=True):
        nudge = _NUDGE * (end - begin)
        element = Element(tableau, end - begin, np.clip(times, begin + nudge, end - nudge), state)
        newton.sizes = lines.spread([max(size, np.abs(state[lines.spans[key]]).max()) for key, size in zip(lines.keys, sizes, strict=True)])
        guess = np.tile(state, (width, 1))
        with np.errstate(all="ignore"):
            stages = newton.simplified(element, guess, _TOL) if width <= _DIAGONALIZABLE else None
            if stages is None and (stages := newton.full(element, guess, _TOL)) is None:
                raise ConvergenceError(
                    f"Newton's method found no solution of the state equation between t = {begin:.6g} and {end:.6g}. "
                    "It may have none, blow up, or need a finer grid: leave `time` out, and the steps adapt"
                )
        values.append(np.where(lines.evolves, state + to_nodes @ (stages - state), stages))
        state = values[-1][-1]
    return lines.states(np.vstack(values))

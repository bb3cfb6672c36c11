"""When a bang-bang control switches. The cost hardly depends on it, but it is what a user reads off."""

from __future__ import annotations

import numpy as np

from dto.discrete.system import Point
from dto.discrete.values import limits
from dto.grids.partition import Partition
from dto.grids.time.timeline import Timeline
from dto.indirect.method import unregularized

SHARP = 1e-3
"""Of the horizon: how closely a switch must be located."""

_AT_BOUND = 1e-2  # of the distance between the bounds
_LONGEST = 3  # stages off the bounds within one switch; more are a singular arc
_NARROWING = 0.12  # of the time that a switch takes: the width of the new elements on its two sides


def switch_cuts(point: Point) -> list[float]:
    """Edges at and around each switch that takes too long, where a step would have the same integral."""
    system, layout, form = point.system, point.system.layout, point.system.layout.form
    cuts: list[float] = []
    for control in form.controls:
        timeline, values = layout.timeline(control), point[control.key]
        staged = layout.time_grid is not None and timeline is layout.time_grid.stages
        if not (staged and values.shape[1] <= 2 and control in form.bounds and control.name in unregularized(form)):
            continue
        assert timeline is not None
        lower, upper = limits(system, control, form.bounds[control])
        with np.errstate(all="ignore"):
            shares = (values - lower) / (upper - lower)
        begins = timeline.interval[0] + np.append(0, np.cumsum(timeline.weights))
        for share in shares.T:
            held = np.flatnonzero(np.abs(share - 0.5) > 0.5 - _AT_BOUND)
            turns = np.flatnonzero((np.diff(np.round(share[held])) != 0) & (np.diff(held) <= _LONGEST + 1))
            for first, last in zip(held[turns], held[turns + 1], strict=True):
                arcs = share[max(first - _LONGEST + 1, 0) : first + 1], share[last : last + _LONGEST]
                lasts = all(np.ptp(each) < _AT_BOUND for each in arcs)  # else it chatters along a singular arc
                taken = timeline.times[last] - timeline.times[first]
                if lasts and _blur(timeline, first, last) > SHARP * np.ptp(timeline.interval):
                    switch = begins[first] + timeline.weights[first:last] @ (
                        1 - np.abs(share[first:last] - round(share[first]))
                    )
                    cuts += [switch + side * _NARROWING * taken for side in (-1, 0, 1)]
    return cuts


def _blur(timeline: Timeline, first: int, last: int) -> float:
    """For how long a control is off its bounds between two stages. One polynomial rings throughout its element."""
    times, edges = timeline.times, np.asarray(timeline.edges)
    element = Partition.of(edges, 2).element(times)
    start = edges[element[first]] if element[first] == element[first + 1] else times[first]
    end = edges[element[last] + 1] if element[last] == element[last - 1] else times[last]
    return float(end - start)

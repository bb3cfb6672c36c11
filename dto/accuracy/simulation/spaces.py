"""From each element's error to a space on which none is expected to exceed a goal."""

from __future__ import annotations

import math

import numpy as np

from dto.accuracy.simulation.roughness import Roughness
from dto.domains.box import Box
from dto.domains.domain import Domain
from dto.grids.box.spaces import BoxSpace, FiniteDifference, Legendre
from dto.grids.elements.space import FiniteElement, bisected
from dto.grids.grid import Space
from dto.grids.partition import Partition, subdivided, tolerance
from dto.linalg.maps import Array

_SMOOTH = 0.55  # a decay of coefficients below which more points pay better than more elements
_POINTS, _MOST_POINTS = 6, 11  # of an element that is split, and of one that grows
_WHOLE, _FOURIER = 72, 400  # the most points of one polynomial on an axis, and of a periodic one
_STANDS_OUT = 8  # over a neighbour's error: then the trouble sits at the other end, and pieces are graded towards it
_MOST_PIECES, _MOST_CUTS = 4, 4  # of an element, and of a cell of a mesh, between two passes


def finer(space: Space, domain: Domain, rough: Roughness, goal: float) -> Space:
    if not rough.errors or rough.worst.error <= goal:
        return space
    if isinstance(space, FiniteElement):
        gain = 2 ** ((space.degree + 1) / domain.dimension)
        cuts = np.ceil(np.log(np.maximum(rough.errors[0] / goal, 1)) / np.log(gain))
        return bisected(space.on(domain), np.minimum(cuts, _MOST_CUTS).astype(int))
    assert isinstance(space, BoxSpace) and isinstance(domain, Box)
    axes = zip(space.partitions(domain), rough.errors, rough.decays, domain.periodic, strict=True)
    if isinstance(space, FiniteDifference):
        return FiniteDifference.of([_cells(partition, errors / goal) for partition, errors, _, _ in axes])
    return Legendre.of([_elements(partition, errors / goal, *rest) for partition, errors, *rest in axes])


def _cells(partition: Partition, excess: Array) -> Partition:
    """Each cell as an element of its own, cut so that neighbours differ little in width."""
    counts = np.array(partition.counts) - 1
    edges = subdivided(partition.edges, counts)
    widths = np.diff(edges)
    wanted = np.maximum(widths / np.clip(np.sqrt(excess), 1, 2 * _MOST_PIECES), 1e3 * tolerance(partition.edges))
    x = (edges[1:] + edges[:-1]) / 2 / 3  # widths grow by a third of the distance at most
    wanted = np.minimum(np.minimum.accumulate(wanted - x) + x, np.minimum.accumulate((wanted + x)[::-1])[::-1] - x)
    return Partition.of(subdivided(edges, np.maximum(np.ceil(widths / wanted - 1e-6), 1).astype(int)), 2)


def _elements(partition: Partition, excess: Array, decays: Array, periodic: bool) -> Partition:
    edges, counts, last = [partition.edges[0]], [], len(excess) - 1
    for k, (count, width) in enumerate(zip(partition.counts, partition.widths, strict=True)):
        more = math.ceil(math.log(max(excess[k], 1)) / -math.log(min(decays[k], 0.99)))
        if not last:
            more = min(more, count) if periodic else more
            grows = count + more <= (_FOURIER if periodic else min(_WHOLE, 2 * count))
        else:
            grows = decays[k] <= _SMOOTH and count + more <= _MOST_POINTS
        if not more or grows or width < 1e3 * tolerance(partition.edges):
            shares, count = np.ones(1), count + more * grows
        else:
            before, after = (excess[j] if 0 <= j <= last else np.nan for j in (k - 1, k + 1))
            shares, count = _split(count, excess[k], before, after), _POINTS
        edges += [*(partition.edges[k] + width * shares[:-1]), partition.edges[k + 1]]
        counts += [count] * len(shares)
    return Partition.of(edges, counts)


def _split(count: int, excess: float, before: float, after: float) -> Array:
    """The ends of an element's pieces in (0, 1], given its neighbours' errors; NaN at a wall."""
    pieces = max(2 if excess < 20 else _MOST_PIECES, round(count / (_POINTS - 2)))
    if count <= _MOST_POINTS and np.isnan(before + after) and np.fmax(before, after) * _STANDS_OUT < excess:
        graded = 3.0 ** np.arange(1 - pieces, 1)
        return graded if np.isnan(before) else np.append(1 - graded[-2::-1], 1.0)
    return np.arange(1, pieces + 1) / pieces


def finer_everywhere(space: Space, domain: Domain, rough: Roughness, goal: float) -> Space:
    """Also where the errors are small. On a mesh that would cost too much, and there they are spread evenly."""
    if not isinstance(space, BoxSpace):
        return finer(space, domain, rough, goal)
    space = finer(
        space, domain, rough, goal * (4 if domain.dimension == 1 or isinstance(space, FiniteDifference) else 2)
    )
    assert isinstance(space, BoxSpace)
    if isinstance(space, FiniteDifference):
        corners = [subdivided(each.edges, np.array(each.counts) - 1) for each in space.partitions(domain)]
        return FiniteDifference.of([Partition.of(subdivided(each, 2), 2) for each in corners])
    more = 2 if domain.dimension == 1 else 1
    grown = [(each.edges, [n + max(more, n // 5) for n in each.counts]) for each in space.partitions(domain)]
    return Legendre.of([Partition.of(*each) for each in grown])


def monotone(space: Space, domain: Domain) -> Space:
    """Differences on about the same points. Unlike polynomials, they do not undershoot at the foot of a front."""
    if not isinstance(space, BoxSpace):
        return space
    partitions = space.partitions(domain)
    cells = [subdivided(each.edges, np.array(each.counts) - 1) for each in partitions]
    return FiniteDifference.of([Partition.of(each, 2) for each in cells])

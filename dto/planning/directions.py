"""A plan as a partition along each of its coordinates, and back. Space and time are then cut by the same code."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from sympy import Basic

from dto.domains.box import Box
from dto.grids.box.spaces import BoxSpace, Chebyshev, FiniteDifference, Legendre
from dto.grids.grid import Space
from dto.grids.partition import Partition, merged, subdivided, tolerance
from dto.grids.time.schemes import Radau, Steps, TimeScheme
from dto.planning.limits import Plan
from dto.problem.symbols import TIME, coordinates

Partitions = Mapping[Basic, Partition]

# By dimension: the points of a new element. More would converge faster on smooth parts, but couple more unknowns.
_POINTS, _STAGES = (8, 6, 4), (5, 4, 3)
_FORWARD_POINTS = (6, 6, 6)  # a march factorizes at every step on a line, and not at all in a solid


def is_low_order(plan: Plan, x: Basic) -> bool:
    """Whether the elements along a coordinate are single cells or steps, whose degree is fixed."""
    return isinstance(plan.time, Steps) if x == TIME else isinstance(plan.space, FiniteDifference)


def usual_count(plan: Plan, x: Basic) -> int:
    points = _POINTS if plan.route.optimizes else _FORWARD_POINTS
    return 2 if is_low_order(plan, x) else (_STAGES if x == TIME else points)[max(plan.form.domain.dimension, 1) - 1]


def partitions_of(plan: Plan) -> dict[Basic, Partition]:
    """Along the axes of a box, and in time. A mesh has none."""
    found, domain = {}, plan.form.domain
    if isinstance(plan.space, BoxSpace) and isinstance(domain, Box):
        for x, each, wraps in zip(
            coordinates(domain.dimension), plan.space.partitions(domain), domain.periodic, strict=True
        ):
            cells = np.array(each.counts) - (not wraps or len(each.counts) > 1)
            found[x] = Partition.of(subdivided(each.edges, cells), 2) if is_low_order(plan, x) else each
    if plan.time is not None:
        found[TIME] = _in_time(plan.time, tuple(plan.form.breaks))
    return found


@lru_cache(maxsize=16)
def _in_time(scheme: TimeScheme, breaks: tuple[float, ...]) -> Partition:
    grid = scheme.over(breaks)
    return Partition.of(grid.nodes.edges, 2 if isinstance(scheme, Steps) else grid.width)


def with_partitions(plan: Plan, changed: Partitions) -> Plan:
    """The plainest plan of the same kind that has these partitions. Chebyshev gives way to elements."""
    old = partitions_of(plan)
    if any(x != TIME and each != old[x] for x, each in changed.items()):
        plan = replace(plan, space=_space(plan, [changed.get(x, each) for x, each in old.items() if x != TIME]))
    if TIME in changed and changed[TIME] != old[TIME]:
        plan = replace(plan, time=_scheme(plan, changed[TIME], old[TIME]))
    return plan


def with_edges(plan: Plan, x: Basic, old: Partition, cuts: Iterable[float]) -> Partition:
    """Elements of the usual degree with edges at the cuts, and on the whole no fewer points than before."""
    count, edges = usual_count(plan, x), merged(old.edges, cuts)
    if max(old.counts) <= count:
        return Partition.of(edges, max(old.counts))
    parent = old.element((edges[1:] + edges[:-1]) / 2)
    points = np.diff(edges) * (np.array(old.counts) / old.widths)[parent]
    return Partition.of(subdivided(edges, np.ceil(points / (count - (x != TIME))).astype(int)), count)


def _even(partition: Partition) -> bool:
    return bool(np.ptp(partition.widths) <= tolerance(partition.edges))


def _space(plan: Plan, partitions: list[Partition]) -> Space:
    space, domain = plan.space, plan.form.domain
    assert isinstance(space, BoxSpace) and isinstance(domain, Box)
    if isinstance(space, FiniteDifference):
        partitions = [
            Partition.of((each.edges[0], each.edges[-1]), len(each.edges) - wraps) if _even(each) else each
            for each, wraps in zip(partitions, domain.periodic, strict=True)
        ]
    whole = all(len(each.counts) == 1 for each in partitions)
    return (Legendre if isinstance(space, Chebyshev) and not whole else type(space)).of(partitions)


def _scheme(plan: Plan, new: Partition, old: Partition) -> TimeScheme:
    plain = _even(new) and len(plan.form.breaks) == 2
    count, edges = (len(new.counts), None) if plain else (1, new.edges)
    if isinstance(plan.time, Steps):
        return replace(plan.time, steps=count, edges=edges)
    if isinstance(plan.time, Chebyshev) and new.edges == old.edges:
        return plan.time.refined(max(new.counts) / max(old.counts))
    return Radau(count, max(new.counts), edges=edges)


def in_weak_form(plan: Plan, space: bool = True, time: bool = True) -> Plan:
    """With Legendre and Radau in place of Chebyshev, whose solution is no stationary point of a discrete cost."""
    if space and isinstance(plan.space, Chebyshev):
        plan = replace(plan, space=Legendre(plan.space.n))
    if time and isinstance(plan.time, Chebyshev):
        partition = partitions_of(plan)[TIME]
        plan = replace(plan, time=_scheme(replace(plan, time=Radau(1)), partition, partition))
    return plan

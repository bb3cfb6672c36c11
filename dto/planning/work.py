"""The work of a solve, predicted from its grid.

It is counted in seconds of a common processor, but never measured, so that every machine gives the same answer. The
rates were fitted to solves on one core of an AMD EPYC.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dto.calculus.optimality import state_bounds
from dto.discrete.kernels import numerical
from dto.grids.box.convolution import assembly_work
from dto.grids.box.spaces import BoxSpace
from dto.grids.elements.space import FiniteElement
from dto.planning.directions import is_low_order, partitions_of
from dto.planning.limits import Plan
from dto.problem.symbols import TIME

_OPERATIONS = 2e10  # a second, in a dense factorization
_STEP = {"dto": 2.5e-5, "otd": 8e-6}  # seconds for each unknown in each step of a method, apart from that
_SETTING_UP = 2  # steps that building the system and a first factorization are worth
_PER_BASIS_VALUE = 1e-8  # seconds for each value of a basis function from which a convolution is assembled


def direct_work(plan: Plan, steps: int) -> float:
    return work(plan, steps)


def work(plan: Plan, steps: int) -> float:
    """About the seconds that a solve takes."""
    form = plan.form
    obstacles = any(each.multiplier.support for each in (*state_bounds(form), *form.constraints))
    whole = plan.route == "dto" or obstacles  # else the system is solved by parts, at a cost in step with its size
    on_mesh = isinstance(plan.space, FiniteElement)
    operations = _elimination(plan if whole else replace(plan, time=None)) * (whole or on_mesh)
    rate = _STEP["dto" if plan.route == "dto" else "otd"] / (1 if whole or on_mesh else max(form.domain.dimension, 1))
    return (steps + _SETTING_UP) * (rate * plan.unknowns + operations / _OPERATIONS)


def _elimination(plan: Plan) -> float:
    """The operations of nested dissection on states and adjoints: inside each element, and then on the largest cuts."""
    fields, dimension = 2 * max(len(plan.form.states), 1), plan.form.domain.dimension
    points, inside = [], [1.0]
    if isinstance(plan.space, FiniteElement):
        points = [(plan.space.size(plan.form.domain) / 2) ** (1 / dimension)] * dimension
    nonlocal_ = any(each.kernel for each in plan.form.definitions)
    fields += nonlocal_
    for x, partition in partitions_of(plan).items():
        counts = np.array(partition.counts, dtype=float) - (x != TIME or is_low_order(plan, x))
        points.append(counts.sum())
        inside.append(float(np.sum(counts**3) if x == TIME or not nonlocal_ else counts.sum() ** 3))
    *others, longest = sorted(points or [1.0])
    cuts = 10 * (fields * math.prod(others)) ** 3 * longest / max(others, default=1.0)
    several = any(len(each.counts) > 1 for each in partitions_of(plan).values()) or len(inside) <= len(points)
    return fields**3 * math.prod(inside) / 3 + cuts * several


def assembly(plan: Plan) -> float:
    """About the seconds that the matrices of a plan's convolutions take."""
    domain = plan.form.domain
    kernels = [numerical(each.kernel, domain.dimension) for each in plan.form.definitions if each.kernel]
    if not kernels or not isinstance(plan.space, BoxSpace):
        return 0.0
    axes = plan.space.on(domain).axes
    return _PER_BASIS_VALUE * sum(assembly_work(axes, kernel) for kernel in kernels)

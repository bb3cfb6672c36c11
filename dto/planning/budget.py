"""How large a grid may become when nobody has asked for that size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dto.calculus.optimality import state_bounds
from dto.grids.elements.space import FiniteElement
from dto.planning.directions import is_low_order, partitions_of
from dto.planning.limits import Plan
from dto.problem.symbols import TIME

# The work of a solve is counted in seconds of a common processor, but never measured, so that every machine gives
# the same answer. The rates were fitted to solves on one core of an AMD EPYC.
_OPERATIONS = 2e10  # a second, in a dense factorization
_STEP = {"dto": 2.5e-5, "otd": 8e-6}  # seconds for each unknown in each step of a method, apart from that
_STEPS = 8  # of a method, as long as no grid has been solved
_SETTING_UP = 2  # steps that building the system and a first factorization are worth
_UNASKED, _DEMANDED = 60.0, 600.0  # for one grid, without `rtol` and with it
_NEARLY = 3e-3, 0.3  # an estimate below the first is usually an error below the aim, and gets this share of the work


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


@dataclass(frozen=True)
class Budget:
    """The user's `max_unknowns`, or else the size limits and some work, which is more if an accuracy is `demanded`."""

    max_unknowns: float | None
    demanded: bool = False
    surplus: float = 1.0  # the unknowns that a method really has, over those of the plan
    steps: int = _STEPS
    thrift: float = 1.0

    def after(self, surplus: float, steps: int, error: float) -> Budget:
        """For the next grid, after one with this surplus, these steps and this estimate."""
        content = not self.demanded and error < _NEARLY[0]
        steps = int(np.clip(steps, 1, 5 * _STEPS))  # a method that needs many more has cheap ones
        return replace(self, surplus=max(1.0, surplus), steps=steps, thrift=_NEARLY[1] if content else 1.0)

    def excess(self, plan: Plan) -> str | None:
        """How a plan passes the budget, to follow the name of its grid; None if it does not."""
        if self.max_unknowns is not None:
            over = plan.excess(self.max_unknowns / self.surplus)
            return over and (plan.excess(self.max_unknowns) or "would pass max_unknowns")
        if (over := plan.excess(None)) or work(plan, self.steps) <= self.thrift * (
            _DEMANDED if self.demanded else _UNASKED
        ):
            return over
        return f"has {plan.unknowns:,} unknowns, and would take too long"

    def fits(self, plan: Plan) -> bool:
        return self.excess(plan) is None

    def enough(self, plan: Plan) -> int:
        """A round `max_unknowns` that allows the plan."""
        unit = 10 ** math.floor(math.log10(self.surplus * plan.unknowns))
        return unit * math.ceil(self.surplus * plan.unknowns / unit)

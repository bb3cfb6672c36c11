"""How large a grid may become when nobody has asked for that size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dto.grids.elements.space import FiniteElement
from dto.planning.limits import Plan
from dto.planning.work import assembly, work

# The work of a solve is counted in seconds of a common processor, but never measured, so that every machine gives
# the same answer. The rates were fitted to solves on one core of an AMD EPYC.
_OPERATIONS = 2e10  # a second, in a dense factorization
_STEP = {"dto": 2.5e-5, "otd": 8e-6}  # seconds for each unknown in each step of a method, apart from that
_STEPS = 8  # of a method, as long as no grid has been solved
_SETTING_UP = 2  # steps that building the system and a first factorization are worth
_MORE_STEPS = 4  # the most that a simulation's steps are expected to multiply by, on the next grid
_PER_ENTRY = 7.5e-8  # seconds for each entry of a residual that a simulation evaluates
_PER_BASIS_VALUE = 1e-8  # seconds for each value of a basis function from which a convolution is assembled
# The seconds that are allowed, without `rtol` and with it. A simulation's are for all of its grids together.
_ALLOWED = {"dto": (60.0, 600.0), "otd": (60.0, 600.0), "forward": (30.0, 120.0)}
# By dimension, the values at one time that a simulation may reach unasked. A mesh has to be factorized.
_ON_BOX, _ON_MESH = (np.inf, 30_000, 250_000, 400_000), (np.inf, 30_000, 200_000, 30_000)

STORED = 30_000_000
"""The values at all times that a simulation may keep unasked."""


@dataclass(frozen=True)
class Budget:
    """The user's `max_unknowns`, or else the size limits and some work, which is more if an accuracy is `demanded`.

    The other fields are what has been learnt on earlier grids.
    """

    max_unknowns: float | None
    demanded: bool = False
    share: float = 1.0  # of the work, that the error which is left is worth
    surplus: float = 1.0  # the unknowns that a method really has, over those of the plan
    steps: int = _STEPS
    marches: bool = False  # whether a simulation's steps adapt, so that it never holds all times in one system
    spent: float = 0.0  # the seconds of a simulation's earlier grids
    pace: float = 0.0  # those of its last grid, over the points to the power 1.5: finer cells need shorter steps

    def after_solve(self, plan: Plan, unknowns: int, steps: int) -> Budget:
        """For the next grid, after one with these steps. A Pyomo model also has auxiliary unknowns."""
        steps = int(np.clip(steps, 1, 5 * _STEPS))  # a method that needs many more has cheap ones
        return replace(self, surplus=max(1.0, unknowns / plan.unknowns), steps=steps)

    def after_simulation(self, plan: Plan, last: float, so_far: float) -> Budget:
        """For the next grid, given the entries of residuals on the last one and on all together."""
        pace = _PER_ENTRY * last / plan.space.size(plan.form.domain) ** 1.5
        return replace(self, spent=_PER_ENTRY * so_far, pace=pace)

    def entries_left(self, so_far: float) -> float:
        """Those of residuals that a simulation may still evaluate."""
        return math.inf if self.max_unknowns else _ALLOWED["forward"][self.demanded] / _PER_ENTRY - so_far

    def excess(self, plan: Plan) -> str | None:
        """How a plan passes the budget, to follow the name of its grid; None if it does not."""
        if self.max_unknowns is not None:
            over = plan.excess(self.max_unknowns / self.surplus)
            return over and (plan.excess(self.max_unknowns) or "would pass max_unknowns")
        if over := self._size(plan):
            return over
        if self._seconds(plan) + assembly(plan) <= self.share * _ALLOWED[plan.route][self.demanded]:
            return None
        return f"has {plan.unknowns:,} unknowns, and would take too long"

    def _size(self, plan: Plan) -> str | None:
        if plan.route != "forward":
            return plan.excess(None)
        at_one_time = replace(plan, time=None)
        most = (_ON_MESH if isinstance(plan.space, FiniteElement) else _ON_BOX)[plan.form.domain.dimension]
        if at_one_time.unknowns > most or (self.marches and plan.unknowns > STORED):
            return "is too large"
        return (at_one_time if self.marches else plan).excess(None)

    def _seconds(self, plan: Plan) -> float:
        if plan.route != "forward":
            return work(plan, self.steps) * self.surplus**2
        return self.spent + self.pace * plan.space.size(plan.form.domain) ** 1.5

    def fits(self, plan: Plan) -> bool:
        return self.excess(plan) is None

    def enough(self, plan: Plan) -> int:
        """A round `max_unknowns` that allows the plan."""
        unknowns = self.surplus * plan.unknowns * (_MORE_STEPS if self.marches else 1)
        unit = 10 ** math.floor(math.log10(unknowns))
        return unit * math.ceil(unknowns / unit)

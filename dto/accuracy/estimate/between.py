"""The estimator of how far a solution violates its constraints between the nodes at which they were imposed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sympy import Basic

from dto.accuracy.estimate.evidence import Evidence, Marks
from dto.accuracy.estimate.lagrangian import Amounts
from dto.accuracy.estimate.probe import Probe
from dto.calculus.optimality import Optimality
from dto.discrete.system import Point
from dto.discrete.violations import BETWEEN_NODES, excess, span, violations
from dto.problem.symbols import TIME
from dto.results.solution import Solution

_AIM = 0.7 * BETWEEN_NODES  # a probe's own points miss the very worst place
_NOTICEABLE = BETWEEN_NODES / 50  # a violation from which it may be what the other errors come from
_MARK = 8.0  # what the elements in which a constraint fails are refined for
_SERIOUS = 1e-2, 0.1  # a smaller violation is worth this share of the budget


def shares_of_range(conditions: Optimality, point: Point) -> dict[str, Amounts]:
    """By name, for the constraints that hold at many points or times: their excess, as a share of their range."""
    return {
        each.multiplier.name: Amounts.of(point.system.layout, each.multiplier, np.abs(excess(point, each)) / size)
        for each in conditions.constraints
        if point[each.multiplier.key].size > 1 and (size := span(point, each))
    }


class Violations:
    """`violated` has a clause for each constraint that fails, by its name."""

    patience = 3

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self.violated: dict[str, str] = {}
        self._worst: dict[Probe, float] = {}
        for probe in evidence.probes:
            shares = {name: float(each.values.max()) for name, each in self._shares(probe.replayed).items()}
            self._worst[probe] = max(shares.values(), default=0.0)
            for name in (name for name, share in shares.items() if share > BETWEEN_NODES):
                self.violated[name] = str(violations(probe.replayed)[name])
        mendable = [worst for probe, worst in self._worst.items() if any(map(evidence.aims.free, probe.directions))]
        self.excess = max(mendable, default=0.0) / _AIM
        self.worth = 1.0 if self.excess * _AIM > _SERIOUS[0] else _SERIOUS[1]

    def _shares(self, point: Point) -> dict[str, Amounts]:
        return shares_of_range(self._evidence.carrier.conditions, point)

    def marks(self, ambition: float) -> Marks:
        """The elements with a large violation. Less ambition leaves only those with the largest."""
        marks: dict[Basic, np.ndarray] = {}
        for probe, worst in self._worst.items():
            level = worst * (_AIM / 2 / worst) ** ambition if worst > _AIM else np.inf
            for x in (x for x in probe.directions if worst > _AIM and self._evidence.aims.free(x)):
                point = probe.replayed_along(x)
                failing = (replace(each, values=each.values > level) for each in self._shares(point).values())
                marks[x] = _MARK * (probe.summed(failing, x, point) > 0)
        return marks

    def contacts(self, x: Basic) -> tuple[float, ...]:
        """Where a state on an interval passes its bound between two nodes. An edge there is a node, with close others.

        A higher degree would only move the nodes, and bring one near by chance.
        """
        found = []
        for probe in self._worst if x != TIME and self._evidence.plan.form.domain.dimension == 1 else ():
            for amounts in self._shares(probe.replayed).values() if x in probe.directions else ():
                worst = amounts.values.max(axis=0)
                if len(worst) > 2 and worst.max() > _NOTICEABLE and 0 < worst.argmax() < len(worst) - 1:
                    points = amounts.quadrature.points[:, 0]
                    around = slice(worst.argmax() - 1, worst.argmax() + 2)
                    found.append(float(np.average(points[around], weights=worst[around])))
        return tuple(found)

    def figures(self) -> dict[str, float]:
        return {}

    def doubts(self) -> list[str]:
        return [f"between the nodes, {clause}" for clause in self.violated.values()]

    def attached(self, solution: Solution) -> Solution:
        return replace(solution, violations=self.violated)

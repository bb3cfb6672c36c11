"""A solution's estimated errors, relative to what a user reads, and the refinement that they call for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from sympy import Basic

from dto.accuracy.estimate.between import VIOLATED, violations
from dto.accuracy.estimate.carrier import Carrier
from dto.accuracy.estimate.fits import FitAccuracy
from dto.accuracy.estimate.probe import Part, Probe, Solve
from dto.accuracy.estimate.switching import switch_cuts
from dto.accuracy.refinement import MESH, Need, threshold
from dto.calculus.optimality import optimality
from dto.discrete.violations import violations as worst_violations
from dto.indirect.method import unregularized
from dto.planning.directions import in_weak_form
from dto.planning.limits import Plan
from dto.planning.starting import Free
from dto.problem.symbols import TIME
from dto.results.solution import Solution

_SAFETY = 2.0  # the finer grid has an error of its own, which is taken to be at most half the solution's
VANISHED = 1e-7  # of the cost at the start: an optimum below this is a perfect fit, and has no relative error
_NET, _GROSS = 1.5, 0.7  # as `_SAFETY`, for the whole change and for its elements' sizes, which may cancel by chance
_CLEAR = 10  # terms this many times below the aim need not be taken apart by element
_CANCELLING = 10  # times the whole change: as much as doubtful elements are believed to cancel
_VIOLATION_EXCESS = 8.0  # what the elements in which a constraint fails are refined for


class Estimate:
    """`error` is that of the cost, or of the controls after a perfect fit. The `aim` only saves work."""

    def __init__(self, plan: Plan, solution: Solution, aim: float, tick: Callable[[], None], solve: Solve) -> None:
        self.plan = plan
        self.carrier = carrier = Carrier(optimality(plan.layout().form), plan, solution)
        self.probes = [
            Probe(carrier, directions, aim, tick, lambda finer: solve(replace(finer, route=plan.route)))
            for directions in carrier.groups
        ]
        usual = max((probe.task.scales.cost for probe in self.probes), default=1.0)
        self.size = max(abs(solution.cost), VANISHED**2 * usual)
        self.defect = abs(carrier.cost - solution.cost) / self.size
        """What collocation adds to the error of the weak form."""
        self.change = sum(abs(probe.change) for probe in self.probes) / self.size
        gross = sum(probe.gross for probe in self.probes) / self.size
        if gross > aim / _CLEAR:
            # The elements' sizes rest on an expansion. It fails where no step could be trusted, and just before a
            # free end, where the controls no longer matter and so leap from bound to bound.
            doubtful = plan.form.stretch is not None or any(probe.solved for probe in self.probes)
            most = _CANCELLING * self.change if doubtful else math.inf
            gross = min(sum(float(part.changes.sum()) for part in self.parts.values()) / self.size, most)
        self.error = _NET * self.change + _GROSS * gross + _SAFETY * self.defect
        changes = [each for probe in self.probes for each in probe.control_changes().items()]
        self.settings = {name: _SAFETY * change for name, (change, fixed) in changes if fixed}
        """The relative errors of the controls whose values a user reads off: constant and piecewise constant ones."""
        perfect = abs(solution.cost) < VANISHED * usual
        self.fit = FitAccuracy.of(plan.form, solution, self.probes, _SAFETY, perfect)
        self.settings = {name: each for name, each in self.settings.items() if name not in self.fit.undetermined}
        if perfect:
            self.error = min(self.error, _SAFETY * max((change for _, (change, _) in changes), default=0.0))
        if not math.isfinite(self.error):
            self.error = math.inf

    @cached_property
    def parts(self) -> dict[Basic, Part]:
        return {x: part for probe in self.probes for x, part in probe.parts().items()}

    @cached_property
    def violated(self) -> dict[str, str]:
        """By name, a clause for each constraint that fails between the nodes."""
        return {
            name: str(worst_violations(probe.point)[name])
            for probe in self.probes
            for name, amounts in violations(self.carrier.conditions, probe.point).items()
            if amounts.values.max() > VIOLATED
        }

    @cached_property
    def switches(self) -> list[float]:
        return switch_cuts(self.carrier.base) if unregularized(self.carrier.plan.form) else []

    @property
    def is_convex(self) -> bool:
        """Whether that is evident: then no start can lead to another minimum."""
        return all(probe.task.is_linear(tuple(probe.point.values)) for probe in self.probes)

    def shares(self) -> dict[Basic, float]:
        """Of each direction in the error."""
        sums = {x: float(part.changes.sum()) for x, part in self.parts.items()}
        return {x: each / (sum(sums.values()) or 1.0) for x, each in sums.items()}

    def error_along(self, free: Free) -> float:
        """That of some directions. Collocation's defect counts if it may be theirs."""
        share = sum(each for x, each in self.shares().items() if free(x))
        theirs = in_weak_form(self.plan, free.space, free.time) != self.plan
        return share * max(self.error - _SAFETY * self.defect, 0) + theirs * _SAFETY * self.defect

    def by_direction(self) -> dict[str, float]:
        """For the table of grids, where the error has been taken apart."""
        if "parts" not in vars(self) or self.plan.time is None:
            return {}
        in_time = self.shares()[TIME]
        return {"space_error": (1 - in_time) * self.error, "time_error": in_time * self.error}

    def doubts(self, alarm: float) -> list[str]:
        """A clause for each result that may be off by more than the alarm, and for each violated constraint."""
        found = [
            f"the control {name} may be off by {percent(each)}" for name, each in self.settings.items() if each > alarm
        ]
        if self.error > alarm:
            found.insert(0, f"its cost may be off by {percent(self.error)}, most of which arises {self.where()}")
        return [*found, *self.fit.doubts(), *(f"between the nodes, {clause}" for clause in self.violated.values())]

    def needs(self, free: Free, reduction: float) -> dict[Basic, Need]:
        """To divide the error of the free directions by `reduction`, with equal errors in all refined elements."""
        errors = {x: part.changes + np.finfo(float).tiny for x, part in self.parts.items() if free(x)}
        every = np.concatenate(list(errors.values()))
        level = threshold(every, every.sum() / max(reduction, 1))
        if MESH in errors and TIME in errors:  # a cell is no match for an element in time, so each takes its half
            allowed = threshold(np.array([each.sum() for each in errors.values()]), every.sum() / max(reduction, 1))
            levels = {x: threshold(each, allowed) for x, each in errors.items()}
        else:
            levels = dict.fromkeys(errors, level)
        needs = {}
        for x, each in errors.items():
            excess = each / levels[x] if reduction > 1 else np.zeros(len(each))
            if self.violated:
                excess = np.maximum(excess, _VIOLATION_EXCESS * self.parts[x].violations)
            needs[x] = Need(np.maximum(each, excess * levels[x]), excess, self.parts[x].shapes)
        return needs

    def where(self) -> str:
        """The worst element of the direction with the largest share."""
        x = max(shares := self.shares(), key=shares.__getitem__)
        worst = int(self.parts[x].changes.argmax())
        if x != MESH:
            low, high = self.carrier.partitions[x].edges[worst : worst + 2]
            if x == TIME and (stretch := self.plan.form.stretch):
                low, high = stretch.times(np.array([low, high]), self.carrier.solution[stretch.control.name])
            return f"in {'time' if x == TIME else 'space'}, between {x} = {low:.4g} and {high:.4g}"
        grid = self.carrier.mesh_grid
        return f"in space, near x = ({', '.join(f'{each:.4g}' for each in grid.points[grid.dofs[worst]].mean(axis=0))})"


def percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.995 else "100 % or more"

"""Whether any control meets the constraints, found by minimizing their violation alone.

A search that ends short of zero proves nothing by itself. Where the equations and the violated constraints are
linear, the violation is convex, so its tangent plane at the best point bounds it from below. Only that is a proof.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy
import sympy

from dto.calculus.optimality import optimality
from dto.calculus.terms import Place, Term
from dto.diagnosis.search import MET, Finding, Search, reached
from dto.discrete.system import Point
from dto.discrete.values import fields
from dto.discrete.violations import Violation, excess, violations
from dto.errors import ConvergenceError
from dto.indirect.task import Task
from dto.linalg.maps import Array
from dto.linalg.packing import Packing
from dto.monitor import Status
from dto.results.solution import Solution, Value

_EVALUATIONS = 150  # of the violation, from each start
# A proof needs a slope near zero, so the search goes on while it gains anything, and remembers many steps.
_OPTIONS = {"maxfun": _EVALUATIONS, "ftol": 0, "gtol": 0, "maxcor": 30}
_REACH = 1e4  # in typical sizes: how far a proof covers a control that has no bound
_FAR = 1e-2  # a relative violation that is worth a suspicion even where the search has not settled
_FINER = 1.5  # the refinement on which a violation must persist


@dataclass(frozen=True)
class _Closest:
    """The least violation found. `violated` is in order of relative size, and empty at a feasible point."""

    size: float  # the relative root mean square
    violated: list[Violation]
    proven: bool = False
    suspicious: bool = False


def feasibility(search: Search, last: Solution) -> Finding | None:
    """Confirm, suspect or refute that the problem is infeasible."""
    plan, form = search.plan, search.plan.form
    if not form.is_constrained:
        return None
    closest = _Violation(search).least(last)
    if not closest.violated and last.status == Status.INFEASIBLE:
        return Finding(
            Status.FAILED,
            "It stalled where constraints are violated, although some controls meet them all. Give guess= values "
            "nearer to those, or use another method.",
        )
    if not closest.proven and not closest.suspicious:
        return None
    worst = ", and ".join(map(str, closest.violated[:3]))
    finer = replace(plan, space=plan.space.refined(_FINER), time=plan.time and plan.time.refined(_FINER))
    persists = False
    with suppress(ConvergenceError):
        if not finer.excess(None):
            again = _Violation(replace(search, plan=finer)).least(last)
            if not again.violated:
                return Finding(
                    Status.FAILED, f"On this grid {worst}, but on {finer} the constraints can be met. Use that."
                )
            persists = again.size > closest.size / _FINER
    bounded = ", ".join(dict.fromkeys(each.name for each in form.controls if each in form.bounds))
    cure = f"Relax {'them' if closest.violated[1:] else 'it'}{f', or widen the bounds of {bounded}' if bounded else ''}"
    if closest.proven:
        verdict = "is infeasible" if persists else f"is infeasible on the grid {plan}"
        return Finding(
            Status.INFEASIBLE, f"The problem {verdict}: with the controls that come closest, {worst}. {cure}."
        )
    return Finding(
        Status.INFEASIBLE,
        f"The problem seems infeasible: with the best controls that a local search found, {worst}. {cure}, or try "
        "other guess= values.",
    )


def feasible_start(search: Search, last: Solution) -> dict[str, Value] | None:
    """States and controls that meet all constraints, by name; None if the search finds none."""
    violation = _Violation(search)
    if violation.least(last).violated or violation.lowest >= MET**2:
        return None
    form, best = search.plan.form, violation.best
    end = form.end_at(best.values)
    return fields(violation.task.layout, {each: best[each.key] for each in (*form.states, *form.controls)}, end)


class _Feasible(Exception):
    """Ends the search."""


class _Violation:
    """The mean square violation as a function of the controls, in units in which a typical control has length 1.

    With the violations as the multipliers and no cost, the adjoint gives its gradient.
    """

    def __init__(self, search: Search) -> None:
        priced, form = search.task(), search.plan.form
        conditions = optimality(replace(form, cost=(Term(Place(None, None), sympy.S.Zero),)))
        self.task = task = Task(priced.layout, conditions, tick=search.tick)
        self.constraints = {each.multiplier.key: each for each in conditions.constraints}
        self.sizes = {key: priced.constraint_size(key) for key in self.constraints}
        self.shares = {key: task.weights(key) / task.weights(key).sum() for key in (*self.constraints, *task.controls)}
        self.typical = {key: priced.scales.variables[key] for key in task.controls}
        self.units = {key: self.typical[key] / np.sqrt(self.shares[key]) for key in task.controls}
        self.packing = Packing({key: unit.shape for key, unit in self.units.items()}, self.units)
        self.lower, self.upper = (
            self.packing.pack({key: task.bounds.get(key, (-np.inf, np.inf))[side] for key in self.units})
            for side in (0, 1)
        )
        self.best, self.lowest, self.highest = task.start, np.inf, 0.0

    def measure(self, vector: Array) -> tuple[float, Array]:
        """Its value and its gradient."""
        task, units, sizes = self.task, self.units, self.sizes
        point = task.forward(self.best.updated(self.packing.unpack(vector)))
        over = {key: excess(point, each) / sizes[key] for key, each in self.constraints.items()}
        total = sum(float(np.sum(self.shares[key] * over[key] ** 2)) for key in over)
        self.highest = max(self.highest, total)
        if total < self.lowest:
            self.best, self.lowest = point, total
        if total < MET**2:
            raise _Feasible
        multipliers = {key: 2 * over[key] / sizes[key] / task.weights(key).sum() for key in over}
        gradient = task.gradient(task.backward(point.updated(multipliers)))
        return total, self.packing.pack({key: gradient[key] * task.weights(key) * units[key] ** 2 for key in units})

    def least(self, last: Solution) -> _Closest:
        """From the guess, and unless that ends in a proof, from the last iterate and from either side of the guess."""
        guess, ended = self.packing.pack(self.task.start.values), self.packing.pack(reached(self.task, last).values)
        step = self.packing.pack(self.typical)
        step *= np.random.default_rng(0).uniform(0, 1, step.shape)  # no symmetry may lead back to the guess
        bounds, settled = scipy.optimize.Bounds(self.lower, self.upper), True
        for start in (guess, ended, guess + step, guess - step):
            try:
                run = scipy.optimize.minimize(
                    self.measure, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS
                )
                settled &= run.nfev < _EVALUATIONS
                if self.proven():
                    return _Closest(self.lowest**0.5, self.violated(self.best), proven=True)
            except _Feasible:
                return _Closest(0.0, [])
            except ConvergenceError:  # the state equation has no solution for some controls on the way
                self.task.tick()
                settled = False
        if np.isinf(self.lowest):
            raise ConvergenceError("no state was found")
        # Where no control had any effect, as on the trivial branch of an eigenproblem, the search has seen nothing.
        moved = self.highest > (1 + MET) * self.lowest
        suspicious = moved and (settled or self.lowest > _FAR**2)
        return _Closest(self.lowest**0.5, self.violated(self.best), suspicious=suspicious)

    def violated(self, point: Point) -> list[Violation]:
        relative = {
            each: each.amount / self.sizes[each.constraint.multiplier.key] for each in violations(point).values()
        }
        return sorted((each for each in relative if relative[each] > MET), key=lambda each: -relative[each])

    def proven(self) -> bool:
        """Whether the norm r of the violation is convex, and its tangent plane stays above zero within the bounds."""
        violated = [key for key, each in self.constraints.items() if excess(self.best, each).any()]
        task, form = self.task, self.task.form
        terms = [term for each in form.equations for term in each.all_terms]
        inner = form.reaches([*terms, *(self.constraints[key].term for key in violated)]) & task.system.defined
        if not task.is_linear((*task.states, *task.controls, *inner, *violated)):
            return False
        here = self.packing.pack(self.best.values)
        slope = self.measure(here)[1] / (2 * self.lowest)  # of log r
        room = np.abs(np.where(slope > 0, self.lower, self.upper) - here)
        bounded = np.isfinite(room)
        return bool(np.abs(slope[bounded]) @ room[bounded] + _REACH * np.linalg.norm(slope[~bounded]) < 1)

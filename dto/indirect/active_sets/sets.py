"""Which bounds hold with equality, and the rules that this gives the optimality system's rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dto.calculus.terms import jets, partial
from dto.discrete.system import Point
from dto.indirect.jacobian import Rule, Rules
from dto.indirect.task import Task
from dto.linalg.maps import Array

Sets = dict[str, Array]
"""For each bounded control and each multiplier: +1 where the upper bound is active, −1 the lower, else 0."""

_FAINT = 1e-3  # of a warm start's largest multiplier: less is left by a barrier or by interpolation
SLACK = 1e-10
"""Relative. It keeps rounding from moving a degenerate point in and out of the sets."""


def count(sets: Sets) -> int:
    return sum(int(np.count_nonzero(side)) for side in sets.values())


def changes(old: Sets, new: Sets) -> int:
    return sum(int(np.count_nonzero(new[key] != old[key])) for key in new)


def rules_of(task: Task, sets: Sets, penalty: Mapping[str, float] | None = None) -> Rules:
    """`penalty` relaxes the problem: it is γ for a constraint's γ/2·violation², and for a control's added u²/2γ."""
    rules = {}
    for key, side in sets.items():
        give = 1 / penalty[key] if penalty and key in penalty else 0.0
        if key in task.shrinkage:
            rules[key] = task.shrinkage[key].rule(side, give)
            continue
        lower, upper = task.bounds[key]
        bound = np.where(side > 0, upper, np.where(side < 0, lower, 0.0))
        if key in task.controls:
            rules[key] = Rule(side != 0, value=bound, shift=give)
        else:
            rules[key] = Rule(side == 0, offset=bound, shift=-give)
    return rules


def initial_sets(task: Task) -> Sets:
    """The equalities, and what a warm start shows to be active."""
    sets = {}
    for key, (lower, upper) in task.bounds.items():
        value = task.start[key]
        if key in task.controls:
            side = ((value >= upper) * 1 - (value <= lower)) * task.warm
        else:
            side = np.sign(value) * (np.abs(value) > _FAINT * np.abs(value).max(initial=0))
        sets[key] = _admissible(task, key, side)
    held = task.warm or not task.multipliers  # with every control held, no constraint could be met
    return sets | {key: each.sides(task.start[key], held=held) for key, each in task.shrinkage.items()}


def equality_rules(task: Task) -> Rules:
    """For a problem whose constraints are all equalities."""
    return rules_of(task, {key: _admissible(task, key, np.zeros(task.system.shape(key))) for key in task.multipliers})


def _admissible(task: Task, key: str, side: Array) -> Array:
    lower, upper = task.bounds[key]
    side = np.where(np.isinf(np.where(side > 0, upper, lower)), 0, side)
    return (np.where(lower == upper, 1, side) * movable(task, key)).astype(np.int8)


def movable(task: Task, key: str) -> Array:
    """False at the nodes where Dirichlet data settle a constraint, so that no multiplier can act on it."""
    variable = task.system.variables[key]
    used = jets(task.system.balances[key].terms[0].expr) if key in task.multipliers else frozenset()
    if variable.support is None or not used or any(j.key not in task.states or j.derivative is not None for j in used):
        return np.ones(1, dtype=bool)
    free = np.zeros(len(task.layout.grid.weights), dtype=bool)
    for jet in used:
        own = np.ones_like(free)
        for term in task.system.balances[jet.key].essential:
            if term.place.region is not None and jets(term.expr) == {jet}:
                own[task.layout.indices(term.place.region)] = False
        free |= own
    return free[task.layout.indices(variable.support)]


def compared(task: Task, point: Point, key: str) -> tuple[Array, Array, float]:
    """What a bound limits, its multiplier, and the typical size of the former."""
    if key in task.controls:
        return point[key], -point.residual(key), float(np.abs(point[key]).max()) or 1.0
    return point.residual(key), point[key], task.constraint_size(key)


def updated_sets(task: Task, point: Point, sets: Sets, rules: Rules) -> tuple[Sets, dict[str, Array]]:
    """The sets of μ = max(0, μ + c(v − upper)) + min(0, μ + c(v − lower)) for a large c, and how urgent each change is.

    A violated bound becomes active, and one whose multiplier has the wrong sign is released. With a large c no
    point jumps from one bound to the other, which is what makes the sets cycle when the regularization is small.
    """
    result, urgency = {}, {}
    for key, side in sets.items():
        if key in task.shrinkage:
            gradient = point.residual(key) + rules[key].shift * point[key]
            result[key], urgency[key] = task.shrinkage[key].updated(side, point[key], gradient, SLACK)
            continue
        (value, multiplier, size), (lower, upper) = compared(task, point, key), task.bounds[key]
        if key in task.controls:
            multiplier = multiplier - rules[key].shift * value
        excess = np.maximum(value - upper, lower - value) / size
        pull = -side * multiplier / (np.abs(side * multiplier).max(initial=0) or 1.0)
        entering = np.where(value > upper, 1, -1) * (excess > SLACK)
        result[key] = _admissible(task, key, np.where(side == 0, entering, side * (pull <= SLACK)))
        urgency[key] = np.where(result[key] != side, np.where(side == 0, excess, pull), 0.0)
    for key in sets.keys() & task.multipliers:
        _keep_tighter(task, point, key, sets, result, urgency)
    return result, urgency


def _keep_tighter(task: Task, point: Point, key: str, old: Sets, new: Sets, urgency: dict[str, Array]) -> None:
    """A mixed constraint and a bound on its one control would each fix that control. Activate only the tighter.

    If they push from opposite sides, both may be needed. Then they just do not enter in the same step.
    """
    term = task.system.balances[key].terms[0]
    own = [jet for jet in jets(term.expr) if jet.key in task.controls]
    if (
        len(own) != 1
        or (control := own[0].key) not in new.keys() - task.shrinkage.keys()
        or task.system.variables[control].place != term.place
        or new[control].shape != new[key].shape
        or own[0].derivative is not None
    ):
        return
    slope = point.evaluate(partial(term.expr, own[0]), task.system.station(term.place))
    excess, both = {}, slope != 0
    for each in (key, control):
        value, (lower, upper) = compared(task, point, each)[0], task.bounds[each]
        excess[each], both = np.maximum(value - upper, lower - value), both & (new[each] != 0) & (lower < upper)
    both &= (new[key] * np.sign(slope) == new[control]) | ((old[key] == 0) & (old[control] == 0))
    tighter = excess[key] > np.abs(slope) * excess[control]
    shared = np.maximum(urgency[key], urgency[control])
    for each, dropped in ((control, both & tighter), (key, both & ~tighter)):
        new[each] = np.where(dropped, 0, new[each]).astype(np.int8)
        urgency[each] = np.where(both, shared, urgency[each]) * (new[each] != old[each])

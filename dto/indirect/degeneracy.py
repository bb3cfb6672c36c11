"""Constraints without a slope, such as ∫y² = 1 at y = 0. Newton's method has no step from such a point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dto.discrete.system import Point
from dto.indirect.jacobian import Rules
from dto.indirect.task import Task

_FLAT = 1e-6  # of a constraint's size: its change when all unknowns move by their own sizes


def flat_constraints(task: Task, point: Point, rules: Rules) -> list[str]:
    """The multipliers of the active constraints that no small change of the states and controls affects."""
    active = [key for key in task.multipliers if key in rules and not rules[key].pinned.all()]
    if not active:
        return []
    random, sizes = np.random.default_rng(0), task.scales.variables
    direction = {key: sizes[key] * random.uniform(0, 2, point[key].shape) for key in (*task.states, *task.controls)}
    changes = point.product(direction, active)
    return [key for key in active if np.abs(changes[key]).max() < _FLAT * task.constraint_size(key)]


def released(rules: Rules, keys: list[str]) -> Rules:
    """The rules without some constraints."""
    return {**rules, **{key: replace(rules[key], pinned=np.ones_like(rules[key].pinned)) for key in keys}}

"""Bounded fields with a cost of their own, read between the nodes by the projection formula.

If the cost has the curvature α > 0 in a control u, the optimum is the projection of a smooth function onto the bounds:

    u = min(upper, max(lower, w)),    w = u + μ/α,

with μ the multiplier of the bounds. A polynomial through u rings beside the kinks at the edge of the active set. One
through w does not, and its projection has those kinks where they belong. This is the postprocessing of C. Meyer and
A. Rösch, SIAM Journal on Control and Optimization 43 (2004) 970–985.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dto.calculus.splines import is_spline
from dto.calculus.terms import Balance, Role, Timing, Variable, jets, partial
from dto.discrete.system import Point
from dto.discrete.values import fields, limits
from dto.linalg.maps import Array
from dto.results.field import Field
from dto.results.solution import Value

_AT_BOUND = 1e-4  # of a control's size: what an interior-point method leaves to a bound that hardly acts


def projected(point: Point, controls: Mapping[str, Value], end: float | None) -> dict[str, Value]:
    """The controls, each with its `overshoot` μ/α where the formula applies. The point has the multipliers μ."""
    layout, found = point.system.layout, dict(controls)
    for name, field in controls.items():
        parts = [control for control in layout.form.controls if control.name == name]
        overshoots = {part: each for part in parts if (each := _overshoot(point, part)) is not None}
        if isinstance(field, Field) and len(overshoots) == len(parts):
            found[name] = replace(field, overshoot=fields(layout, overshoots, end)[name].data)
    return found


def _overshoot(point: Point, control: Variable) -> Array | None:
    layout = point.system.layout
    form, multiplier = layout.form, replace(control, role=Role.MULTIPLIER)
    in_time = control.time_basis == Timing.STAGES and layout.time_grid.width > 2
    in_space = control.support is not None and layout.spectral
    if not (in_time or in_space) or is_spline(control) or control not in form.bounds:
        return None  # straight lines between the nodes keep the bounds by themselves
    sloped = any(jet.key == control.key and jet.derivative is not None for term in form.terms for jet in jets(term.expr))
    if sloped or multiplier.key not in point.values or any(kink.control == control for kink in form.kinks):
        return None
    values, curvature = point[control.key], np.zeros(layout.shape(control))
    for term in form.cost:
        if (second := partial(partial(term.expr, control.jet()), control.jet())) != 0:
            station = point.system.station(term.place)
            tester = layout.tester(Balance(control, ()), term)
            curvature += tester(np.broadcast_to(point.evaluate(second, station), station.shape))
    if not (curvature > 0).all():
        return None
    lower, upper = limits(point.system, control, form.bounds[control])
    pushed = point[multiplier.key] / curvature
    held = np.where(pushed > 0, upper - values, values - lower) <= _AT_BOUND * np.abs(values).max()
    return np.where(held, pushed, 0.0)

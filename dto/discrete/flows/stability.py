"""The spaces on which a flow or a transport would give garbage."""

from __future__ import annotations

from dto.calculus.form import Form
from dto.errors import UnsupportedError
from dto.grids.grid import Space
from dto.problem.parts import ConditionKind


def require_stable(form: Form, space: Space) -> None:
    """Raise if the form has a pressure, or an equation of first order, that the space cannot carry."""
    pressures = [state.name for state in form.states if state.is_pressure]
    if pressures and (stable := space.for_pressure(form.domain)) != space:
        raise UnsupportedError(
            f"{space} is unstable for the pressure {pressures[0]}, which needs a space of lower degree than its "
            f"velocity. Use {stable!r}, or leave `space` out."
        )
    if space.strong and (form.families or any(each.kind == ConditionKind.SLIP for each in form.imposed)):
        raise UnsupportedError(
            f"{space} is unstable where nothing diffuses, as collocation does not conserve. "
            f"Use {space.in_weak_form()!r}."
        )

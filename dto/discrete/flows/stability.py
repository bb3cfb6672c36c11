"""The spaces on which a flow or a transport would give garbage."""

from __future__ import annotations

from dataclasses import replace

from dto.calculus.form import Form
from dto.domains.box import Box
from dto.errors import UnsupportedError
from dto.grids.box.spaces import BoxSpace, Chebyshev, Legendre
from dto.grids.elements.space import FiniteElement
from dto.grids.grid import Space
from dto.problem.parts import ConditionKind

_ONE_POLYNOMIAL, _PER_ELEMENT = 5, 3  # the fewest points of a velocity that leave its pressure a space
_DENSE_AXIS = 32  # points: the most that are proposed for one polynomial


def require_stable(form: Form, space: Space) -> None:
    """Raise if the form has a pressure, or an equation of first order, that the space cannot carry."""
    pressures = [state.name for state in form.states if state.is_pressure]
    if pressures and (stable := _for_pressure(form, space)) != space:
        raise UnsupportedError(
            f"{space} is unstable for the pressure {pressures[0]}, which needs a space of lower degree than its "
            f"velocity. Use {stable!r}, or leave `space` out."
        )
    if isinstance(space, Chebyshev) and (
        form.families or any(each.kind == ConditionKind.SLIP for each in form.imposed)
    ):
        raise UnsupportedError(
            f"{space} is unstable where nothing diffuses, as collocation does not conserve. Use {Legendre(space.n)!r}."
        )


def _for_pressure(form: Form, space: Space) -> Space:
    """The space itself if it is stable, and else one like it that is."""
    if isinstance(space, FiniteElement):
        return replace(space, degree=2)
    if not isinstance(space, BoxSpace) or not isinstance(form.domain, Box):
        return space
    partitions = space.partitions(form.domain)
    if isinstance(space, Legendre):
        fewest = [_PER_ELEMENT if len(each.counts) > 1 else _ONE_POLYNOMIAL for each in partitions]
        if all(min(each.counts) >= least for each, least in zip(partitions, fewest, strict=True)):
            return space
        return replace(space, n=_ONE_POLYNOMIAL)
    return Legendre(max(_ONE_POLYNOMIAL, min(_DENSE_AXIS, *space.shape(form.domain))))

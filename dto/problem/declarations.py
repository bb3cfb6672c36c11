"""The checks of what users pass when they declare an unknown or a constraint."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral

import sympy
from sympy import Expr

from dto.errors import ProblemError
from dto.problem.expressions import Given, components, number, unknowns

Entries = tuple[Expr, ...] | None
"""One expression per component, if any is given."""


def data(value: Given | None, count: int, what: str) -> Entries:
    """Expressions in x and t alone."""
    if value is None:
        return None
    entries = components(value, count, what)
    if any(map(unknowns, entries)):
        raise ProblemError(f"{what} holds a state or a control, but must be data. Move it into constrain's expression.")
    if any(entry.has(sympy.nan) for entry in entries):
        raise ProblemError(f"{what} is NaN. Give a number or an expression in x and t, or leave it out.")
    return entries


def ordered_bounds(lower: Entries, upper: Entries, name: str) -> tuple[Entries, Entries]:
    """Reject numbers that cross, and drop infinite bounds. Expressions are compared on the grid."""
    for low, high in zip(lower or (), upper or (), strict=False):
        if low.is_comparable and high.is_comparable and low > high:
            raise ProblemError(
                f"The bounds of {name} cross: lower {float(low):g} is above upper {float(high):g}. Correct them."
            )
    return (
        None if lower is None or all(each == -sympy.oo for each in lower) else lower,
        None if upper is None or all(each == sympy.oo for each in upper) else upper,
    )


def checked_pieces(pieces: int | Iterable[float], name: str) -> int | tuple[float, ...]:
    """A number of equal pieces, or the times between them."""
    if isinstance(pieces, Integral) and not isinstance(pieces, bool) and int(pieces) > 0:
        return int(pieces)
    if not isinstance(pieces, Iterable) or isinstance(pieces, str):
        raise ProblemError(
            f"The pieces of {name} must be a positive whole number, or a list of the times at which it may change, "
            f"not {pieces!r}."
        )
    times = tuple(number(each, f"A time in the pieces of {name}") for each in pieces)
    if list(times) != sorted(set(times)):
        raise ProblemError(f"The times in the pieces of {name} must increase, but are {list(times)}.")
    return times

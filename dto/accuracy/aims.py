"""The accuracy that `solve` and `simulate` aim at, and the errors from which they warn."""

from numbers import Real

from dto.errors import ProblemError

DEFAULT_RTOL = 1e-3
ALARM = 1e-2
"""An estimate above this draws a warning."""

CONTROL_AIM = 2.0
"""The relative L¹ error that a control may have, in multiples of the cost's."""
CONTROL_ALARM = 2e-2

FINEST_TOL = 1e-11
"""What rounding still lets a method, or the steps of a march, meet."""
SAFETY = 2.0
"""A change on a finer grid, times this, is an error: that grid's own is taken to be at most half the solution's."""


def check_rtol(rtol: object, refine: bool) -> None:
    if rtol is None:
        return
    if isinstance(rtol, bool) or not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise ProblemError(f"rtol is the relative error allowed in the result, between 0 and 1, not {rtol!r}.")
    if not refine:
        raise ProblemError("rtol asks for refining, which refine=False forbids. Leave one of them out.")


def percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.995 else "100 % or more"

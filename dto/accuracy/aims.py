"""The accuracy that `solve` and `simulate` aim at."""

from numbers import Real

from dto.errors import ProblemError

DEFAULT_RTOL = 1e-3
ALARM = 1e-2
"""An estimate above this draws a warning."""


def check_rtol(rtol: object, refine: bool) -> None:
    if rtol is None:
        return
    if isinstance(rtol, bool) or not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise ProblemError(f"rtol is the relative error allowed in the result, between 0 and 1, not {rtol!r}.")
    if not refine:
        raise ProblemError("rtol asks for refining, which refine=False forbids. Leave one of them out.")

"""What the interior-point methods share: how far a step may go, its second-order correction, and the Hessian's shift.

The rules and their constants are IPOPT's. See its options first_hessian_perturbation, perturb_inc_fact,
perturb_dec_fact, tau_min and max_soc.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from dto.linalg.line_search import line_search
from dto.linalg.maps import Array

Direction = TypeVar("Direction")

_TO_BOUNDARY = 0.995  # the share of its way to a bound that a step may go; IPOPT takes at least 0.99
FIRST_SHIFT = 1e-4
"""Of the Hessian, relative to a typical curvature."""


def longest_step(positive: Array, change: Array) -> float:
    """The longest step, up to 1, that keeps some positive values clear of zero."""
    return _TO_BOUNDARY / max(_TO_BOUNDARY, float((-change / positive).max(initial=0.0)))


def raised_shift(shift: float, last: float) -> float:
    """The next shift to try, after one that was too small. The first is a third of the `last` one that served."""
    return 8 * shift or last / 3


def corrected_search(
    step: Direction,
    longest: Callable[[Direction], float],
    accepts: Callable[[Direction, float], bool],
    corrected: Callable[[float], Direction | None],
    trials: int,
) -> tuple[Direction, float] | None:
    """Backtrack from the `longest` step, and return the direction and the length that are accepted.

    A good step can leave curved constraints by a second-order amount. So before the first halving, the step that is
    `corrected` for that length is tried.
    """
    first = longest(step)

    def attempt(length: float) -> tuple[Direction, float] | None:
        if accepts(step, length):
            return step, length
        if length < first or (second := corrected(length)) is None:
            return None
        return (second, longest(second)) if accepts(second, longest(second)) else None

    found = line_search(attempt, first, trials)
    return found and found[0]

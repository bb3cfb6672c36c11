"""The search for a step's length."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

from dto.monitor import attempted

Trial = TypeVar("Trial")

_NARROW = 1.3  # a bracket whose ends are closer than this ratio shows that the two conditions exclude each other


def line_search(
    attempt: Callable[[float], Trial | None],
    length: float,
    trials: int,
    short: Callable[[Trial], bool] = lambda _: False,
) -> tuple[Trial, float] | None:
    """A trial and its length, by bisection. A length is too long where `attempt` fails or gives None.

    Without `short` this is Armijo's backtracking. With it, Wolfe's rule: a short trial is doubled, and kept in reserve.
    """
    low, high, best = 0.0, math.inf, None
    for _ in range(trials):
        if (trial := attempted(attempt, length)) is None:
            high = length
        else:
            low, best = length, (trial, length)
        if (trial is not None and not short(trial)) or high < _NARROW * low:
            break
        length = 2 * low if high == math.inf else (low + high) / 2
    return best

"""The ranges of a problem's coordinates, and a coefficient's values over them while the unknowns are guesses."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from sympy import Basic, Expr

from dto.calculus.terms import Jet, jets
from dto.domains.domain import Domain
from dto.linalg.maps import Array
from dto.problem.evaluate import evaluate
from dto.problem.symbols import TIME, coordinates

Interval = tuple[float, float]

_POINTS = 64  # they miss a tenth of the domain once in a thousand times


def ranges_of(domain: Domain, interval: Interval | None) -> dict[Basic, Interval]:
    """The extent of each coordinate, with time last."""
    in_space = zip(coordinates(domain.dimension), domain.extent, strict=True)
    return dict(in_space) | ({TIME: interval} if interval else {})


def at_guesses(expr: Expr, ranges: dict[Basic, Interval], guess: Callable[[Jet], Expr], least: float = 0.0) -> Array:
    """An expression at seeded random points. Derivatives count as zero, and any jet that is zero as `least`."""
    lows, highs = np.reshape(list(ranges.values()), (-1, 2)).T
    known = dict(zip(ranges, np.random.default_rng(0).uniform(lows, highs, (_POINTS, len(ranges))).T, strict=True))
    with np.errstate(all="ignore"):
        for jet in jets(expr):
            value = 0.0 if jet.derivative is not None or jets(guess(jet)) else evaluate(guess(jet), known)
            known[jet] = np.where(value == 0, least, value)
        return np.atleast_1d(evaluate(expr, known))

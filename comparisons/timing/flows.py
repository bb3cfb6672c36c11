"""Schäfer and Turek's benchmark 2D-1: its published figures, and the time and memory of simulating and controlling."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from sympy import Matrix

import dto
from comparisons.timing.trial import Figures, measure
from dto.models.engineering.fluids import CENTRE, RADIUS, force

PUBLISHED = {
    "drag": (5.57953523384, 1e-3),
    "lift": (0.010618948146, 2e-2),
    "pressure difference": (0.11752016697, 2e-3),
}
"""Each with the relative error that is allowed."""


def simulated(around: int) -> Figures:
    problem = dto.catalogue["cylinder"](around=around)
    flow = dto.simulate(problem, refine=False)
    v, (p,) = (Matrix(problem._states[name].symbols) for name in "vp")
    return {
        "drag": flow.cost,
        "lift": flow.evaluate(force(problem.x, v, p, 1)),
        "pressure difference": flow["p"](CENTRE - RADIUS, CENTRE) - flow["p"](CENTRE + RADIUS, CENTRE),
    }


def controlled(around: int) -> Figures:
    return {"cost": dto.solve(dto.catalogue["cylinder"](around=around), "newton-krylov", refine=False).cost}


def cylinder(repeats: int, quick: bool) -> Iterator[tuple[str, float, float]]:
    around = 20 if quick else 80
    plain, steered = measure([partial(simulated, around), partial(controlled, around)], repeats)
    for name, (value, limit) in PUBLISHED.items():
        yield f"{name}: relative error", abs(plain[name] / value - 1), math.nan if quick else limit
    yield "simulated: CPU-seconds", plain["cpu"], 20
    yield "controlled: cost", steered["cost"], math.nan
    yield "controlled: CPU-seconds", steered["cpu"], 120
    yield "controlled: peak MB", steered["peak MB"], 3072

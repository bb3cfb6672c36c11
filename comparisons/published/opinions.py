"""The opinion models by both routes, beside Aduamoah's costs (2022, §6.4 and tables 7.1 and 7.2)."""

from __future__ import annotations

from math import sqrt
from typing import Any

import pandas as pd

import dto
from comparisons.measure import by_both_routes

PUBLISHED_1D = {  # between walls and with β = 1, by whether u ≥ 0: ½‖ρ − ŷ‖ + ½β‖u‖, unsquared, and the seconds
    ("opinion-one-party", False): (0.4761, 34),
    ("opinion-one-party", True): (0.5141, 6467),
    ("opinion-two-parties", False): (0.3608, 27),
    ("opinion-two-parties", True): (0.4084, 5585),
}
PUBLISHED_2D = {  # by β, for a pattern of twice the mass and height
    ("opinion-form-2d", 0.1): (0.4608, 729),
    ("opinion-form-2d", 0.01): (0.1778, 641),
    ("opinion-flatten-2d", 0.1): (0.2818, 509),
    ("opinion-flatten-2d", 0.01): (0.1015, 621),
}


def unsquared(solution: dto.Solution, beta: float) -> float:
    """½‖ρ − ŷ‖ + ½β‖u‖. The first norm is what the control's share leaves of the cost."""
    u = solution["radicals"]
    points, weights = u.grid.quadrature()
    effort = u.timeline.weights @ u(*points.T, t=u.times[:, None]) ** 2 @ weights
    return (sqrt(2 * solution.cost - beta * effort) + beta * sqrt(effort)) / 2


def run(quick: bool = False) -> pd.DataFrame:
    """On each route's default grid. `unsquared` is our optimum in the measure of the published 1D costs."""
    cases: list[tuple[str, dict[str, Any], tuple[float, ...]]] = [
        *((name, {"beta": 1.0, "nonnegative": bound}, theirs) for (name, bound), theirs in PUBLISHED_1D.items()),
        *((name, {"beta": 0.1}, ()) for name in ("opinion-rivals", "opinion-spread")),
        *((name, {"beta": beta}, theirs) for (name, beta), theirs in PUBLISHED_2D.items()),
    ]
    grid = {"space": dto.Legendre(16), "time": dto.Radau(1, 5)} if quick else {}
    rows = []
    for name, arguments, theirs in cases[5:6] if quick else cases:
        method = "pdas" if arguments.get("nonnegative") else "newton-krylov"
        solution, row = by_both_routes(dto.catalogue[name](**arguments), method, **grid)
        if solution and not name.endswith("2d"):
            row["unsquared"] = unsquared(solution, arguments["beta"])
        published = dict(zip(("published", "published_seconds"), theirs, strict=False))
        rows.append({"model": name, "beta": None, "nonnegative": False} | arguments | row | published)
    return pd.DataFrame(rows)

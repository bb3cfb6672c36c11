"""The pollinating swarm by both routes, beside Aduamoah's costs (2022, tables 7.3 and 7.4).

She leaves the rate of resuming flight, the crop's density and the width of the start open, and does not bound the rate
of pausing. So her costs are those of a related problem, and no reference for ours.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

import dto
from comparisons.measure import by_both_routes

PUBLISHED = {  # the cost and the seconds, by diffusion and β
    (1.0, 1.0): (0.0140, 309),
    (1.0, 0.1): (0.0110, 429),
    (1.0, 0.01): (0.0049, 602),
    (0.5, 1.0): (0.0141, 361),
    (0.5, 0.1): (0.0112, 510),
    (0.5, 0.01): (0.0052, 709),
}


def run(quick: bool = False) -> pd.DataFrame:
    grid: dict[str, Any] = {"space": dto.Legendre(4), "time": dto.Radau(1, 3)} if quick else {}
    rows = []
    for (diffusion, beta), (cost, seconds) in list(PUBLISHED.items())[: 1 if quick else None]:
        problem = dto.catalogue["swarm"](diffusion=diffusion, beta=beta)
        _, row = by_both_routes(problem, "pdas", **grid)
        case = {"diffusion": diffusion, "beta": beta, "uncontrolled": dto.simulate(problem, **grid).cost}
        rows.append(case | row | {"published": cost, "published_seconds": seconds})
    return pd.DataFrame(rows)

"""Active-set steps and errors on `exact-bounds`, beside Aduamoah's (2022, tables 6.1 and 6.2), and on a state bound."""

from __future__ import annotations

from itertools import product
from typing import Any

import pandas as pd

import dto
from comparisons.curves import curves
from comparisons.measure import exact_errors, timed

BETAS = (1e-5, 1e-3, 1e-1)
PUBLISHED = {  # the steps and the control's error for each β
    dto.Chebyshev(20): ((5, 3.7512e-14), (4, 6.3092e-14), (4, 7.1192e-15)),
    dto.Chebyshev(30): ((6, 8.4760e-14), (5, 2.1444e-13), (3, 1.5636e-14)),
    dto.Chebyshev(50): ((6, 2.3731e-13), (5, 4.3826e-13), (3, 1.9500e-14)),
    dto.FiniteDifference(100): ((7, 1.3240e-3), (6, 5.5299e-4), (4, 1.5163e-4)),
    dto.FiniteDifference(500): ((8, 5.2230e-5), (6, 2.1768e-5), (4, 5.9689e-6)),
    dto.FiniteDifference(1000): ((8, 1.3073e-5), (6, 5.4370e-6), (4, 1.4833e-6)),
}


def control_bounds(quick: bool) -> pd.DataFrame:
    """The errors are relative, in L². IPOPT gets Legendre points in place of Chebyshev's."""
    rows = []
    for beta in (1e-3,) if quick else BETAS:
        problem = dto.catalogue["exact-bounds"](beta=beta)
        for space in list(PUBLISHED)[:: 3 if quick else 1]:
            solution, row = timed(problem, "pdas", space=space)
            weak = dto.Legendre(len(solution["y"].points)) if isinstance(space, dto.Chebyshev) else space
            direct = dto.solve(problem, dto.Ipopt(head_start=False), space=weak)
            steps, error = PUBLISHED[space][BETAS.index(beta)]
            rows.append(
                {"beta": beta, "space": str(space), "steps": row["steps"], "published_steps": steps}
                | exact_errors("exact-bounds", solution, beta, relative=True)
                | {"published_control": error, "ipopt_steps": direct.iterations}
                | {"ipopt_control": exact_errors("exact-bounds", direct, beta, relative=True)["control"]}
            )
    return pd.DataFrame(rows)


def state_bounds(quick: bool) -> pd.DataFrame:
    """Hoppe's `state-bound-square` on uniform meshes, with each treatment of the bound."""
    problem = dto.catalogue["state-bound-square"]()
    methods: dict[str, Any] = {form: dto.PDAS(state_bounds=form) for form in ("nodal", "moreau-yosida", "lavrentiev")}
    methods["ipopt"] = dto.Ipopt()
    cases = product((8,), ("nodal", "ipopt")) if quick else product((16, 32, 64), methods)
    return pd.DataFrame(
        {"cells": cells, "method": name} | timed(problem, methods[name], space=dto.FiniteElement(cells))[1]
        for cells, name in cases
    )


def run(quick: bool = False) -> dict[str, pd.DataFrame]:
    return {"control": control_bounds(quick), "state": state_bounds(quick)}


def draw(tables: dict[str, pd.DataFrame], figure: Any) -> None:
    for axes, effort in zip(figure.subplots(1, 2), ("steps", "seconds"), strict=True):
        curves(axes, tables["state"], "cells", effort, "method", "state-bound-square", log="")

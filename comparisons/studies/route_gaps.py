"""The routes under advection, state bounds and a free final time: their gap on one grid, and their time to an accuracy.

The routes solve the same equations where the discretized adjoint is the transpose of the discretized state equation.
Weak forms in space have that property, and so have Radau's schemes, of which backward Euler is the first. Collocation
in time lacks it, and so do finite differences on an advective flux. Crank–Nicolson keeps it only while the state is
free.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from sympy import pi, sin

import dto
from comparisons.curves import curves
from comparisons.measure import timed
from dto import dt, integral, laplace

GRIDS: dict[str, Callable[[int], tuple[Any, Any]]] = {
    "Legendre, Radau": lambda n: (dto.Legendre(12 * n), dto.Radau(8 * n, 2)),
    "elements, Radau": lambda n: (dto.FiniteElement(12 * n), dto.Radau(8 * n, 2)),
    "differences, Radau": lambda n: (dto.FiniteDifference(12 * n), dto.Radau(8 * n, 2)),
    "Legendre, backward Euler": lambda n: (dto.Legendre(12 * n), dto.BackwardEuler(16 * n)),
    "Legendre, Crank–Nicolson": lambda n: (dto.Legendre(12 * n), dto.CrankNicolson(16 * n)),
    "Legendre, Chebyshev": lambda n: (dto.Legendre(12 * n), dto.Chebyshev(16 * n)),
}
RTOLS = (1e-2, 1e-3, 1e-4)
_WEIGHT = 100  # of the heat that `cooling` leaves


def cooling() -> dto.Problem:
    """Cool a rod soon and cheaply. Its final time is free, and no state is bounded."""
    problem = dto.Problem(dto.Box((0, pi)), time=(0, 1))
    end = problem.final_time("T", lower=0.1, upper=5)
    y, u = problem.state("y", initial=2 * sin(problem.x[0])), problem.control("u")
    problem.equation(dt(y) - laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(end + integral(u**2) / 2 + _WEIGHT * integral(y**2, at=end) / 2)
    return problem


def cooling_optimum() -> float:
    """One mode decays, so for a given T the least cost is T + πd/(1/w + (1 − d)/2), with d = e^(−2T) and w = 100."""

    def cost(end: float) -> float:
        decay = np.exp(-2 * end)
        return end + np.pi * decay / (1 / _WEIGHT + (1 - decay) / 2)

    return float(minimize_scalar(cost, bounds=(0.1, 5), options={"xatol": 1e-9}).fun)


@dataclass(frozen=True)
class Case:
    """A problem, its indirect method, and its optimal cost from elsewhere than the grids that are compared."""

    build: Callable[[], dto.Problem]
    indirect: str
    optimum: Callable[[], float]

    @property
    def methods(self) -> dict[str, str]:
        return {"dto": "ipopt", "otd": self.indirect}


def _refined(name: str, indirect: str, method: str, rtol: float) -> Case:
    """A catalogue's model whose optimum is known from a finer solve alone."""
    return Case(dto.catalogue[name], indirect, lambda: dto.solve(dto.catalogue[name](), method, rtol=rtol).cost)


CASES = {
    "plug-flow": Case(dto.catalogue["plug-flow"], "newton-krylov", lambda: 3 / 8 * 0.1 / (0.1 + np.exp(-1))),
    "burgers": _refined("burgers", "newton-krylov", "newton-krylov", 1e-5),
    "radiating-slab": _refined("radiating-slab", "pdas", "ipopt", 1e-5),
    "cooling": Case(cooling, "pdas", cooling_optimum),
    # By finite volumes, under the largest current that the limits allow, as in tests/references.csv.
    "fast-charge": Case(dto.catalogue["fast-charge"], "pdas", lambda: 650.0602),
}


def one_grid(optima: dict[str, float], quick: bool) -> pd.DataFrame:
    """Each route's error of the cost, and the `gap` between the two, on a grid and on one of twice the `size`."""
    rows = []
    for name, optimum in optima.items():
        problem = CASES[name].build()
        for grid, size in product(list(GRIDS)[::4] if quick else GRIDS, (1,) if quick else (1, 2)):
            space, time = GRIDS[grid](size)
            with warnings.catch_warnings(action="ignore", category=dto.DtoWarning):  # the grids are coarse on purpose
                errors = {
                    route: timed(problem, method, space=space, time=time)[1]["cost"] / optimum - 1
                    for route, method in CASES[name].methods.items()
                }
            gap = abs(errors["dto"] - errors["otd"])
            rows.append({"problem": name, "grid": grid, "size": size, **errors, "gap": gap})
    return pd.DataFrame(rows)


def to_accuracy(optima: dict[str, float], quick: bool) -> pd.DataFrame:
    """Solves with `rtol` from a fresh statement, so the seconds cover deriving, estimating and every grid."""
    rows = []
    for name, rtol in product(optima, RTOLS[:1] if quick else RTOLS):
        for route, method in CASES[name].methods.items():
            solution, row = timed(CASES[name].build(), method, rtol=rtol)
            figures = {"error": abs(row["cost"] / optima[name] - 1), "unknowns": solution and solution.unknowns}
            rows.append({"problem": name, "rtol": rtol, "route": route} | row | figures)
    return pd.DataFrame(rows)


def run(quick: bool = False) -> dict[str, pd.DataFrame]:
    optima = {name: CASES[name].optimum() for name in (("cooling", "fast-charge") if quick else CASES)}
    return {"one-grid": one_grid(optima, quick), "to-accuracy": to_accuracy(optima, quick)}


def draw(tables: dict[str, pd.DataFrame], figure: Any) -> None:
    figure.set_size_inches(11, 4)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    coarse, reached = tables["one-grid"].query("size == 1"), tables["to-accuracy"].query("status == 'optimal'")
    for (name, rows), marker in zip(coarse.groupby("problem", sort=False), "osv^D", strict=False):
        left.semilogx(rows.gap.clip(lower=1e-12), rows.grid, marker, label=name, alpha=0.8)
    left.set(xlabel="gap between the routes' costs, relative")
    left.set_title("On one grid", fontsize=10)
    left.grid(True, alpha=0.3)
    left.invert_yaxis()
    seconds = reached.pivot_table("seconds", ["problem", "rtol"], "route", sort=False)
    ratios = (seconds["dto"] / seconds["otd"]).rename("CPU time, direct over indirect").reset_index()
    curves(right, ratios, "rtol", ratios.columns[-1], "problem", "To an accuracy")
    right.axhline(1, color="k", linewidth=0.8)
    right.yaxis.set_major_formatter("{x:g}")
    right.set_yticks([0.1, 0.3, 1, 3, 10])
    right.invert_xaxis()
    right.get_legend().remove()
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=9)

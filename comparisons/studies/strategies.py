"""The cost, the steps and the strategies of every model in the catalogue, by both routes and in a simulation.

A change that should alter no behaviour must leave this table as it is. Write it before and after, and compare:

    python -m comparisons strategies --out before
    python -m comparisons strategies --out after
    python -m comparisons.studies.strategies before/strategies.csv after/strategies.csv
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable

import pandas as pd

import dto
from dto.calculus.form import normal_form
from dto.choices import recorded_choices
from dto.planning.methods import default_indirect

_MOST_UNKNOWNS = {"state-bound-square": 50_000}  # its singular control would spend any budget of the indirect route
_SAME_COST = 1e-8  # relative: the tolerance of the methods


def row(name: str, job: str) -> dict[str, object]:
    """Run one job on one model with the defaults."""
    problem = dto.catalogue[name]()
    jobs: dict[str, Callable[[], dto.Solution]] = {
        "direct": lambda: dto.solve(problem),
        "indirect": lambda: dto.solve(
            problem, default_indirect(normal_form(problem)), max_unknowns=_MOST_UNKNOWNS.get(name)
        ),
        "simulate": lambda: dto.simulate(problem),
    }
    figures: dict[str, object]
    started = time.process_time()
    with recorded_choices() as choices, warnings.catch_warnings():
        warnings.simplefilter("ignore", dto.DtoWarning)
        try:
            solution = jobs[job]()
            figures = {"cost": solution.cost, "steps": solution.iterations, "unknowns": solution.unknowns}
        except dto.Error as error:
            figures = {"error": type(error).__name__}
    strategies = "; ".join(f"{choice} ×{count}" for choice, count in sorted(choices.items()))
    return {"model": name, "job": job, **figures, "seconds": time.process_time() - started, "strategies": strategies}


def run(quick: bool = False) -> pd.DataFrame:
    names = ["heat", "semilinear"] if quick else list(dto.catalogue)
    return pd.DataFrame([row(name, job) for name in names for job in ("direct", "indirect", "simulate")])


def differences(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """Return the rows in which the cost, the steps, the grid or the strategies have changed, side by side."""
    before, after = (table.set_index(["model", "job"]).drop(columns="seconds") for table in (before, after))
    is_same = (after["cost"] - before["cost"]).abs() <= _SAME_COST * before["cost"].abs()
    return before.compare(after.assign(cost=after["cost"].mask(is_same, before["cost"])), result_names=("was", "is"))


if __name__ == "__main__":
    print(differences(*map(pd.read_csv, sys.argv[1:])).to_string(na_rep=""))

"""The error that a plain solve estimates, beside the true one, by both routes.

    python -m comparisons.error_estimates [--quick] [--draws N] [MODEL | KIND]...

The problems are the references of tests/references.csv, with their models' `suggest` ignored, and random draws of
rough rods and plates. Without names it runs each model's first reference and three draws of each kind.
"""

import argparse
import csv
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

import dto
from comparisons.rough_problems import PLATES, RODS, draw
from dto.calculus.form import normal_form
from dto.cli.options import parse_value
from dto.planning.methods import default_indirect

REFERENCES = Path(__file__).parents[1] / "tests" / "references.csv"
QUICK = ("heat", "patch")


def unsuggested(model: str, parameters: str) -> dto.Problem:
    """A catalogue's model without the grids that it suggests."""
    pairs = (each.split("=") for each in parameters.split())
    problem = dto.catalogue[model](**{key: parse_value(text) for key, text in pairs})
    for route in ("dto", "otd"):
        problem.suggest(route)
    return problem


def _cases(names: Sequence[str], draws: int) -> Iterator[tuple[str, str, dto.Problem, float]]:
    with REFERENCES.open() as file:
        first = {row["model"]: row for row in reversed(list(csv.DictReader(file))) if row["rtol_dto"]}
    for name in names or [*reversed(first), *RODS, *PLATES]:
        if name in first:
            yield "catalogue", name, unsuggested(name, first[name]["parameters"]), float(first[name]["cost"])
            continue
        for each in (draw(name, seed) for seed in range(draws)):
            yield "rods" if name in RODS else "plates", name, each.problem, each.cost


def _row(problem: dto.Problem, route: str, truth: float) -> dict[str, object]:
    started = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=dto.DtoWarning) as caught:
        solution = dto.solve(problem, "ipopt" if route == "dto" else default_indirect(normal_form(problem)))
    assert solution.grids is not None and caught is not None
    return {
        "route": route,
        "estimate": solution.error_estimate,
        "true_error": abs(solution.cost / truth - 1),
        "warned": any("not resolved" in str(each.message) for each in caught),
        "grids": len(solution.grids),
        "cpu": time.process_time() - started,
        "cpu_one_grid": solution.grids["seconds"].iloc[0] / solution.seconds * (time.process_time() - started),
    }


def run(quick: bool = False, names: Sequence[str] = (), draws: int = 3) -> pd.DataFrame:
    """A row per problem and route."""
    return pd.DataFrame(
        {"set": group, "model": name, **_row(problem, route, truth)}
        for group, name, problem, truth in _cases(names or QUICK * quick, 1 if quick else draws)
        for route in ("dto", "otd")
    )


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """By set and route. The ratio counts where the error exceeds the references' own, of about 2e-5."""
    table = table.assign(ratio=(table["estimate"] / table["true_error"]).where(table["true_error"] > 2e-5))
    return table.groupby(["set", "route"]).agg(
        runs=("cpu", "size"),
        worst_error=("true_error", "max"),
        warned=("warned", "sum"),
        least_ratio=("ratio", "min"),
        median_ratio=("ratio", "median"),
        largest_ratio=("ratio", "max"),
        median_cpu=("cpu", "median"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m comparisons.error_estimates", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MODEL | KIND")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--draws", type=int, default=3)
    found = run(**vars(parser.parse_args()))
    for each in (found, summary(found)):
        print(each.to_string(float_format="{:.2g}".format))

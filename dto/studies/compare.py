"""The routes side by side."""

from __future__ import annotations

import math
import time as clock
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

from dto.calculus.form import Form, normal_form, require_optimization
from dto.errors import ConvergenceError, Interrupted, ProblemError, UnsupportedError
from dto.indirect.fixed_point import FixedPoint
from dto.iteration import Method, Progress
from dto.problem.statement import Problem
from dto.results.distance import largest_distance
from dto.results.solution import Solution
from dto.studies.defaults import choose_grid
from dto.studies.methods import as_method, default_indirect, objection
from dto.studies.solve import simulate, solve

_COLUMNS = [
    *("method", "route", "cost", "uncontrolled", "state_distance", "control_distance", "adjoint_distance"),
    *("iterations", "unknowns", "seconds", "space", "time", "converged", "status", "reason"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`table` has a row per method. Its distances are from the run named `reference`, the most accurate one."""

    problem: Problem
    table: pd.DataFrame
    solutions: Mapping[str, Solution]
    """Of the methods that succeeded, by their names in the table."""
    reference: str | None

    def __repr__(self) -> str:
        return self.table.dropna(axis="columns", how="all").to_string(index=False)

    def _repr_html_(self) -> str:
        from dto.results.markup import comparison_html

        return comparison_html(self)

    def plot(self, **options: Any) -> Any:
        """A Matplotlib figure that overlays the runs and shows their differences."""
        from dto.results.plots import plot_comparison

        return plot_comparison(self.solutions, **{"reference": self.reference, **options})

    def report(self, path: str | PathLike[str], **options: str) -> None:
        """Write one self-contained HTML page with the problem, its optimality system, the table and the figures."""
        from dto.results.report import write_report

        write_report(self, path, **options)


def compare(
    problem: Problem,
    methods: Iterable[Method | str] | Method | str | None = None,
    *,
    space: Any = None,
    time: Any = None,
    rtol: float | None = None,
    max_unknowns: int | None = None,
    progress: bool | Progress = False,
) -> Comparison:
    """Solve a problem by several methods: by default IPOPT and the indirect ones that suit it.

    A method that fails keeps its row, with the reason.
    """
    form = normal_form(problem)
    require_optimization(form)
    listed = [methods] if isinstance(methods, str | Method) else methods
    chosen = _defaults(problem, form, space, time) if listed is None else [as_method(each) for each in listed]
    if not chosen:
        raise ProblemError("`methods` is empty. Name some, or leave it out for the defaults.")
    rows, solutions = {}, {}
    for name, method in _labelled(chosen).items():
        started = clock.perf_counter()
        row: dict[str, Any] = {"method": name, "route": method.route, "converged": False}
        report = (lambda step, name=name: progress({"method": name, **step})) if callable(progress) else progress
        try:
            solutions[name] = solve(
                problem, method, space=space, time=time, rtol=rtol, max_unknowns=max_unknowns, progress=report
            )
            row |= _figures(solutions[name]) | {"cost": solutions[name].cost}
        except Interrupted:
            raise
        except (ConvergenceError, UnsupportedError) as error:
            last = getattr(error, "solution", None)
            status = "unsupported" if isinstance(error, UnsupportedError) else "failed"
            row |= _figures(last) if last else {"status": status, "seconds": clock.perf_counter() - started}
            row |= {"reason": str(error), "converged": False}
        rows[name] = row
    reference = max(solutions, key=lambda name: _accuracy(solutions[name]), default=None)
    uncontrolled: dict[Any, float] = {}
    for name, solution in solutions.items():
        grid = solution.space, solution.time
        if grid not in uncontrolled:
            uncontrolled[grid] = _uncontrolled(problem, *grid)
        rows[name] |= {"uncontrolled": uncontrolled[grid]} | _distances(solution, solutions[reference or name])
    table = pd.DataFrame(rows.values(), columns=_COLUMNS).astype({"iterations": "Int64", "unknowns": "Int64"})
    return Comparison(problem, table, solutions, reference)


def _defaults(problem: Problem, form: Form, space: Any, time: Any) -> list[Method]:
    methods = [as_method("ipopt"), default_indirect(form)]
    space, time = choose_grid(problem, form, "otd", space, time)
    # Hundreds of sweeps are quick on a small grid only.
    small = space.size(form.domain) * (time.count if time else 1) <= 5000
    sweeping = FixedPoint(anderson=40, max_iterations=2000)
    return methods + [sweeping] * (small and objection(sweeping, form, space) is None)


def _labelled(methods: list[Method]) -> dict[str, Method]:
    """By name, with a number after a name that comes again."""
    labelled: dict[str, Method] = {}
    for method in methods:
        count = sum(earlier.name == method.name for earlier in labelled.values())
        labelled[f"{method.name} ({count + 1})" if count else method.name] = method
    return labelled


def _figures(solution: Solution) -> dict[str, Any]:
    figures = {name: getattr(solution, name) for name in ("iterations", "unknowns", "seconds", "converged", "status")}
    return figures | {"space": str(solution.space), "time": solution.time and str(solution.time)}


def _accuracy(solution: Solution) -> tuple[Any, ...]:
    """A run ranks higher if it converged, has more state values, and ends with Newton's quadratic convergence."""
    values = sum(field.data.size for field in solution.states.values())
    return (
        solution.converged,
        values,
        solution.method in ("newton-krylov", "pdas", "multigrid"),
        solution.method == "ipopt",
    )


def _uncontrolled(problem: Problem, space: Any, time: Any) -> float:
    try:
        return simulate(problem, space=space, time=time).cost
    except Interrupted:
        raise
    except ConvergenceError:  # a zero coefficient, say, or a blow-up that only the control prevents
        return math.nan


def _distances(solution: Solution, reference: Solution) -> dict[str, float]:
    kinds = ("state", "control", "adjoint")
    return {
        f"{kind}_distance": largest_distance(*(getattr(s, f"{kind}s") for s in (solution, reference))) for kind in kinds
    }

"""The work of the commands that give one solution: run, show, save."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dto
from dto.cli.display import say, show_facts, show_table
from dto.cli.invocation import NOT_CONVERGED, Invocation, live, note
from dto.cli.options import check_outputs, pairs, parse_value
from dto.errors import ConvergenceError, ProblemError
from dto.fitting.analysis import has_estimates, parameters
from dto.io.files import SOLUTION_FORMATS
from dto.io.markup import facts, held_arcs
from dto.results.fit import Parameters
from dto.writing import FIGURE_FORMATS

Paths = Sequence[Path] | None
_PROMISED = ("method", "route", "cost", "converged", "iterations", "unknowns", "seconds")
_ACCURACY = ("error_estimate", "control_error", "violations")


def check_solution_outputs(problem: Any, out: Paths, plots: Paths, inputs: Sequence[str] = ()) -> None:
    check_outputs(
        (out, SOLUTION_FORMATS), (plots, (*FIGURE_FORMATS, ".gif")), inputs=[*problem.arguments.values(), *inputs]
    )
    if problem.time is None and any(path.suffix.lower() == ".gif" for path in plots or ()):
        raise ProblemError("This problem is steady, so there is nothing to animate. Write a .png instead.")


def read_controls(texts: Sequence[str] | None) -> dict[str, Any]:
    """Numbers as they are; from a file, the saved solution's control or the measured field of that name."""
    controls = {}
    for name, text in pairs(texts, "--control").items():
        controls[name] = parse_value(text)
        if isinstance(controls[name], str):
            from dto.io.files import is_solution

            if not Path(text).expanduser().is_file():
                raise ProblemError(f"--control takes a number, a tuple of numbers or a file; there is no file {text}.")
            controls[name] = dto.load(text)[name] if is_solution(text) else dto.read_field(text, name=name)
    return controls


def run(current: Invocation, method: Any, work: Callable[[Any], Any], out: Paths, plots: Paths) -> Any:
    """Show and save what `work(progress)` returns; if it fails or is interrupted, its last iterate."""
    try:
        with live(method.name) as progress:
            solution = work(progress)
    except ConvergenceError as error:
        current.result = dict.fromkeys(_PROMISED) | {"method": method.name, "route": method.route, "converged": False}
        if error.solution is not None:
            try:
                _deliver(current, error.solution, out, plots, "the last iterate to ")
            except dto.Error as second:
                note(f"error: {second}")
        current.result["reason"] = str(error)
        raise
    current.status = 0 if solution.converged else NOT_CONVERGED
    _deliver(current, solution, out, plots, "")
    return solution


def deliver_verification(current: Invocation, solution: Any) -> None:
    with live("verifying"):
        found = solution.verify()
    names = ("cost", "error", "violations", "residual", "space", "time")
    current.result["verified"] = {name: getattr(found, name) for name in names}
    if not current.as_json:
        print(f"\n{found}")


def _deliver(current: Invocation, solution: Any, out: Paths, plots: Paths, what: str) -> None:
    names = (*_PROMISED, "status", "space", "time", *_ACCURACY, "arguments", "choice")
    constants = {name: value for name, value in solution.controls.items() if not callable(value)}
    arcs = {name: table.to_dict("records") for name, table in solution.arc_tables.items()}
    current.result = {name: getattr(solution, name) for name in names} | {"constants": constants, "arcs": arcs}
    if not current.as_json:
        if solution.grids is not None and len(solution.grids) > 1:
            show_table(solution.grids.drop(columns=["iterations", "seconds"], errors="ignore"), ["space", "time"])
            print()
        show_facts(facts(solution))
        if (held := held_arcs(solution)) is not None:
            print()
            show_table(held, ["control"])
    if solution.converged and has_estimates(solution):
        _deliver_estimates(current, parameters(solution))
    for path in out or ():
        solution.save(path)
        note(f"Wrote {what}{path}")
    for path in plots or ():
        from dto.plots import save_figure

        if path.suffix.lower() == ".gif":
            solution.animate(path)
        else:
            save_figure(solution.plot(), path)
        note(f"Wrote {what}{path}")


def _deliver_estimates(current: Invocation, found: Parameters) -> None:
    table = found.table()
    current.result["estimates"] = table.to_dict("index")
    current.result["fit"] = table.attrs | {"correlation": table.attrs["correlation"].to_dict("index")}
    if not current.as_json:
        print()
        show_table(found.words(), ["name"])
        print()
        say(found.summary())


def deliver_table(current: Invocation, table: Any, keys: Sequence[str], out: Paths) -> None:
    from dto.io.frames import with_index, write_table

    table = with_index(table)
    current.result = table.to_dict("records")
    if "converged" in table and not table["converged"].eq(True).fillna(False).all():
        current.status = NOT_CONVERGED
    if not current.as_json:
        obvious = [] if "status" not in table else ["converged"] if current.status else ["converged", "status"]
        show_table(table.drop(columns=obvious, errors="ignore"), keys)
    for path in out or ():
        write_table(table, path)
        note(f"Wrote {path}")

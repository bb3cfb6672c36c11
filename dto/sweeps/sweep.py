"""One builder over a grid of parameters, methods and discretizations, into one table."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd

from dto.errors import DataError, Interrupted, ProblemError
from dto.executors import Cluster, ExecutorLost, Packed, Serial, WorkerLost, check_executor, open_executor, submit
from dto.monitor import Progress
from dto.sweeps.cases import RESULTS, Builder, Case, Row, list_cases
from dto.sweeps.journal import Journal, open_journal


def sweep(
    build: Callable[..., Any] | str,
    grid: Mapping[str, Any] | None = None,
    methods: Any = None,
    *,
    space: Any = None,
    time: Any = None,
    rtol: Any = None,
    executor: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool | Progress = False,
) -> pd.DataFrame:
    """Solve `build(**arguments)` for every combination of the values in `grid`, and return a row for each.

    `methods` (by default "ipopt"), `space`, `time` and `rtol` may be lists too. A case that fails keeps its row, with
    the reason. The cases run on `workers` local processes, one per core by default; or on `executor`, which is any
    `concurrent.futures.Executor`; or on the Dask `scheduler` at that address.

    With `out`, each row goes to that CSV file as it ends, and a later call does only the cases that the file lacks.
    Ctrl-C raises a `KeyboardInterrupt` whose `solution` is the table so far. `progress=True` counts the cases on
    standard error; a function is called with each new row instead, and with its "done" and "total".
    """
    builder = _builder(build)
    cases = list_cases(builder, {} if grid is None else grid, methods, space, time, rtol)
    if scheduler is not None and executor is not None:
        raise ProblemError("Give an executor or a scheduler, not both.")
    executor = executor if scheduler is None else scheduler
    check_executor(executor, workers)
    unused = ("rtol", "error_estimate") if rtol is None else ()
    columns = [name for name in [*cases[0].settings, *RESULTS] if name not in unused]
    with nullcontext() if out is None else open_journal(out, builder, cases, columns) as journal:
        return _tabulate(builder, cases, columns, journal, partial(open_executor, executor, workers), progress)


def _tabulate(
    builder: Builder,
    cases: list[Case],
    columns: list[str],
    journal: Journal | None,
    opening: Callable[..., AbstractContextManager[Executor]],
    progress: bool | Progress,
) -> pd.DataFrame:
    """The table of all cases: from the journal where it has them, and otherwise by solving."""
    distinct = {case.key: case for case in cases}
    rows = {key: _restored(journal, key) for key in distinct if journal is not None and key in journal.rows}

    def finish(case: Case, result: Row) -> None:
        if case.key in rows:
            return
        rows[case.key] = result
        row = _row(case, result, columns)
        if journal is not None and result["status"] != "lost":
            journal.append(case.key, row)
        if callable(progress):
            progress({**row, "done": len(rows), "total": len(distinct)})
        elif progress:
            end = "\n" if len(rows) == len(distinct) else ""
            print(f"\rsweep: {len(rows)} of {len(distinct)} cases", end=end, file=sys.stderr, flush=True)

    def table() -> pd.DataFrame:
        frame = pd.DataFrame([_row(c, rows[c.key], columns) for c in cases if c.key in rows], columns=columns)
        numbers = {name: float for name in ("cost", "error_estimate", "seconds") if name in columns}
        return frame.astype(numbers | {"iterations": "Int64", "unknowns": "Int64", "converged": bool})

    if missing := [case for key, case in distinct.items() if key not in rows]:
        try:
            with opening(tasks=len(missing)) as opened:
                _run_all(builder, missing, opened, finish)
        except (KeyboardInterrupt, ExecutorLost) as stop:
            advice = "" if journal is None else f" They are in {journal.path}: run it again to do the rest."
            count = f"after {len(rows)} of {len(distinct)} cases.{advice}"
            if isinstance(stop, ExecutorLost):
                raise ExecutorLost(f"{stop} The sweep ended {count}", table()) from None
            raise Interrupted(f"The sweep was interrupted {count}", table()) from None
    if journal is not None:
        journal.rewrite(list(distinct))
    return table()


def _builder(build: Any) -> Callable[..., Any]:
    if isinstance(build, str):
        import dto

        return dto.catalogue[build]
    if not callable(build) or hasattr(build, "component_data_objects"):
        raise ProblemError(f"sweep takes a function that returns a problem, not a {type(build).__name__}.")
    return build


def _row(case: Case, result: Row, columns: list[str]) -> Row:
    known = case.settings | result
    return {name: known.get(name) for name in columns}


def _restored(journal: Journal, key: str) -> Row:
    saved = journal.rows[key]
    try:
        return {name: read(saved[name]) for name, read in RESULTS.items() if saved.get(name)}
    except ValueError as error:
        raise DataError(f"The row {key} of {journal.path} is damaged ({error}). Delete it to run it again.") from None


def _run_all(build: Callable[..., Any], cases: list[Case], executor: Executor, finish: Callable[..., None]) -> None:
    """Call `finish` with each case and its row as they end. A case whose worker dies gets a second chance."""
    if isinstance(executor, Serial):
        for case in cases:
            finish(case, case.run(build))
        return
    running: dict[Future[Row], Case] = {}
    tasks = {case.key: Packed(partial(case.run, build)) for case in cases}
    retried: set[str] = set()

    try:
        for case in cases:
            running[submit(executor, tasks[case.key])] = case
        while running:
            wait(running, timeout=1, return_when=FIRST_COMPLETED)
            if isinstance(executor, Cluster):
                executor.check()
            for future in [future for future in running if future.done()]:
                case, error = running[future], future.exception()
                if error is None:
                    finish(case, future.result())
                elif isinstance(error, KeyboardInterrupt | BrokenExecutor | CancelledError):
                    raise error
                elif isinstance(error, WorkerLost) and case.key not in retried:
                    retried.add(case.key)
                    running[submit(executor, tasks[case.key])] = case
                else:
                    finish(case, case.failed("lost", str(error) or type(error).__name__))
                del running[future]
    except (KeyboardInterrupt, BrokenExecutor, CancelledError):
        for future, case in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                finish(case, future.result())
        raise
    finally:
        for future in running:
            future.cancel()

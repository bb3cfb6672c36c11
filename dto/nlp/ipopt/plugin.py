"""`SolverFactory("dto.ipopt")`: the bridge to IPOPT behind the interface of Pyomo's other solvers."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.tee import capture_output
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from dto.errors import Interrupted, ProblemError, warn
from dto.monitor import Monitor
from dto.nlp.ipopt.method import Ipopt
from dto.nlp.solve import ModelResult, imported_suffixes, solve_model

_OUTCOMES = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "acceptable": (SolverStatus.ok, TerminationCondition.optimal),  # as Pyomo's own "ipopt" has it
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "max_iterations": (SolverStatus.warning, TerminationCondition.maxIterations),
    "max_seconds": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
}
# These concern the files and processes of other solvers, and are accepted so that scripts run unchanged.
_IDLE = frozenset({"keepfiles", "symbolic_solver_labels", "report_timing", "warmstart", "suffixes", "solver_io"})


class IpoptSolver:
    """Solves any continuous Pyomo model. As is Pyomo's custom, failure shows in the results and does not raise."""

    name = "dto.ipopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        _refuse_unknown(keywords)
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> IpoptSolver:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        import cyipopt

        return cyipopt.IPOPT_VERSION

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | None = None,
        **keywords: Any,
    ) -> SolverResults:
        """Solve `model`. Without `load_solutions`, `model.solutions.load_from(results)` loads the result later."""
        _refuse_unknown(keywords)
        settings: dict[str, Any] = {"print_level": 5} if tee else {}
        if logfile is not None:
            settings.update(output_file=logfile, file_print_level=5)
        method = Ipopt({**settings, **self.options, **(options or {})}, max_seconds=timelimit)
        monitor = Monitor(method)
        # IPOPT writes to the process's own output, which a notebook does not show.
        with capture_output(sys.stdout, capture_fd=True) if tee else nullcontext():
            result = solve_model(model, method, monitor, load=load_solutions)
        if monitor.status == "interrupted":
            raise Interrupted(str(monitor.failure))

        results = SolverResults()
        results.problem.name = model.name
        results.problem.number_of_variables = result.unknowns
        results.problem.number_of_constraints = len(result.entries("dual"))
        solver = results.solver
        solver.name, solver.time, solver.iterations = self.name, monitor.seconds, monitor.iterations
        failed = SolverStatus.error, TerminationCondition.error
        solver.status, solver.termination_condition = _OUTCOMES.get(monitor.status, failed)
        solver.message = monitor.failure or f"IPOPT found an {monitor.status} solution."
        if monitor.status != "optimal":
            warn(solver.message)
        if not load_solutions:
            _attach(results, result, model, monitor.failure is None)
        return results


def _refuse_unknown(keywords: Mapping[str, Any]) -> None:
    if unknown := sorted(set(keywords) - _IDLE):
        raise ProblemError(f"dto.ipopt does not take {', '.join(unknown)}. Pass IPOPT's options as options={{...}}.")


def _attach(results: SolverResults, result: ModelResult, model: Any, converged: bool) -> None:
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if converged else SolutionStatus.other
    for name in ["value", *(suffix.local_name for suffix in imported_suffixes(model))]:
        table = solution.constraint if name == "dual" else solution.variable
        for member, number in result.entries(name):
            symbol = symbols.getSymbol(member, lambda component: component.name)
            table.setdefault(symbol, {})[name[0].upper() + name[1:]] = number
    results.solution.insert(solution)
    results._smap = symbols

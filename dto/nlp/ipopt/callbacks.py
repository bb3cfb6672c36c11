"""A `Program` as the callbacks that cyipopt expects, and IPOPT's outcome in this package's terms."""

from __future__ import annotations

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from typing import Any

import cyipopt
import numpy as np
from scipy import sparse

from dto.errors import ConvergenceError, ProblemError
from dto.monitor import Monitor, Status
from dto.nlp.program import NonFinite, Point, Program

_DEFAULTS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "option_file_name": ""}
_MUMPS = {
    # MUMPS's own choice fits its scaling to the first matrix. With dense spectral blocks that has been seen
    # to give wrong steps on a linear problem, and to take six times as long on others.
    "mumps_scaling": 8,
}
# Zero multipliers make the first step Gauss–Newton's. Estimated ones cost a factorization, and then several
# more to correct the indefinite Hessian that they bring. A linear cost has no curvature without them.
_GAUSS_NEWTON = {"constr_mult_init_max": 0.0}
# Stay near the last solution, but far enough from its bounds that the active set can still change.
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    "warm_start_bound_push": 1e-5,
    "warm_start_bound_frac": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_slack_bound_frac": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
}
_OUTPUT_LOCK = threading.Lock()
_SOLVED, _ACCEPTABLE, _FEASIBLE_POINT, _ITERATIONS, _BAD_OPTION, _BAD_NUMBER = 0, 1, 6, -1, -12, -13
_FAILURES = {
    2: (Status.INFEASIBLE, "the constraints seem infeasible: it ended where their violation is locally least"),
    3: (Status.FAILED, "its steps became too small. Check the model's scaling and smoothness"),
    4: (Status.UNBOUNDED, "the iterates diverge, so the cost seems unbounded. Add bounds, or a cost on the controls"),
    -2: (Status.FAILED, "it could not restore feasibility. Try a better start, or check the constraints"),
    -3: (Status.FAILED, "it could not compute a step. Check for redundant constraints"),
    -4: (Status.MAX_SECONDS, "it reached max_cpu_time"),
    -5: (Status.MAX_SECONDS, "it reached max_wall_time"),
    -10: (Status.FAILED, "there are more equality constraints than free variables"),
}


def run_ipopt(program: Program, limits: Mapping[str, Any], options: Mapping[str, Any], monitor: Monitor) -> None:
    """Solve from `program.start`. `limits` are trusted options; `options` are the user's, and override them."""
    start, settings = program.start, {**_DEFAULTS, **limits}
    callbacks = _Callbacks(program, monitor)
    code = None
    if start.multipliers is not None:
        code, message = callbacks.solve(start, {**settings, **_WARM}, options)
    elif program.cost_row[program.leaves.size :].any():
        code, message = callbacks.solve(start, {**settings, **_GAUSS_NEWTON}, options)
    # Old or zero multipliers can mislead, and must never be the cause of a failure.
    if code is None or code in (2, 3, -2, -3, _BAD_NUMBER):
        settings["max_iter"] = max(limits["max_iter"] - monitor.iterations, 0)
        code, message = callbacks.solve(Point(start.x), settings, options)
    if code == _SOLVED and not {"tol", "compl_inf_tol", "mu_target"} & set(options):
        _close_gap(program, callbacks, settings, options, monitor)

    if code == _ACCEPTABLE:
        monitor.accept()
    elif code == _BAD_OPTION:
        raise ProblemError(f"IPOPT cannot run with the options {dict(options)}. Is that linear solver installed?")
    elif code == _ITERATIONS:
        limit = options.get("max_iter", limits["max_iter"])
        raise monitor.stop(Status.MAX_ITERATIONS, f"it reached max_iterations={limit}")
    elif code not in (_SOLVED, _FEASIBLE_POINT):
        if callbacks.fault is not None and code not in (2, 4, -4, -5):
            raise callbacks.fault
        raise monitor.stop(*_FAILURES.get(code, (Status.FAILED, message)))


def _close_gap(
    program: Program, callbacks: _Callbacks, settings: Mapping[str, Any], options: Mapping[str, Any], monitor: Monitor
) -> None:
    """Go on along the central path while the barrier still shows in a cost that has turned out to be tiny."""
    mu, tol = settings["tol"] / 10, settings["tol"]
    while (wanted := program.final_mu(monitor.iterate.x, tol)) < mu / 10:
        kept = monitor.iterate
        closer = {name: "yes" if value == "yes" else 1e-20 for name, value in _WARM.items()}
        closer |= {"mu_init": mu, "compl_inf_tol": 10 * wanted, "max_iter": 50, "acceptable_iter": 0}
        if callbacks.solve(kept, {**settings, **closer}, options)[0] != _SOLVED:
            # Rounding stands in the way. Any feasible iterate that costs less is the better answer.
            rows = program.constraints(monitor.iterate.x)
            feasible = np.abs(rows - np.clip(rows, program.row_lower, program.row_upper)).max(initial=0) <= tol
            if not feasible or program.objective(monitor.iterate.x) > program.objective(kept.x):
                monitor.iterate = kept
            return
        mu = wanted


class _Layout:
    """A fixed list of a matrix's entries. SciPy's products drop exact zeros, so theirs can be shorter."""

    def __init__(self, pattern: sparse.csr_array, lower: bool = False) -> None:
        self._pattern = pattern
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        self._kept = np.flatnonzero(rows >= pattern.indices) if lower else slice(None)
        self.places = rows[self._kept], pattern.indices[self._kept]

    def entries(self, matrix: sparse.csr_array) -> np.ndarray:
        pattern = self._pattern
        if np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(matrix.indices, pattern.indices):
            return matrix.data[self._kept]
        if not self.places[0].size:
            return np.zeros(0)
        matrix.sum_duplicates()  # sorted rows are searched by bisection
        return matrix[self.places]


class _Callbacks:
    def __init__(self, program: Program, monitor: Monitor) -> None:
        self._program, self._monitor = program, monitor
        jacobian, hessian = program.patterns()
        self._jacobian, self._hessian = _Layout(jacobian), _Layout(hessian, lower=True)
        self._stop: BaseException | None = None
        self._x, self._count = program.start.x, 0
        self.fault: NonFinite | None = None
        """The last non-finite value since the last iteration."""

    def solve(self, start: Point, settings: Mapping[str, Any], options: Mapping[str, Any]) -> tuple[int, str]:
        program = self._program
        sizes = start.x.size, program.row_lower.size
        problem = cyipopt.Problem(*sizes, self, program.lower, program.upper, program.row_lower, program.row_upper)
        known = () if start.multipliers is None else (start.multipliers, start.z_lower, start.z_upper)
        self._count = 0
        try:
            with suppress(TypeError):  # an IPOPT without MUMPS
                for name, choice in _MUMPS.items():
                    problem.add_option(name, choice)
            for name, setting in settings.items():
                problem.add_option(name, setting)
            for name, setting in options.items():
                _set_option(problem, name, setting)
            with self._deferred_interrupt():
                x, info = problem.solve(start.x, *known)
        finally:
            problem.close()
        self._monitor.iterate = Point(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"])
        if self._stop is not None:
            raise self._stop
        return info["status"], info["status_msg"].decode()

    @contextmanager
    def _deferred_interrupt(self) -> Iterator[None]:
        """Hold Ctrl-C until the iteration ends: raised inside a callback, it would leave IPOPT with garbage."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_stop", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _evaluate(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except NonFinite as fault:
            self.fault = fault
            raise cyipopt.CyIpoptEvaluationError from None  # IPOPT then shortens its step

    def objective(self, x: np.ndarray) -> float:
        return self._evaluate(self._program.objective, x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._x = x  # IPOPT asks for derivatives at accepted points only
        return self._evaluate(self._program.gradient, x)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate(self._program.constraints, x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self._x = x
        return self._jacobian.entries(self._evaluate(self._program.jacobian, x))

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        return self._hessian.entries(self._evaluate(self._program.hessian, x, multipliers, factor))

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian.places

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.places

    def intermediate(self, _: int, count: int, objective: float, primal: float, dual: float, *rest: float) -> bool:
        steps, self._count, self.fault = count - self._count, count, None
        figures = {"residual": max(primal, dual), "infeasibility": primal, "mu": rest[0], "step": rest[4]}
        try:
            if steps or not self._monitor.history:
                # IPOPT counts for itself: only it knows whether its last permitted step has converged.
                cost = objective / self._program.cost_scale
                self._monitor.record(Point(self._x), steps=steps, done=True, cost=cost, **figures)
            self._monitor.check_clock()
        except (ConvergenceError, KeyboardInterrupt) as stop:
            self._stop = stop
        return self._stop is None


def _set_option(problem: Any, name: str, setting: Any) -> None:
    """IPOPT insists on each option's own type, so try every reading of `setting`."""
    readings: list[Any] = []
    if isinstance(setting, bool):
        readings = ["yes" if setting else "no"]
    elif isinstance(setting, Real):
        whole = isinstance(setting, Integral) or float(setting).is_integer()
        readings = [float(setting), int(float(setting))] if whole else [float(setting)]
    elif isinstance(setting, str | os.PathLike):
        readings = [os.fspath(setting)]
        for kind in (float, int):
            with suppress(ValueError):
                readings.append(kind(readings[0]))
    with _OUTPUT_LOCK, _silenced():
        for reading in readings:
            with suppress(TypeError, OverflowError):
                problem.add_option(name, reading)
                return
    raise ProblemError(
        f"IPOPT has no option {name!r}, or it cannot be {setting!r}. "
        "The options are listed at https://coin-or.github.io/Ipopt/OPTIONS.html."
    )


@contextmanager
def _silenced() -> Iterator[None]:
    """Discard what C code prints: IPOPT complains of a wrong type on standard output, whatever its print level."""

    def flush() -> None:
        with suppress(OSError, TypeError):  # Windows has no such handle on the C library
            ctypes.CDLL(None).fflush(None)

    flush()
    saved = os.dup(1)
    try:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        flush()
        os.dup2(saved, 1)
        os.close(saved)

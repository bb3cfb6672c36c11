"""Our side of the benchmarks: from a catalogue model's statement to its solution."""

from __future__ import annotations

import importlib
import pkgutil
import time
import warnings
from typing import Any

import numpy as np
import sympy.tensor.tensor  # noqa: F401 (SymPy imports it for its first sum)
from sympy import Abs, Min, exp

import dto
from comparisons.everyday_jobs import JOBS
from comparisons.timing.trial import Figures
from dto.calculus.form import normal_form
from dto.calculus.optimality import optimality
from dto.nlp.compiler.instance import Instance
from dto.nlp.ipopt.builds import ipopt_build

# The toolkit imports its parts when they are first needed, which would be on the clock.
for _package in ("accuracy", "direct", "indirect", "models", "nlp"):
    for _module in pkgutil.walk_packages(importlib.import_module(f"dto.{_package}").__path__, f"dto.{_package}."):
        importlib.import_module(_module.name)
for _name in ("dto.solving", "scipy.fft", "scipy.ndimage", "scipy.optimize", "scipy.spatial", "skfem"):
    importlib.import_module(_name)
ipopt_build()


def solve(
    model: str, method: str, space: str, scheme: str | None = None, *, head_start: bool = True, **parameters: Any
) -> Figures:
    """The cost, and the seconds of each phase. Deriving includes stating the problem."""
    started = time.perf_counter()
    chosen = dto.Ipopt(head_start=head_start) if method == "ipopt" else method
    solution = dto.solve(dto.catalogue[model](**parameters), chosen, space=space, time=scheme)
    stating = time.perf_counter() - started - solution.seconds
    phases = {**solution.timings, "derive": stating + solution.timings["derive"]}
    return {"cost": solution.cost, "iterations": solution.iterations, "unknowns": solution.unknowns, **phases}


def plain(name: str) -> Figures:
    """Solve a catalogue model or an everyday job with the defaults. Returns the seconds of its estimates."""
    with warnings.catch_warnings(action="ignore", category=dto.DtoWarning):
        return {"estimate": dto.solve({**dto.catalogue, **JOBS}[name]()).timings["estimate"]}


def bridge(model: str, space: str) -> Figures:
    """Build the Pyomo model, compile it, and evaluate its first and second derivatives once."""
    program = Instance(dto.build(dto.catalogue[model](), space)).program
    program.patterns()
    rows = program.jacobian(program.start.x).shape[0]
    program.hessian(program.start.x, np.ones(rows))
    return {"unknowns": program.free.size}


def derive(model: str) -> Figures:
    """The statement, its normal form and its optimality system, with any simulation that makes the model's data."""
    optimality(normal_form(dto.catalogue[model]()))
    return {}


def resolve(space: str, scheme: str) -> Figures:
    """Solve `ddft-flow-1d`, then again from a slightly different initial state, as model-predictive control does."""
    model = dto.build(dto.catalogue["ddft-flow-1d"](), space, scheme)
    cold = dto.solve(model)
    for point in range(len(model.grid.points)):
        model.rho[0, point].fix(0.98 * model.rho[0, point].value + 0.01)
    warm = dto.solve(model)
    return {"cold": sum(cold.timings.values()), "warm": sum(warm.timings.values())}


def party_target(points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The target of `opinion-one-party`, which the peer is given as data: shape (points, times)."""
    problem = dto.catalogue["opinion-one-party"]()
    apart = Abs(problem.x[0] - 0.8)
    party = 0.2 * np.sqrt(1000 / np.pi) * exp(-1000 * Min(apart, 1 - apart) ** 2)
    outcome = dto.simulate(problem, {"radicals": party}, space="legendre:110", time="chebyshev:30")
    return outcome["rho"](points[:, None], t=times)

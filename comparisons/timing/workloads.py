"""Our side of the benchmarks: from a catalogue model's statement to its solution."""

from __future__ import annotations

import importlib
import pkgutil
import time
from typing import Any

import numpy as np
import sympy.tensor.tensor  # noqa: F401 (SymPy imports it for its first sum)
from sympy import Abs, Min, exp

import dto
from comparisons.timing.trial import Figures
from dto.calculus.form import normal_form
from dto.calculus.optimality import optimality
from dto.nlp.compiler.instance import Instance

# The toolkit imports its parts when they are first needed, which would be on the clock.
for _package in ("accuracy", "direct", "indirect", "models", "nlp"):
    for _module in pkgutil.walk_packages(importlib.import_module(f"dto.{_package}").__path__, f"dto.{_package}."):
        importlib.import_module(_module.name)
importlib.import_module("dto.solving")


def solve(model: str, method: str, space: str, scheme: str | None = None, **parameters: Any) -> Figures:
    """The cost, and the seconds of each phase. Deriving includes stating the problem."""
    started = time.perf_counter()
    solution = dto.solve(dto.catalogue[model](**parameters), method, space=space, time=scheme)
    stating = time.perf_counter() - started - solution.seconds
    phases = {**solution.timings, "derive": stating + solution.timings["derive"]}
    return {"cost": solution.cost, "iterations": solution.iterations, "unknowns": solution.unknowns, **phases}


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

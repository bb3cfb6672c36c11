"""From the end of a run, on either route, to a `Solution` or an error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dto.calculus.terms import Variable
from dto.discrete.flows.shocks import check_characteristics
from dto.discrete.layout import Layout
from dto.discrete.values import fields
from dto.errors import ConvergenceError, Interrupted
from dto.linalg.maps import Array
from dto.monitor import Monitor, Status
from dto.problem.statement import Problem
from dto.results.solution import Solution

_ROLES = {"states": "state", "controls": "control", "adjoints": "adjoint", "multipliers": "multiplier"}


def presented(problem: Problem, layout: Layout, values: Mapping[Variable, Array]) -> dict[str, Any]:
    """The parts of a `Solution` that describe a problem's fields."""
    check_characteristics(layout, values)
    stretch = layout.form.stretch
    end = values[stretch.control].item() if stretch and stretch.control in values else None
    groups = {
        group: fields(layout, {variable: value for variable, value in values.items() if variable.role == role}, end)
        for group, role in _ROLES.items()
    }
    return groups | {
        "space": layout.space,
        "time": layout.scheme,
        "problem": problem,
        "arguments": dict(problem.arguments),
    }


def conclude(monitor: Monitor, cost: float, unknowns: int, **parts: Any) -> Solution:
    """The solution of a run. If the run failed, raise instead, with that solution attached."""
    solution = Solution(
        method=monitor.method.name,
        route=monitor.method.route,
        cost=float(cost),
        status=monitor.status.value,
        iterations=monitor.iterations,
        unknowns=int(unknowns),
        seconds=monitor.seconds,
        history=pd.DataFrame(monitor.history),
        **parts,
    )
    if monitor.failure is not None:
        raise (Interrupted if monitor.status is Status.INTERRUPTED else ConvergenceError)(monitor.failure, solution)
    return solution

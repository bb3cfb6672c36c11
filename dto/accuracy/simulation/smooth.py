"""One polynomial in space and time is the quickest way where it suffices. Its coefficients tell whether it does."""

from __future__ import annotations

import numpy as np
from sympy import Expr

from dto.accuracy.simulation.norm import Norm
from dto.accuracy.simulation.roughness import coefficients, tail
from dto.calculus.form import Form
from dto.calculus.terms import jets
from dto.problem.evaluate import evaluate_data
from dto.results.field import Field
from dto.results.solution import Solution


def error_in_time(form: Form, solution: Solution, norm: Norm) -> float:
    """What the series in time lack, and by how much the states miss their initial values."""
    errors = [0.0]
    for equation in form.equations:
        state = equation.variable
        field = solution.states[state.name]
        if field.timeline is None:
            continue
        values = field.data[state.component or 0] / norm.range(field)
        for members in field.timeline.members:
            errors.append(tail(coefficients(field.times[members], values[members].T)).max())
        if equation.initial:
            errors.append(np.abs(values[0] - _initial(field, equation.initial_value) / norm.range(field)).max())
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _initial(field: Field, value: Expr) -> np.ndarray:
    """A layer too fast for the polynomial shows only as a jump from here. Infinite if the value is no datum."""
    return (
        np.array(np.inf) if jets(value) else evaluate_data(value, () if field.grid is None else tuple(field.points.T))
    )

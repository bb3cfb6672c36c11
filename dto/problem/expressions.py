"""Turning what users pass into SymPy scalars and columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy
from sympy import Basic, Expr, ImmutableMatrix, MatrixBase
from sympy.core.function import AppliedUndef

from dto.errors import ProblemError
from dto.problem.symbols import column


class Coefficient(sympy.Symbol):
    """A control that varies neither in space nor in time."""


def unknowns(expr: Basic) -> set[Expr]:
    """The states and controls in an expression."""
    return expr.atoms(AppliedUndef, Coefficient)


def expression(value: Any, what: str) -> Expr | ImmutableMatrix:
    """A scalar or a column. Text is never parsed."""
    value = value._sympy_() if hasattr(value, "_sympy_") else value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, MatrixBase) and min(value.shape) != 1:
        raise ProblemError(f"{what} is a {value.rows}×{value.cols} matrix. Give a scalar or a column.")
    if isinstance(value, MatrixBase | list | tuple | np.ndarray):
        return column(scalar(entry, what) for entry in value)
    try:
        converted = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        converted = None
    if not isinstance(converted, Expr):
        raise ProblemError(
            f"{what} must be a number, a Field or a SymPy expression in problem.x and problem.t, not {value!r}."
        )
    return converted


def scalar(value: Any, what: str) -> Expr:
    converted = expression(value, what)
    if not isinstance(converted, MatrixBase):
        return converted
    if len(converted) != 1:
        raise ProblemError(f"{what} must be a scalar, but has {len(converted)} components. For a length use v.dot(v).")
    return converted[0]


def components(value: Any, count: int, what: str) -> tuple[Expr, ...]:
    """One expression per component; a scalar serves for all."""
    converted = expression(value, what)
    if not isinstance(converted, MatrixBase):
        return (converted,) * count
    if len(converted) != count:
        raise ProblemError(f"{what} has {len(converted)} components, but needs {count}.")
    return tuple(converted)


def number(value: Any, what: str) -> float:
    try:
        converted = float(value)
    except (TypeError, ValueError):
        converted = np.nan
    if np.isnan(converted) or isinstance(value, str):
        raise ProblemError(f"{what} must be a number, not {value!r}.")
    return converted

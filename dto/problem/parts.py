"""The records that a statement consists of."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from sympy import Expr
from sympy.logic.boolalg import Boolean


@dataclass(frozen=True)
class Unknown:
    """A state or a control. The tuples have one entry per component."""

    name: str
    symbols: tuple[Expr, ...]
    vector: bool
    space: bool
    time: bool
    lower: tuple[Expr, ...] | None
    upper: tuple[Expr, ...] | None
    guess: tuple[Expr, ...] | None
    on: tuple[str, ...] | None = None  # the parts of the boundary that a control acts on
    initial: tuple[Expr, ...] | None = None
    pieces: int | tuple[float, ...] | None = None
    where: Boolean | None = None


@dataclass(frozen=True)
class Equation:
    lhs: Expr
    rhs: Expr
    state: str | None


class ConditionKind(StrEnum):
    DIRICHLET = "dirichlet"
    NEUMANN = "neumann"
    FLUX = "flux"


@dataclass(frozen=True)
class Condition:
    kind: ConditionKind
    state: str  # or the label of one component of a control
    value: Expr
    parts: tuple[str, ...]


@dataclass(frozen=True)
class Restriction:
    name: str
    expr: Expr
    lower: Expr | None
    upper: Expr | None
    on: tuple[str, ...] | None
    at: float | Expr | None
    where: Boolean | None = None

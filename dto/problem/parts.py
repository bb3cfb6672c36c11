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
    rate: tuple[Expr, ...] | None = None  # the initial dt of a state


@dataclass(frozen=True)
class Equation:
    lhs: Expr
    rhs: Expr
    state: str | None
    component: int | None = None  # of an equation between columns


class ConditionKind(StrEnum):
    DIRICHLET = "dirichlet"
    NEUMANN = "neumann"
    FLUX = "flux"
    SLIP = "slip"  # of the normal component of a vector; each component has a copy


@dataclass(frozen=True)
class Condition:
    kind: ConditionKind
    state: str  # or the label of one component of a vector or a control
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

"""The SymPy objects that a statement is made of: coordinates, and sampled data."""

from __future__ import annotations

from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.core.expr import AtomicExpr


class Coordinate(Symbol):
    """A coordinate in space. Its class tells the dimension, so that `grad` needs no other argument."""

    dimension: int


class _Line(Coordinate):
    dimension = 1


class _Plane(Coordinate):
    dimension = 2


class _Volume(Coordinate):
    dimension = 3


class _Reserved(Symbol):
    """Distinct from any symbol of the same name that a user makes."""


TIME = _Reserved("t", real=True)
NORMAL = tuple(_Reserved(f"n{k}", real=True) for k in (1, 2, 3))
_COORDINATES = {
    1: (_Line("x", real=True),),
    2: tuple(_Plane(f"x{k}", real=True) for k in (1, 2)),
    3: tuple(_Volume(f"x{k}", real=True) for k in (1, 2, 3)),
}


def coordinates(dimension: int) -> tuple[Coordinate, ...]:
    return _COORDINATES[dimension]


class Source(AtomicExpr):
    """One component of a `Field`, differentiated along the listed arguments."""

    is_commutative = True
    is_number = False
    field: Any
    component: int
    derivatives: tuple[int, ...]

    def __new__(cls, field: Any, component: int = 0, derivatives: tuple[int, ...] = ()) -> Source:
        source = super().__new__(cls)
        source.field, source.component, source.derivatives = field, component, tuple(sorted(derivatives))
        return source

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.field, self.component, self.derivatives

    def _hashable_content(self) -> tuple[Any, ...]:
        return id(self.field), self.component, self.derivatives

    def _sympystr(self, printer: Any) -> str:
        index = f"_{self.component + 1}" if self.field.vector else ""
        return "".join(f"D{k + 1}_" for k in self.derivatives) + f"{self.field.name}{index}"

    def _latex(self, printer: Any) -> str:
        plain = "".join(letter if letter.isalnum() else r"\_" for letter in self._sympystr(printer))
        return rf"\mathrm{{{plain}}}"


class Data(sympy.Function):
    """`Data(source, *x, t)`: a field at some coordinates. It has those of x and t that the field has."""

    is_real = True
    is_number = False

    def fdiff(self, argindex: int = 1) -> Expr:
        source, *where = self.args
        return Data(Source(source.field, source.component, (*source.derivatives, argindex - 2)), *where)

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.args[0])}({', '.join(map(printer._print, self.args[1:]))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = f"{printer._print(self.args[0])}({', '.join(map(printer._print, self.args[1:]))})"
        return text if exp is None else f"{text}^{{{exp}}}"

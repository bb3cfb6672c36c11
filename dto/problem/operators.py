"""Derivatives, convolutions and integrals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import sympy
from sympy import Basic, Expr, ImmutableMatrix, MatrixBase
from sympy.core.expr import AtomicExpr

from dto.domains.domain import On
from dto.errors import ProblemError, UnsupportedError
from dto.problem.columns import ZeroColumnMatrix, column
from dto.problem.expressions import expression, number, scalar, unknowns
from dto.problem.symbols import TIME, Coordinate, coordinates


@dataclass(frozen=True)
class Extent:
    """What an integral runs over."""

    space: bool
    time: bool
    on: tuple[str, ...] | None = None
    point: tuple[float, ...] | None = None
    at: float | None = None


class Tag(AtomicExpr):
    """An `Extent` inside an expression."""

    is_commutative = True
    is_number = False
    extent: Extent

    def __new__(cls, extent: Extent) -> Tag:
        tag = super().__new__(cls)
        tag.extent = extent
        return tag

    def __getnewargs__(self) -> tuple[Extent]:
        return (self.extent,)

    def _hashable_content(self) -> tuple[str]:
        return (repr(self.extent),)


class _Operator(Expr):
    is_commutative = True
    is_number = False
    is_real = True

    def _eval_derivative(self, symbol: Basic) -> Expr | None:
        return None


class Divergence(_Operator):
    """The divergence of its arguments. It stays unevaluated, as they are the flux."""

    def _eval_derivative(self, symbol: Basic) -> Expr:
        return Divergence(*(each.diff(symbol) for each in self.args))

    def doit(self, **hints: Any) -> Expr:
        return _divergence([each.doit(**hints) for each in self.args])

    def _sympystr(self, printer: Any) -> str:
        return f"div({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any) -> str:
        return rf"\nabla\cdot\left({', '.join(map(printer._print, self.args))}\right)"


class Convolution(_Operator):
    """`Convolution(kernel, f, radius, norm, *x)`."""

    def _sympystr(self, printer: Any) -> str:
        return f"convolve({printer._print(self.args[0])}, {printer._print(self.args[1])})"


class Reduction(_Operator):
    """`Reduction(f, Tag(extent))`: an integral of f, or its value at a point."""

    @property
    def extent(self) -> Extent:
        return self.args[1].extent

    @property
    def free_symbols(self) -> set[Basic]:
        return {
            symbol
            for symbol in self.args[0].free_symbols
            if not (self.extent.space if isinstance(symbol, Coordinate) else symbol == TIME and self.extent.time)
        }

    def _sympystr(self, printer: Any) -> str:
        extent = self.extent
        name = "probe" if extent.point else "space_" * (not extent.time) + "time_" * (not extent.space) + "integral"
        return f"{name}({printer._print(self.args[0])})"


def _space(*expressions: Basic) -> tuple[Coordinate, ...]:
    """The coordinates that some expressions are written in; none if they hold none."""
    dimensions = {symbol.dimension for each in expressions for symbol in each.atoms(Coordinate)}
    if len(dimensions) > 1:
        raise ProblemError("An expression mixes the coordinates of problems with different dimensions.")
    return coordinates(dimensions.pop()) if dimensions else ()


def _each(function: Callable[[Expr], Expr], value: Expr | ImmutableMatrix) -> Any:
    if isinstance(value, ZeroColumnMatrix):
        return value
    return column(map(function, value)) if isinstance(value, MatrixBase) else function(value)


def _divergence(flux: list[Expr]) -> Expr:
    return sympy.Add(*(each.diff(x) for each, x in zip(flux, coordinates(len(flux)), strict=True)))


def dt(f: Any) -> Any:
    """∂f/∂t."""
    return _each(lambda each: each.diff(TIME), expression(f, "The argument of dt"))


def grad(f: Any) -> ImmutableMatrix:
    """∇f, a column in every dimension."""
    f = scalar(f, "The argument of grad")
    x = _space(f)
    uniform = [each for each in f.atoms(Convolution) if not each.has(Coordinate) and each.args[2].is_finite]
    if uniform and not x:
        raise UnsupportedError(f"{uniform[0]} holds no x, so its gradient has no dimension. Write problem.x into it.")
    f = f.xreplace({each: Convolution(*each.args, *x) for each in uniform})
    return column(f.diff(each) for each in x) if x else ZeroColumnMatrix()


def div(flux: Any) -> Expr:
    """The divergence of a column. It is evaluated at once only if it holds no state and no control."""
    flux = expression(flux, "The argument of div")
    entries = list(flux) if isinstance(flux, MatrixBase) else [flux]
    dimension = len(_space(*entries)) or len(entries)
    if len(entries) != dimension:
        raise ProblemError(f"div takes a column of {dimension} components here, not {len(entries)}.")
    return Divergence(*entries) if any(map(unknowns, entries)) else _divergence(entries)


def laplace(f: Any) -> Any:
    """div(grad(f))."""
    return _each(lambda each: div(grad(each)), expression(f, "The argument of laplace"))


def convolve(kernel: Any, f: Any, radius: float | None = None, norm: float = 2) -> Any:
    """∫ K(x − x′) f(x′) dx′ over the domain, with the kernel K written in `problem.x`.

    `radius` cuts K to a ball, or with `norm=inf` to a box. Periodic axes take the nearest image of x′. Either K or
    f may be a column.
    """
    kernel, f = expression(kernel, "The kernel"), expression(f, "The function to convolve")
    reach = math.inf if radius is None else number(radius, "radius")
    if reach <= 0:
        raise ProblemError(f"radius must be positive, not {radius}. Leave it out for the whole domain.")
    if number(norm, "norm") not in (2, math.inf):
        raise UnsupportedError(f"A kernel can be cut to a ball (norm=2) or a box (norm=inf), not norm={norm}.")
    x = _space(kernel, f)

    def one(each_kernel: Expr, each_f: Expr) -> Expr:
        varying = [*unknowns(each_kernel), TIME]
        shape, factor = each_kernel, sympy.S.One
        if each_kernel.has(*varying):
            factor, shape = sympy.factor_terms(each_kernel).as_independent(*x, as_Add=False)
        if unknowns(shape) or shape.has(TIME):
            raise UnsupportedError(
                f"The kernel {each_kernel} must be a function of x alone, apart from a factor. "
                "States, controls and t may stand in the function that it is convolved with."
            )
        return factor * Convolution(shape, each_f, sympy.Float(reach), sympy.Float(norm), *x)

    if isinstance(kernel, MatrixBase):
        return _each(lambda each: one(each, scalar(f, "What is convolved with a vector kernel")), kernel)
    return _each(lambda each: one(kernel, each), f)


def _reduce(f: Any, extent: Extent) -> Any:
    return _each(lambda each: Reduction(each, Tag(extent)), expression(f, "An integrand"))


def _names(on: On) -> tuple[str, ...] | None:
    return None if on is None else tuple(map(str, on if isinstance(on, Iterable) and not isinstance(on, str) else [on]))


def _instant(at: float | None) -> float | None:
    return None if at is None else number(at, "The time `at`")


def integral(f: Any, on: On = None, at: float | None = None) -> Any:
    """∫ f over the domain and all of time. With `on`, over that boundary instead; with `at`, at that time only."""
    return _reduce(f, Extent(space=True, time=True, on=_names(on), at=_instant(at)))


def space_integral(f: Any, on: On = None) -> Any:
    """∫ f over the domain, or over the boundary `on`, as a function of time."""
    return _reduce(f, Extent(space=True, time=False, on=_names(on)))


def time_integral(g: Any) -> Any:
    """∫ g over time alone."""
    return _reduce(g, Extent(space=False, time=True))


def probe(f: Any, *point: float, at: float | None = None) -> Any:
    """The value of f at a point, as a function of time, or at the time `at`."""
    if len(point) == 1 and isinstance(point[0], Iterable):
        point = tuple(point[0])
    if not point:
        raise ProblemError("probe needs a point, as in probe(y, 0.5) or probe(y, 0.5, 0.2, at=1).")
    place = tuple(number(each, "A probe's coordinate") for each in point)
    return _reduce(f, Extent(space=True, time=at is not None, point=place, at=_instant(at)))

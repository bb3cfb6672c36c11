"""From a kernel's formula to its convolution on a grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr

from dto.calculus import terms
from dto.errors import ProblemError
from dto.grids.grid import Grid, Kernel
from dto.linalg.maps import Array, Chain, Diagonal, LinearMap, transposed
from dto.problem.evaluate import evaluate, evaluate_data
from dto.problem.symbols import coordinates

_MOST_PRODUCTS = 16  # in a separated kernel: more would cost about as much as a dense matrix


def numerical(kernel: terms.Kernel, dimension: int) -> Kernel:
    """A kernel as the functions that a grid evaluates."""
    x = coordinates(dimension)
    products = _separated(kernel.expr, x)
    factors = products and [[_function(*pair) for pair in zip(product, x, strict=True)] for product in products]
    return Kernel(lambda s: evaluate_data(kernel.expr, s), kernel.radius, kernel.norm, factors)


def convolution(kernel: terms.Kernel, grid: Grid) -> LinearMap:
    with np.errstate(all="ignore"):
        operator = grid.convolution(numerical(kernel, grid.domain.dimension))
        finite = np.isfinite(operator(np.ones((1, len(grid.weights))))).all()
    if not finite:
        raise ProblemError(
            f"The kernel {kernel.expr} is NaN or infinite at some x − x′. Define it for negative arguments too."
        )
    return operator


def adjoint_convolution(mirrored: terms.Kernel, grid: Grid) -> LinearMap:
    """The convolution with K(−x), as the exact adjoint W⁻¹·Cᵀ·W of the grid's convolution C with K(x)."""
    mirror = {x: -x for x in coordinates(grid.domain.dimension)}
    original = convolution(replace(mirrored, expr=mirrored.expr.xreplace(mirror)), grid)
    return Chain(Diagonal(1 / grid.weights), Chain(transposed(original), Diagonal(grid.weights)))


def separates(kernel: terms.Kernel, dimension: int) -> bool:
    """Whether a box can apply the kernel axis by axis, without a matrix of all pairs of nodes."""
    ball = dimension > 1 and kernel.norm == 2 and np.isfinite(kernel.radius)
    return not ball and _separated(kernel.expr, coordinates(dimension)) is not None


def _function(expr: Expr, x: Expr) -> Callable[[Array], Array]:
    return lambda s: np.broadcast_to(evaluate(expr, {x: s}), s.shape)


def _separated(expr: Expr, x: Sequence[Expr]) -> list[list[Expr]] | None:
    """The kernel as a short sum of products with one factor per axis, if it is one."""
    if len(x) == 1:
        return [[expr]]
    summands = sympy.Add.make_args(sympy.expand(expr, log=False))
    products = []
    for summand in summands:
        product = [sympy.S.One] * len(x)
        for factor in sympy.Mul.make_args(summand):
            axes = [k for k, symbol in enumerate(x) if factor.has(symbol)]
            if len(axes) > 1:
                return None
            product[axes[0] if axes else 0] *= factor
        products.append(product)
    return products if len(products) <= _MOST_PRODUCTS else None

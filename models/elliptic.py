"""Steady problems with a distributed control: semilinear, and with a bound on the control."""

import warnings

import sympy
from sympy import Piecewise, exp

import dto
from dto import integral, laplace

UNIT_SQUARE = ((0, 1), (0, 1))


def semilinear(gamma: float = 1.0, nu: float = 0.01) -> dto.Problem:
    """Hold the solution of −Δy + γ·exp(y) = u near 1 (Artioli 2024)."""
    problem = dto.Problem(dto.Box((-1, 1), (-1, 1)))
    y, u = problem.state("y"), problem.control("u")
    problem.equation(-laplace(y) + gamma * exp(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - 1) ** 2 + nu * u**2) / 2)
    problem.suggest("dto", space=dto.FiniteElement(16, degree=2, cells="quadrilateral"))
    problem.suggest("otd", space=dto.FiniteElement(32, degree=2, cells="quadrilateral"))
    return problem


def poisson_lobes(alpha: float = 0.01, upper: float | None = 1.0) -> dto.Problem:
    """Track two lobes of opposite sign with a control that is bounded above (Hoppe 2010)."""
    problem = dto.Problem(dto.Box(*UNIT_SQUARE))
    x = problem.x
    side = Piecewise((x[0], x[0] <= 0.5), (x[0] - 1, True))
    target = 200 * side * (x[0] - 0.5) ** 2 * x[1] * (1 - x[1])

    y, u = problem.state("y"), problem.control("u", upper=upper)
    problem.equation(-laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - target) ** 2 + alpha * u**2) / 2)
    for route in ("dto", "otd"):
        problem.suggest(route, space=dto.FiniteElement(32))
    return problem


def degenerate_optimum(x: sympy.Matrix) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr]:
    """The bound of `poisson_degenerate`, its optimal control, and the bound's multiplier."""
    in_disc, in_strip = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 <= 0.15**2, x[0] >= 0.75
    bound = Piecewise(((x[0] - 0.5) ** 8, in_disc), ((x[0] - 0.5) ** 2, True))
    control = bound * Piecewise((1, in_disc), (1, in_strip), (-1.01, True))
    return bound, control, Piecewise((2.25e-4 * (x[0] - 0.75), in_strip), (0, True))


def poisson_degenerate() -> dto.Problem:
    """A control bound that is active on a disc where its multiplier vanishes (Hoppe 2010).

    Judge a solution by its control, as the cost is tiny.
    """
    alpha = 0.1
    # The optimum's adjoint is Δ⁻²u*: two Dirichlet problems, solved as a forward problem of their own.
    chain = dto.Problem(dto.Box(*UNIT_SQUARE))
    bound, optimum, multiplier = degenerate_optimum(chain.x)
    state, adjoint = chain.state("y"), chain.state("q")
    for field, source in ((state, optimum), (adjoint, state)):
        chain.equation(-laplace(field), source, state=field)
        chain.dirichlet(field, 0)
    with warnings.catch_warnings(action="ignore", category=dto.DtoWarning):  # of jumps, which two inversions smooth
        q = dto.simulate(chain, {}, space=dto.FiniteElement(16, degree=2, cells="quadrilateral"))["q"]

    problem = dto.Problem(chain.domain)
    y, u = problem.state("y"), problem.control("u", upper=bound)
    problem.equation(-laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral(y**2 + alpha * (u - optimum - (q + multiplier) / alpha) ** 2) / 2)
    for route in ("dto", "otd"):
        problem.suggest(route, space=dto.FiniteElement(64))
    return problem

"""Steady problems with a bound on the state, whose optima are known (Hoppe 2010)."""

import sympy
from sympy import Piecewise, Rational, log, pi, sqrt

import dto
from dto import integral, laplace


def state_bound_square(epsilon: float = 0.0) -> dto.Problem:
    """Keep y ≤ 0, or εu + y ≤ 0, with a control that is singular at the centre."""
    alpha = 0.1
    problem = dto.Problem(dto.Box((-2, 2), (-2, 2)))
    r = sympy.Symbol("r", positive=True)
    s = r - Rational(1, 4)
    cusp, adjoint = -(r ** Rational(4, 3)), r**2 * (r - Rational(3, 4)) ** 2

    def radial_laplace(f: sympy.Expr) -> sympy.Expr:
        return f.diff(r, 2) + f.diff(r) / r

    # The optimal state on the inner disc and on the ring around it. Further out it rests on its bound.
    rings = [(cusp, r <= 0.25), (cusp * (1 - 80 * s**3 + 240 * s**4 - 192 * s**5), r < 0.75)]
    target = Piecewise(*((f + radial_laplace(adjoint), where) for f, where in rings), (0.1, True))
    shift = Piecewise(*((adjoint / alpha - radial_laplace(f), where) for f, where in rings), (0, True))
    target, shift = (each.subs(r, sqrt(problem.x.dot(problem.x))) for each in (target, shift))

    y, u = problem.state("y", upper=None if epsilon else 0), problem.control("u")
    if epsilon:
        problem.constrain(epsilon * u + y, upper=0, name="bound")
    problem.equation(-laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - target) ** 2 + alpha * (u - shift) ** 2) / 2)
    for route in ("dto", "otd"):
        problem.suggest(route, space=dto.FiniteElement(64))
    return problem


def state_bound_disc() -> dto.Problem:
    """A bound that the state touches in one point, so that its multiplier is a unit mass there.

    The optimum is y = u = 4, so a picture of those shows the grid's error alone.
    """
    problem = dto.Problem(dto.Disc(1))
    r = sqrt(problem.x.dot(problem.x))
    adjoint = r**2 / (4 * pi) - log(r) / (2 * pi)

    y, u = problem.state("y", upper=4 + r), problem.control("u")
    problem.equation(-laplace(y) + y, u)
    problem.neumann(y, 0)
    problem.minimize(integral((y - 4 - 1 / pi + adjoint) ** 2 + (u - 4 - adjoint) ** 2) / 2)
    for route in ("dto", "otd"):
        problem.suggest(route, space=dto.FiniteElement(48))
    return problem

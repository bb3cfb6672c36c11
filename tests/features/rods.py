"""Small problems on an interval, to be spoilt in one way or another."""

from sympy import pi, sin

import dto
from dto import dt, integral, laplace

BOX = {"lower": -1, "upper": 1}


def rod(*, steady=False, state=None, control=None, condition="dirichlet", source=None, cost=None, dimension=1):
    """y_t − Δy = source(y, u, x), with the cost ∫ cost(y, u, x). Returns the problem, y, u and x."""
    problem = dto.Problem(dto.Box(*[(0, 1)] * dimension), time=None if steady else (0, 1))
    x = problem.x[0]
    y = problem.state("y", **({} if steady else {"initial": 0}) | (state or {}))
    u = problem.control("u", **(control or {}))
    problem.equation((0 if steady else dt(y)) - laplace(y), source(y, u, x) if source else u)
    getattr(problem, condition)(y, 0)
    problem.minimize(integral(cost(y, u, x) if cost else (y - sin(pi * x)) ** 2 + 1e-3 * u**2))
    return problem, y, u, x


def coarse(problem, method, **options):
    return dto.solve(problem, method, space=dto.Legendre(9), time=problem.time and dto.Radau(1, 3), **options)

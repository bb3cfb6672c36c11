"""Transport and waves, controlled from the boundary. Their characteristics give both optima in closed form."""

from sympy import Piecewise, pi, sin

import dto
from dto import dt, integral, laplace, probe, time_integral


def plug_flow(decay: float = 0.5, beta: float = 0.1) -> dto.Problem:
    """Feed a tubular reactor so that its outlet follows a pulse. J = 3/8 · β/(β + exp(−2·decay))."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 3))
    c, feed, t = problem.state("c", initial=0), problem.control("feed", on="left"), problem.t
    demand = Piecewise((sin(pi * (t - 1) / 2) ** 2, t > 1), (0, True))

    problem.equation(dt(c) + c.diff(problem.x[0]), -decay * c)
    problem.dirichlet(c, feed, on="left")
    problem.minimize(time_integral((probe(c, 1) - demand) ** 2 + beta * feed**2) / 2)
    return problem


def string(beta: float = 0.1) -> dto.Problem:
    """Bring a plucked string to rest by a force on its free end, in one echo's time. J = π²/16 · β/(2 + β)."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 2))
    x = problem.x[0]
    y, force = problem.state("y", initial=sin(pi * x / 2), rate=0), problem.control("force", on="right")

    problem.equation(dt(dt(y)), laplace(y))
    problem.dirichlet(y, 0, on="left")
    problem.neumann(y, force, on="right")
    problem.minimize(integral(dt(y) ** 2 + y.diff(x) ** 2, at=2) / 2 + beta * time_integral(force**2) / 2)
    return problem

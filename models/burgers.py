"""Viscous Burgers, controlled through its boundary values."""

from sympy import pi, sin

import dto
from dto import div, dt, integral, laplace, time_integral


def burgers(nu: float = 0.05, beta: float = 1e-2) -> dto.Problem:
    """Turn a steepening wave into a uniform flow by the velocities at both ends."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    y = problem.state("y", initial=sin(2 * pi * problem.x[0]))
    u, v = problem.control("u", on="left"), problem.control("v", on="right")

    problem.equation(dt(y) + div(y**2 / 2), nu * laplace(y))
    problem.dirichlet(y, u, on="left")
    problem.dirichlet(y, v, on="right")
    problem.minimize((integral((y - 0.3) ** 2) + beta * time_integral(u**2 + v**2)) / 2)
    return problem

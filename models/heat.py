"""The heat equation, controlled inside or through one end."""

from sympy import pi, sin

import dto
from dto import dt, integral, laplace, probe, time_integral


def heat(boundary: str = "dirichlet", beta: float = 1e-3) -> dto.Problem:
    """Track a growing temperature profile with a distributed source."""
    if boundary not in ("dirichlet", "neumann"):
        raise dto.ProblemError(f'boundary must be "dirichlet" or "neumann", not {boundary!r}.')
    problem = dto.Problem(dto.Box((-1, 1)), time=(0, 1))
    x, t = problem.x[0], problem.t
    y = problem.state("y", initial=0)
    u = problem.control("u")

    problem.equation(dt(y) - laplace(y), u)
    (problem.dirichlet if boundary == "dirichlet" else problem.neumann)(y, 0)
    problem.minimize(integral((y - t * (1 + x) * (1 - x**2)) ** 2 + beta * u**2) / 2)
    return problem


def heat_bar(beta: float = 1e-2, mean: float | None = None) -> dto.Problem:
    """Heat one end of a bar so that the other follows a schedule (Matharu and Protas 2018).

    `mean` prescribes ∫φ dt. With β = 0 the problem is ill-posed, which is what Sobolev gradients are for.
    """
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    u = problem.state("u", initial=0)
    phi = problem.control("phi", on="left", varies="time")

    problem.equation(dt(u) - laplace(u), 0)
    problem.neumann(u, -phi, on="left")  # u_x = φ, and the outward normal points along −x
    problem.neumann(u, 0, on="right")
    if mean is not None:
        problem.constrain(time_integral(phi), equals=mean, name="mean")
    problem.minimize(time_integral((probe(u, 1) - sin(pi * problem.t) ** 2) ** 2 + beta * phi**2) / 2)
    return problem

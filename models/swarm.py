"""A swarm of robots that pollinates a field (Aduamoah 2022, §7.3).

On (0, 1)² and until t = 1, robots fly (ρ₁), pause to hover (ρ₂) at the rate P = Σ kⱼLⱼ, and pollinate (ρ₃) as they do:

    ρ₁_t + div(ρ₁v − D∇ρ₁) = −Pρ₁ + rρ₂,    ρ₂_t = Pρ₁ − rρ₂,    ρ₃_t = Pρ₁

The velocity v and the rates kⱼ ≥ 0 depend on time alone. The crops' densities Lⱼ are Bernstein polynomials in x₁.

The source gives neither those, nor r, nor the width of the start.
"""

import math
from typing import Any

from sympy import exp

import dto
from dto import div, dt, grad, integral, time_integral

_WIDTH = math.sqrt(0.08)


def _patch(x: Any, *centre: float) -> Any:
    return exp(-sum((each - a) ** 2 for each, a in zip(x, centre, strict=True)) / _WIDTH**2)


def _mass(*centre: float) -> float:
    return math.prod(
        _WIDTH * math.sqrt(math.pi) / 2 * (math.erf(a / _WIDTH) + math.erf((1 - a) / _WIDTH)) for a in centre
    )


def swarm(diffusion: float = 1.0, beta: float = 0.1, resume: float = 1.0, crops: int = 1) -> dto.Problem:
    """Steer a swarm, and tell it when to pause, so that it pollinates a patch."""
    if crops != int(crops) or crops < 1:
        raise dto.ProblemError(f"crops must be a positive whole number, not {crops!r}.")
    problem = dto.Problem(dto.Box((0, 1), (0, 1)), time=(0, 1))
    x, degree = problem.x, int(crops) - 1
    flying = problem.state("flying", initial=_patch(x, 0.4, 0.2) / _mass(0.4, 0.2))
    hovering = problem.state("hovering", initial=0)
    pollinated = problem.state("pollinated", initial=0)
    v = problem.control("velocity", vector=True, varies="time")
    rates = [problem.control(f"pause_{j + 1}", lower=0, varies="time") for j in range(degree + 1)]
    pausing = flying * sum(
        k * math.comb(degree, j) * x[0] ** j * (1 - x[0]) ** (degree - j) for j, k in enumerate(rates)
    )

    problem.equation(dt(flying) + div(flying * v - diffusion * grad(flying)), resume * hovering - pausing)
    problem.equation(dt(hovering), pausing - resume * hovering)
    problem.equation(dt(pollinated), pausing)
    problem.flux(flying, 0)
    effort = v.dot(v) + sum(k**2 for k in rates)
    problem.minimize(integral((pollinated - _patch(x, 0.75, 0.75) / 2) ** 2) / 2 + beta * time_integral(effort) / 2)
    problem.suggest("otd", space=dto.Chebyshev(18), time=dto.Chebyshev(22))
    return problem

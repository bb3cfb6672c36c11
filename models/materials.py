"""Heat in a material: a furnace schedule in SI units, and a conductivity found from temperatures."""

from sympy import pi, sin

import dto
from dto import div, dt, grad, integral, time_integral


def radiating_slab(limit: float = 1000.0, power: float = 1e5) -> dto.Problem:
    """Bring a radiating steel slab to 980 K through one face, without passing `limit` K or `power` W/m²."""
    capacity, conductivity, radiance = 7800 * 500, 30, 0.8 * 5.67e-8  # J/m³K, W/mK, W/m²K⁴
    problem = dto.Problem(dto.Box((0, 0.05)), time=(0, 600))
    temperature = problem.state("temperature", initial=900, upper=limit)
    heating = problem.control("heating", on="left", lower=0, upper=power)

    problem.equation(capacity * dt(temperature), div(conductivity * grad(temperature)))
    problem.flux(temperature, -heating, on="left")
    problem.flux(temperature, radiance * (temperature**4 - 300**4), on="right")
    problem.minimize(integral((temperature - 980) ** 2) + 1e-9 * time_integral(heating**2))
    return problem


def hidden_conductivity(alpha: float = 1e-6) -> dto.Problem:
    """Recover a rod's conductivity from the steady temperature that it produces."""
    problem = dto.Problem(dto.Box((0, 1)))
    y = problem.state("y")
    k = problem.control("k", lower=0.1, upper=100)

    problem.equation(-div(k * grad(y)), 1)
    problem.dirichlet(y, 0, on="left")
    problem.flux(y, -1, on="right")
    observed = dto.simulate(problem, {"k": 1 + sin(2 * pi * problem.x[0]) / 2})["y"]
    problem.minimize(integral((y - observed) ** 2 + alpha * grad(k).dot(grad(k))) / 2)
    return problem

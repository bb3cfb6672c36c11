"""Plants: a battery, a cooled reactor, a plate with heaters, and a rocket."""

from pathlib import Path

from sympy import Abs, DiracDelta, Piecewise, exp

import dto
from dto import div, dt, grad, integral, laplace, probe, space_integral, time_integral

HEATERS = [(x, y) for x in (0.25, 0.75, 1.25, 1.75) for y in (0.25, 0.5, 0.75)]


def fast_charge(surface: float = 0.9, hottest: float = 318.0, most: float = 5.0) -> dto.Problem:
    """Charge a battery's single particle from 10 to 80 % in the least time, in seconds, at `most` this C-rate.

    The lithium at the particle's `surface` and the cell's temperature in kelvin are limited.
    """
    radius, ambient = 5e-6, 298.0
    problem = dto.Problem(dto.Box((0, radius), coordinates="spherical"), time=(0, 900))
    end = problem.final_time("T", lower=300, upper=3600)
    lithium = problem.state("lithium", initial=0.1)  # as a share of the most that the particle holds
    temperature = problem.state("temperature", initial=ambient, upper=hottest, varies="time")
    current = problem.control("current", lower=0, upper=most, guess=2, varies="time")

    diffusivity = 5e-15 * exp(3600 * (1 / ambient - 1 / temperature))  # m²/s
    problem.equation(dt(lithium), diffusivity * laplace(lithium))
    problem.flux(lithium, -current * radius / (3 * 3600))
    problem.equation(dt(temperature), 0.005 * current**2 - (temperature - ambient) / 300)
    problem.constrain(probe(lithium, radius), upper=surface, name="surface")
    problem.constrain(integral(lithium, at=end) / space_integral(1), equals=0.8, name="charged")
    problem.minimize(end)
    return problem


def jacketed_reactor(peclet: float = 7.0, beta: float = 0.01, pieces: int = 5) -> dto.Problem:
    """Start an exothermic tubular reactor up, with a coolant of `pieces` settings that fills a stirred jacket."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 3))
    reactant, temperature = problem.state("reactant", initial=1), problem.state("temperature", initial=0)
    jacket = problem.state("jacket", initial=0, varies="time")
    coolant = problem.control("coolant", lower=-1, upper=1, varies="time", pieces=pieces)

    reaction = 0.5 * reactant * exp(temperature)
    for y, feed, source in ((reactant, 1, -reaction), (temperature, 0, 2 * reaction - 3 * (temperature - jacket))):
        problem.equation(dt(y) + div(y - grad(y)[0] / peclet), source)
        problem.flux(y, -feed, on="left")  # Danckwerts's conditions
        problem.neumann(y, 0, on="right")
    problem.equation(dt(jacket), 2 * (coolant - jacket) + space_integral(temperature - jacket))
    problem.minimize(time_integral((probe(reactant, 1) - 0.3) ** 2 + beta * coolant**2))
    return problem


def sparse_heaters(alpha: float = 0.004) -> dto.Problem:
    """Choose among twelve point heaters, at `alpha` per unit of power, to warm the copper in a steel plate."""
    problem = dto.Problem(dto.Mesh.read(Path(__file__).with_name("inlay.msh")))
    x, y = problem.x
    temperature, copper = problem.state("temperature"), problem.region("copper")
    powers = [problem.control(f"q{k + 1}", varies="constant") for k in range(len(HEATERS))]

    sources = sum(q * DiracDelta(x - a) * DiracDelta(y - b) for q, (a, b) in zip(powers, HEATERS, strict=True))
    problem.equation(-div(Piecewise((8, copper), (1, True)) * grad(temperature)), sources)
    problem.flux(temperature, 2 * temperature)
    problem.minimize(integral((temperature - 1) ** 2, where=copper) / 2 + alpha * sum(map(Abs, powers)))
    return problem


def goddard(thrust: float = 3.5, pieces: int | None = 40) -> dto.Problem:
    """Goddard's rocket: the greatest gain in height for 40 % of its mass. The data are from COPS 3.0."""
    problem = dto.Problem(time=(0, 0.2))
    end = problem.final_time("T", lower=0.05, upper=1)
    height, speed = problem.state("height", initial=0), problem.state("speed", initial=0)
    mass, u = problem.state("mass", initial=1), problem.control("thrust", lower=0, upper=thrust, guess=1, pieces=pieces)

    drag = 310 * speed**2 * exp(-500 * height)
    problem.equation(dt(height), speed)
    problem.equation(dt(speed), (u - drag) / mass - 1 / (1 + height) ** 2)
    problem.equation(dt(mass), -2 * u)
    problem.constrain(mass, equals=0.6, at=end, name="empty")
    problem.minimize(-probe(height, at=end))
    return problem

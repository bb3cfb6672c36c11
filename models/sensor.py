"""From a sensor's file to the control that explains it."""

from pathlib import Path

import dto
from dto import dt, grad, probe, time_integral

READINGS = Path(__file__).with_name("sensor.csv")
THICKNESS, CONDUCTIVITY, CAPACITY = 0.01, 15.0, 3.9e6  # stainless steel: m, W/(m K), J/(m³ K)


def build(readings: Path = READINGS, beta: float = 1e-3) -> dto.Problem:
    """Find the heat that entered the front of a steel wall, from a thermocouple on its insulated back."""
    measured = dto.read_field(readings, name="measured")
    start, end = measured.times[0], measured.times[-1]

    problem = dto.Problem(dto.Box((0, THICKNESS)), time=(start, end))
    temperature = problem.state("T", initial=measured(t=start))  # °C
    heating = problem.control("heating", varies="time")  # kW/m²

    problem.equation(CAPACITY * dt(temperature) + dto.div(-CONDUCTIVITY * grad(temperature)), 0)
    problem.flux(temperature, -1000 * heating, on="left")
    problem.flux(temperature, 0, on="right")
    problem.minimize(time_integral((probe(temperature, THICKNESS) - measured) ** 2 + beta * heating**2) / 2)
    for route in ("dto", "otd"):  # a step per reading, so that every reading counts
        problem.suggest(route, space=dto.Legendre(10), time=dto.CrankNicolson(len(measured.times) - 1))
    return problem

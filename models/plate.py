"""Boundary control of heat flow on a mesh."""

import numpy as np

import dto
from dto import dt, integral, laplace


def plate(around: int = 32, across: int = 6) -> dto.Mesh:
    """The square (−1, 1)² with a hole of radius 0.3. Its boundaries are "hole", "cooler" (right) and "insulated"."""
    rays = np.exp(2j * np.pi * np.arange(around) / around)
    reach = 1 / np.maximum(np.abs(rays.real), np.abs(rays.imag))
    points = np.geomspace(0.3, reach, across + 1) * rays
    nodes = np.arange(points.size).reshape(points.shape)
    turned = np.roll(nodes, -1, axis=1)
    cells = np.stack([nodes[:-1], nodes[1:], turned[1:], turned[:-1]], axis=-1)
    return (
        dto.Mesh(np.stack([points.real, points.imag], axis=-1).reshape(-1, 2), cells.reshape(-1, 4))
        .with_boundary("hole", lambda x: np.hypot(*x) < 0.5)
        .with_boundary("cooler", lambda x: x[0] > 1 - 1e-9)
        .with_boundary("insulated", lambda x: (np.hypot(*x) > 0.5) & (x[0] < 1 - 1e-9))
    )


def cooling_plate(beta: float = 0.01, heating: float = 0.5) -> dto.Problem:
    """Cool a hot plate through one edge, while a pipe through its hole goes on heating it."""
    problem = dto.Problem(plate(), time=(0, 2))
    temperature = problem.state("temperature", initial=1)
    coolant = problem.control("coolant", lower=-1, on="cooler")  # its temperature, along the edge

    problem.equation(dt(temperature), laplace(temperature))
    problem.flux(temperature, -heating, on="hole")
    problem.flux(temperature, 5 * (temperature - coolant), on="cooler")
    problem.flux(temperature, 0, on="insulated")
    problem.minimize(integral(temperature**2) / 2 + beta * integral(coolant**2, on="cooler") / 2)
    for route in ("dto", "otd"):
        problem.suggest(route, space=dto.FiniteElement(), time=dto.Radau(6, stages=2))
    return problem

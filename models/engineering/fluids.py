"""Steady incompressible flows: past a cylinder, and through a channel whose shape is to be found."""

import numpy as np
from sympy import Expr, Matrix, Max, Piecewise, sqrt

import dto
from dto import div, grad, integral, laplace

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2, 0.05
VISCOSITY, PEAK = 1e-3, 0.3


def channel(around: int = 80) -> dto.Mesh:
    """Schäfer and Turek's channel, with `around` cells on the cylinder. Sides: inlet, outlet, walls, cylinder."""
    side, rings, columns = around // 4, around // 5, around // 4
    corners = HEIGHT * np.array([1, 1 + 1j, 1j, 0, 1])
    square = np.interp(np.arange(4 * side) / side, np.arange(5), corners)
    # A polygon with the circle's area. Its corners lie outside the circle, and the middles of its edges inside.
    turn = 2 * np.pi / len(square)
    angles = turn * (np.arange(len(square)) - 0.5 * (side % 2 == 0)) - np.pi / 4
    circle = CENTRE * (1 + 1j) + RADIUS * np.sqrt(turn / np.sin(turn)) * np.exp(1j * angles)
    shares = (np.geomspace(1, 12, rings + 1) - 1) / 11
    ring = circle + shares[:, None] * (square - circle)
    wake = square[: side + 1] + (LENGTH - HEIGHT) * (np.geomspace(1, 8, columns + 1)[1:, None] - 1) / 7
    inner = np.arange(ring.size).reshape(ring.shape)
    outer = np.vstack([inner[-1, : side + 1], ring.size + np.arange(wake.size).reshape(wake.shape)])
    cells = [
        np.stack([block[:-1, :-1], block[1:, :-1], block[1:, 1:], block[:-1, 1:]], axis=-1).reshape(-1, 4)
        for block in (np.column_stack([inner, inner[:, 0]]), outer)
    ]
    points = np.append(ring, wake)
    return (
        dto.Mesh(np.column_stack([points.real, points.imag]), np.vstack(cells))
        .with_boundary("inlet", lambda x: x[0] < 1e-9)
        .with_boundary("outlet", lambda x: x[0] > LENGTH - 1e-9)
        .with_boundary("walls", lambda x: np.abs(x[1] - HEIGHT / 2) > HEIGHT / 2 - 1e-9)
        .with_boundary("cylinder", lambda x: np.hypot(x[0] - CENTRE, x[1] - CENTRE) < 2 * RADIUS)
    )


def force(x: Matrix, v: Matrix, p: Expr, axis: int) -> Expr:
    """The coefficient of drag (axis 0) or lift (axis 1).

    It tests the momentum equation with a function that falls from 1 on the cylinder to 0 before the walls. That
    equals the integral of the stress over the cylinder, and converges twice as fast.
    """
    s = (sqrt((x[0] - CENTRE) ** 2 + (x[1] - CENTRE) ** 2) - RADIUS) / (2.5 * RADIUS)
    weight = Piecewise((1 - s**3 * (10 - 15 * s + 6 * s**2), s < 1), (0, True))
    stress = VISCOSITY * grad(v[axis]).dot(grad(weight)) - p * weight.diff(x[axis])
    return -integral(stress + (grad(v) * v)[axis] * weight) / ((2 * PEAK / 3) ** 2 * RADIUS)


def cylinder(beta: float = 1e4, around: int = 80) -> dto.Problem:
    """Schäfer and Turek's benchmark 2D-1, at a Reynolds number of 20. Blowing and suction reduce the drag."""
    problem = dto.Problem(channel(around))
    v, p = problem.state("v", vector=True), problem.state("p")
    blowing = problem.control("blowing", on="cylinder")

    problem.equation(grad(v) * v - VISCOSITY * laplace(v) + grad(p), 0)
    problem.equation(div(v), 0)
    problem.dirichlet(v, [4 * PEAK * problem.x[1] * (HEIGHT - problem.x[1]) / HEIGHT**2, 0], on="inlet")
    problem.dirichlet(v, 0, on="walls")
    problem.dirichlet(v, -blowing * problem.normal, on="cylinder")
    problem.flux(v, 0, on="outlet")
    problem.minimize(force(problem.x, v, p, 0) + beta * integral(blowing**2, on="cylinder") / 2)
    return problem


def diffuser(volume: float = 0.5, q: float = 0.1) -> dto.Problem:
    """Borrvall and Petersson's diffuser: where to leave fluid, so that Stokes flow dissipates the least power.

    Its walls are about as thin as a cell, so the cost converges slowly.
    """
    problem = dto.Problem(dto.Box((0, 1), (0, 1)))
    v, p, y = problem.state("v", vector=True), problem.state("p"), problem.x[1]
    fluid = problem.control("fluid", lower=0, upper=1, guess=volume)
    solid, free = 2.5 / 0.01**2, 2.5 / 100**2
    resistance = solid + (free - solid) * fluid * (1 + q) / (fluid + q)

    problem.equation(resistance * v - laplace(v) + grad(p), 0)
    problem.equation(div(v), 0)
    problem.dirichlet(v, [4 * y * (1 - y), 0], on="left")
    problem.dirichlet(v, [3 * Max(0, 1 - (6 * y - 3) ** 2), 0], on="right")
    problem.dirichlet(v, 0, on=["bottom", "top"])
    problem.constrain(integral(fluid), upper=volume, name="volume")
    problem.minimize(integral(resistance * v.dot(v) + sum(each**2 for each in grad(v))) / 2)
    return problem

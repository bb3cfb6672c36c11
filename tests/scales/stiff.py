"""Stiff problems from the test set of Mazzia and Magherini (Bari) and from Hairer and Wanner, as right-hand sides."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import dto


class Stiff(NamedTuple):
    rates: object
    start: list
    end: float


def robertson(y):
    return [1e4 * y[1] * y[2] - 0.04 * y[0], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]


def hires(y):
    binding = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - 1.81 * y[6],
        -binding + 1.81 * y[6],
    ]


def oregonator(y):
    return [
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        0.161 * (y[0] - y[2]),
    ]


def e5(y):
    splitting, capture, joining, release = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2], 1.13e9 * y[1] * y[2], 1.13e3 * y[3]
    return [-splitting - capture, splitting - joining, splitting - capture - joining + release, capture - release]


def van_der_pol(y):
    return [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / 1e-6]


# Verwer's air pollution: each reaction's constant, the species that it takes, and those that it makes, counted from 1.
REACTIONS = [
    (0.35, [1], [2, 3]),
    (26.6, [2, 4], [1]),
    (1.23e4, [5, 2], [1, 6]),
    (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]),
    (1.5e4, [7, 6], [5, 8]),
    (1.3e-4, [9], [5, 8, 10]),
    (2.4e4, [9, 6], [11]),
    (1.65e4, [11, 2], [1, 10, 12]),
    (9e3, [11, 1], [13]),
    (2.2e-2, [13], [1, 11]),
    (1.2e4, [10, 2], [1, 14]),
    (1.88, [14], [5, 7]),
    (1.63e4, [1, 6], [15]),
    (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]),
    (1.75e-2, [4], [3]),
    (1e8, [16], [6, 6]),
    (4.44e11, [16], [3]),
    (1.24e3, [17, 6], [5, 18]),
    (2.1, [19], [2]),
    (5.78, [19], [1, 3]),
    (4.74e-2, [1, 4], [19]),
    (1.78e3, [19, 1], [20]),
    (3.12, [20], [1, 19]),
]


def pollution(y):
    rates = [0] * 20
    for speed, taken, made in REACTIONS:
        for species in taken:
            speed = speed * y[species - 1]
        for species in taken:
            rates[species - 1] -= speed
        for species in made:
            rates[species - 1] += speed
    return rates


STIFF = {
    "robertson": Stiff(robertson, [1, 0, 0], 1e11),
    "hires": Stiff(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122),
    "oregonator": Stiff(oregonator, [1, 2, 3], 360),
    "e5": Stiff(e5, [1.76e-3, 0, 0, 0], 1e11),
    "van_der_pol": Stiff(van_der_pol, [2, 0], 2),
    "pollution": Stiff(pollution, [0, 0.2, 0, 0.04, 0, 0, 0.1, 0.3, 0.01, *[0] * 7, 0.007, 0, 0, 0], 60),
}


def stated(stiff):
    problem = dto.Problem(time=(0, stiff.end))
    states = [problem.state(f"y{k}", initial=value) for k, value in enumerate(stiff.start)]
    for state, rate in zip(states, stiff.rates(states), strict=True):
        problem.equation(dto.dt(state), rate)
    return problem


def by_scipy(stiff, times, rtol=1e-10, atol=1e-40):
    run = solve_ivp(
        lambda _, y: stiff.rates(y), (0, stiff.end), stiff.start, "Radau", times, rtol=rtol, atol=atol, first_step=1e-15
    )
    assert run.success, run.message
    return run.y


def times_of(stiff):
    """From 1e-5 on, evenly in the logarithm, and evenly."""
    return np.union1d(np.geomspace(1e-5, stiff.end, 60), np.linspace(0, stiff.end, 41)[1:]).clip(max=stiff.end)

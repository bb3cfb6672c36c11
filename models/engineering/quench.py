"""Two coefficients from two experiments: steel plates that are quenched in oil."""

import numpy as np
import pandas as pd
import scipy

import dto
from dto import div, dt, grad, misfit, probe

CAPACITY, FURNACE, BATH = 4.0e6, 850.0, 60.0  # J/(m³ K), °C, °C
TRUTH = {"k": 28.0, "h": 900.0}  # W/(m K) and W/(m² K), from which the readings are made
PLATES = ((0.02, 200.0), (0.04, 600.0))  # half the thickness in m, and the seconds logged
SENSORS = {"core": 0.0, "skin": 0.8}  # as shares of half the thickness


def quench(readings: int = 60, noise: float = 3.0, seed: int = 0) -> dto.Problem:
    """Find a steel's conductivity and an oil's heat transfer, from thermocouples in a thin and a thick plate.

    The readings are synthetic: the series solution, plus seeded noise.
    """
    random = np.random.default_rng(seed)
    plates = [plate(half, logged(half, seconds, readings, noise, random), noise) for half, seconds in PLATES]
    return dto.combine(plates, shared=["k", "h"])


def plate(half: float, log: pd.DataFrame, sigma: float | None) -> dto.Problem:
    """One experiment, from the middle of the plate to its face."""
    problem = dto.Problem(dto.Box((0, half)), time=(0, log.index[-1]))
    temperature = problem.state("T", initial=FURNACE)
    k = problem.control("k", varies="constant", lower=1, upper=400)
    h = problem.control("h", varies="constant", lower=10, upper=1e5, guess=500)

    problem.equation(CAPACITY * dt(temperature), div(k * grad(temperature)))
    problem.flux(temperature, 0, on="left")
    problem.flux(temperature, h * (temperature - BATH), on="right")
    problem.minimize(sum(misfit(probe(temperature, share * half), log[name], sigma) for name, share in SENSORS.items()))
    return problem


def logged(half: float, seconds: float, readings: int, noise: float, random: np.random.Generator) -> pd.DataFrame:
    """Synthetic readings, in the form that `dto.read_table` gives a logger's file."""
    t = seconds * np.arange(1, readings + 1) / readings
    exact = {name: series(share, t, half, **TRUTH) for name, share in SENSORS.items()}
    return pd.DataFrame({name: each + random.normal(0, noise, readings) for name, each in exact.items()}, index=t)


def series(share: float, t: np.ndarray, half: float, k: float, h: float) -> np.ndarray:
    """The exact temperature: a sum of cos(λx/L)·exp(−λ²kt/cL²) over the roots of λ tan λ = hL/k."""
    biot, total = h * half / k, np.zeros(len(t))
    for start in np.pi * np.arange(60):
        root = scipy.optimize.brentq(lambda s: s * np.sin(s) - biot * np.cos(s), start, start + np.pi / 2, xtol=1e-14)
        amplitude = 4 * np.sin(root) / (2 * root + np.sin(2 * root)) * np.cos(root * share)
        total += amplitude * np.exp(-(root**2) * k * t / (CAPACITY * half**2))
    return BATH + (FURNACE - BATH) * total

"""Opinions that drift towards nearby ones, steered by radicals (Aduamoah 2022, chapter 6 and §7.2).

On (0, 1)ᵈ and until t = 10, with the cost ½∫∫(ρ − ŷ)² + ½β∫∫u²:

    ρ_t = div(½σ²∇ρ + ρ ∫_{|x − x′| ≤ R} (x − x′)(ρ + u)(x′) dx′)

The boundary is periodic or has no flux. `nonnegative` demands u ≥ 0.

In 2D the camps are half the published function, so that their mass can be reached.
"""

import math
from collections.abc import Callable
from typing import Any

from sympy import Abs, Min, exp, pi, sin

import dto
from dto import convolve, div, dt, grad, integral

Shape = Callable[[Any], Any]  # of the column x


def _groups(sharpness: float, *centres: float, mass: float = 1.0) -> Shape:
    """Gaussians on the unit circle, of equal mass."""
    total = len(centres) * math.sqrt(math.pi / sharpness) * math.erf(math.sqrt(sharpness) / 2)
    return lambda x: mass / total * sum(exp(-sharpness * Min(Abs(x[0] - a), 1 - Abs(x[0] - a)) ** 2) for a in centres)


def _uniform(x: Any) -> Any:
    return 1


def _checkered(x: Any) -> Any:
    return 1 + sin(2 * pi * x[0]) * sin(2 * pi * x[1]) / 2


def _opinions(
    dimension: int,
    start: Shape,
    beta: float,
    sigma: float,
    radius: float,
    periodic: bool,
    nonnegative: bool,
    *,
    target: Shape | None = None,
    party: Shape | None = None,
) -> dto.Problem:
    """The target is given, or is what the radicals of a `party` bring about."""
    problem = dto.Problem(dto.Box(*[(0, 1)] * dimension, periodic=periodic), time=(0, 10))
    x = problem.x
    rho = problem.state("rho", initial=start(x))
    u = problem.control("radicals", lower=0 if nonnegative else None)

    problem.equation(dt(rho) - div(sigma**2 / 2 * grad(rho) + rho * convolve(x, rho + u, radius)), 0)
    if not periodic:
        problem.flux(rho, 0)
    if party is not None:
        goal = dto.simulate(problem, {"radicals": party(x)}, space=dto.Legendre(110), time=dto.Chebyshev(30))["rho"]
    problem.minimize(integral((rho - (goal if target is None else target(x))) ** 2 + beta * u**2) / 2)
    if dimension == 1:
        problem.suggest("dto", space=dto.Legendre(48), time=dto.Radau(4, 4))
        problem.suggest("otd", space=dto.Chebyshev(72), time=dto.Chebyshev(24))
    else:
        problem.suggest("dto", space=dto.Legendre(9), time=dto.Radau(1, 13))
        problem.suggest("otd", space=dto.Chebyshev(14), time=dto.Chebyshev(24))
    return problem


def one_party(
    beta: float = 1.0, sigma: float = 0.1, radius: float = 0.2, periodic: bool = False, nonnegative: bool = False
) -> dto.Problem:
    """Reproduce what one radical party does to uniform opinions."""
    return _opinions(1, _uniform, beta, sigma, radius, periodic, nonnegative, party=_groups(1000, 0.8, mass=0.2))


def two_parties(
    beta: float = 1.0, sigma: float = 0.1, radius: float = 0.2, periodic: bool = False, nonnegative: bool = False
) -> dto.Problem:
    """Reproduce what two radical parties do to uniform opinions."""
    return _opinions(1, _uniform, beta, sigma, radius, periodic, nonnegative, party=_groups(1000, 0.2, 0.8, mass=0.2))


def spread(
    beta: float = 0.1, sigma: float = 0.1, radius: float = 0.2, periodic: bool = False, nonnegative: bool = False
) -> dto.Problem:
    """Spread a consensus out over all opinions."""
    return _opinions(1, _groups(50, 0.2), beta, sigma, radius, periodic, nonnegative, target=_uniform)


def rivals(
    beta: float = 0.1, sigma: float = 0.1, radius: float = 0.2, periodic: bool = False, nonnegative: bool = False
) -> dto.Problem:
    """Reproduce what one radical party does to two rival camps."""
    camps, party = _groups(50, 0.2, 0.8), _groups(1000, 0.8, mass=0.2)
    return _opinions(1, camps, beta, sigma, radius, periodic, nonnegative, party=party)


def form_2d(
    beta: float = 0.1, sigma: float = 0.1, radius: float = 0.4, periodic: bool = True, nonnegative: bool = False
) -> dto.Problem:
    """Form two camps out of uniform opinions on two questions."""
    return _opinions(2, _uniform, beta, sigma, radius, periodic, nonnegative, target=_checkered)


def flatten_2d(
    beta: float = 0.1, sigma: float = 0.1, radius: float = 0.4, periodic: bool = True, nonnegative: bool = False
) -> dto.Problem:
    """Dissolve two camps of opinions on two questions."""
    return _opinions(2, _checkered, beta, sigma, radius, periodic, nonnegative, target=_uniform)

"""Interacting particles, steered by a flow or by a source (Aduamoah 2022, chapter 5).

On (−1, 1)ᵈ and until t = 1, with the cost ½∫∫(ρ − ŷ)² + ½β∫∫|w|²:

    ρ_t + div F = S,    F = −∇ρ − ρ(∇V + κ ∇e^{−|x|²} ∗ ρ)

A flow control adds ρw to F, and a source control is S = w. The particles attract each other for κ < 0.

The formulas differ from the printed ones where the published tables require it: κ enters once, and the ramp's target
and the data of `source_dirichlet_1d` are corrected. `flow_3d` is not in the source.
"""

from collections.abc import Callable
from math import prod
from typing import Any

from sympy import Rational, cos, exp, pi, sin

import dto
from dto import convolve, div, dt, grad, integral

Formula = Callable[..., Any]  # of t and the coordinates


def _particles(
    dimension: int,
    kappa: float,
    beta: float,
    target: Formula,
    *,
    flow: bool,
    potential: Formula = lambda *x: 0,
    dirichlet: bool = False,
) -> dto.Problem:
    """The density starts at the target's own initial value."""
    problem = dto.Problem(dto.Box(*[(-1, 1)] * dimension), time=(0, 1))
    x, t = problem.x, problem.t
    rho = problem.state("rho", initial=target(0, *x))
    w = problem.control("w", vector=flow)
    drift = -grad(potential(*x)) - kappa * convolve(grad(exp(-x.dot(x))), rho)

    problem.equation(dt(rho) + div(rho * (drift + w if flow else drift) - grad(rho)), 0 if flow else w)
    (problem.dirichlet if dirichlet else problem.flux)(rho, 0)
    problem.minimize(integral((rho - target(t, *x)) ** 2 + beta * (w.dot(w) if flow else w**2)) / 2)
    problem.suggest("dto", space=dto.Legendre((40, 10, 6)[dimension - 1]))
    problem.suggest("otd", *(dto.Chebyshev(n) for n in ((52, 40), (30, 30), (16, 16))[dimension - 1]))
    return problem


def _two_humps(t: Any, x: Any) -> Any:
    return (1 - t) * (cos(pi * x) + 1) / 2 + t * (1 - cos(2 * pi * x)) / 2


def _corners(t: Any, *x: Any) -> Any:
    return (1 + t * prod(sin(pi * each / 2) for each in x)) / 2 ** len(x)


def ramp(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Tilt a uniform density with a flow."""
    return _particles(1, kappa, beta, lambda t, x: (1 - t * sin(pi * x / 2)) / 2, flow=True)


def flow_1d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Steer an interacting density from one hump to two with a flow."""
    return _particles(1, kappa, beta, _two_humps, flow=True)


def flow_dirichlet_1d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """From one hump to two with a flow, between absorbing walls."""
    problem = _particles(1, kappa, beta, _two_humps, flow=True, dirichlet=True)
    # The density vanishes at the walls, so for a small β the Jacobian must be factorized, and each point counts.
    problem.suggest("otd", space=dto.Chebyshev(38), time=dto.Chebyshev(28))
    return problem


def source_dirichlet_1d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """From one hump to two with a source, in a double well between absorbing walls."""

    def wells(x: Any) -> Any:
        return ((x + 0.3) ** 2 - 0.2) * ((x - 0.4) ** 2 - 0.3) / 2

    return _particles(1, kappa, beta, _two_humps, flow=False, potential=wells, dirichlet=True)


def source_1d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Move a uniform density to the walls with a source."""
    return _particles(1, kappa, beta, lambda t, x: (1 - t * cos(pi * x)) / 2, flow=False)


def flow_2d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Steer a uniform density into two corners of a square with a flow."""
    return _particles(2, kappa, beta, _corners, flow=True)


def wells_2d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Gather a density into one peak with a flow, against a potential with several wells."""

    def peak(t: Any, *x: Any) -> Any:
        return (1 - t) * Rational(1, 4) + t * exp(-3 * sum((each + 0.2) ** 2 for each in x)) / 0.9921

    def wells(*x: Any) -> Any:
        return prod(((each + 0.3) ** 2 - 1) * ((each - 0.4) ** 2 - 0.5) for each in x)

    return _particles(2, kappa, beta, peak, flow=True, potential=wells)


def source_2d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Move a uniform density into two corners of a square with a source."""

    def slope(x1: Any, x2: Any) -> Any:
        return cos(pi * (x1 - 1) / 5) * sin(pi * x2 / 5)

    return _particles(2, kappa, beta, _corners, flow=False, potential=slope)


def flow_3d(kappa: float = -1.0, beta: float = 1e-3) -> dto.Problem:
    """Steer a uniform density into four corners of a cube with a flow."""
    return _particles(3, kappa, beta, _corners, flow=True)

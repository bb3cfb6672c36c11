"""Problems whose optimum is known in closed form (Aduamoah 2022, §5.4 and §6.3).

A state ρ and an adjoint q are chosen. The control follows from the gradient equation, a source f from the state
equation, and the target from the adjoint equation. All three are derived here, as they test `dto.derive`.
"""

from typing import Any

from sympy import E, Max, Min, cos, exp, pi, sin, sqrt

import dto
from dto import div, dt, grad, integral, laplace


def closed_form(name: str, problem: dto.Problem, beta: float) -> dict[str, Any]:
    """The optimal "state", "adjoint" and "control" of the model with this name, in the problem's x and t."""
    x, t = problem.x, problem.t
    if name == "exact-bounds":
        wave = sin(pi * x[0])
        return {"state": wave / pi**2, "adjoint": -beta * wave, "control": Max(-0.7, Min(0.7, wave))}
    half_waves = 1 if name == "exact-flow-dirichlet" else 2
    shape = cos(half_waves * pi * x[0] / 2) * cos(half_waves * pi * x[1] / 2)
    if name == "exact-source":
        q = (E - exp(t)) * shape
        return {"state": 2 * exp(t) * shape, "adjoint": q, "control": -q / beta}
    rho, q = 2 * sqrt(beta) * exp(t) * shape / half_waves, sqrt(beta) * (E - exp(t)) * shape
    return {"state": rho, "adjoint": q, "control": -rho * grad(q) / beta}


def _manufactured(name: str, beta: float) -> dto.Problem:
    problem = dto.Problem(dto.Box((-1, 1), (-1, 1)), time=(0, 1))
    x, flow = problem.x, name != "exact-source"
    best, q, best_w = closed_form(name, problem, beta).values()

    def velocity(w: Any) -> Any:
        return w if flow else -grad(cos(pi * x[0]) * cos(pi * x[1]))

    def transport(rho: Any, w: Any) -> Any:
        return dt(rho) + div(rho * velocity(w) - grad(rho)) - (0 if flow else w)

    target = best + dt(q) + laplace(q) + velocity(best_w).dot(grad(q))
    rho = problem.state("rho", initial=best.subs(problem.t, 0))
    w = problem.control("w", vector=flow)
    problem.equation(transport(rho, w), transport(best, best_w))
    (problem.dirichlet if name == "exact-flow-dirichlet" else problem.flux)(rho, 0)
    problem.minimize(integral((rho - target) ** 2 + beta * (w.dot(w) if flow else w**2)) / 2)
    problem.suggest("dto", space=dto.Legendre(14), time=dto.Radau(1, 5))
    return problem


def flow(beta: float = 0.1) -> dto.Problem:
    """A flow control in a closed square, with a known optimum."""
    return _manufactured("exact-flow", beta)


def flow_dirichlet(beta: float = 0.1) -> dto.Problem:
    """A flow control between absorbing walls, with a known optimum."""
    return _manufactured("exact-flow-dirichlet", beta)


def source(beta: float = 0.1) -> dto.Problem:
    """A source control in a potential, with a known optimum."""
    return _manufactured("exact-source", beta)


def bounds(beta: float = 1e-3) -> dto.Problem:
    """Poisson's equation on an interval with a bounded source, with a known optimum."""
    problem = dto.Problem(dto.Box((-1, 1)))
    best, q, best_u = closed_form("exact-bounds", problem, beta).values()
    y = problem.state("y")
    u = problem.control("u", lower=-0.7, upper=0.7)

    problem.equation(-laplace(y), u - laplace(best) - best_u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - best - laplace(q)) ** 2 + beta * u**2) / 2)
    problem.suggest("dto", space=dto.Legendre(128))
    problem.suggest("otd", space=dto.Chebyshev(128))
    return problem

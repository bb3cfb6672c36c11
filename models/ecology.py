"""Populations that spread, and are harvested."""

from sympy import cos, pi, sin

import dto
from dto import dt, integral, laplace


def harvest(budget: float = 10.0, effort: float = 0.6, beta: float = 0.1) -> dto.Problem:
    """Fish a Fisher–KPP stock for the most profit, with a limit on the effort at each place and in total."""
    problem = dto.Problem(dto.Box((0, 10)), time=(0, 5))
    stock = problem.state("stock", initial=0.8 * sin(pi * problem.x[0] / 10))
    fishing = problem.control("fishing", lower=0, upper=effort)

    problem.equation(dt(stock), 0.5 * laplace(stock) + stock * (1 - stock) - fishing * stock)
    problem.dirichlet(stock, 0)
    problem.constrain(integral(fishing), upper=budget, name="budget")
    problem.minimize(-integral(fishing * stock - beta * fishing**2))
    return problem


def predator_prey(beta: float = 0.1) -> dto.Problem:
    """Calm the cycles of two species by culling and stocking the predator."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 5))
    x = problem.x[0]
    prey = problem.state("prey", initial=1 + 0.5 * cos(pi * x))
    predator = problem.state("predator", initial=0.5 + 0.3 * cos(2 * pi * x))
    culling = problem.control("culling")

    problem.equation(dt(prey), 0.01 * laplace(prey) + prey * (1 - predator))
    problem.equation(dt(predator), 0.05 * laplace(predator) + predator * (prey - 1 - culling))
    problem.flux(prey, 0)
    problem.flux(predator, 0)
    problem.minimize(integral((prey - 1) ** 2 + (predator - 1) ** 2 + beta * culling**2) / 2)
    return problem

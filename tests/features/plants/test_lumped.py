"""Lumped states, and problems without a domain."""

import numpy as np
import pytest
from scipy import integrate, linalg
from sympy import exp

import dto
from dto import Box, Problem, dt, integral, laplace, probe, space_integral, time_integral

ROUTES = ["ipopt", "newton-krylov"]


def slab_in_a_tank(dimension=1):
    problem = Problem(Box(*[(0, 1)] * dimension), time=(0, 20))
    c, tank = problem.state("c", initial=0), problem.state("tank", initial=1, varies="time")
    problem.equation(dt(c), laplace(c))
    problem.flux(c, 5 * (c - tank), on="right")
    problem.flux(c, 0, on=[side for side in problem.domain.parts if side != "right"])
    problem.equation(2 * dt(tank), space_integral(5 * (c - tank), on="right"))
    return problem


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_slab_and_its_tank_share_the_solute_and_lose_none(dimension):
    solution = dto.simulate(slab_in_a_tank(dimension))
    t = np.array([0.1, 1, 20])
    assert solution["tank"](t=20) == pytest.approx(2 / 3, rel=1e-3)
    assert 2 * solution["tank"](t=t) + solution["c"].integral(t=t) == pytest.approx(2, rel=1e-6)


def jacketed(dimension=1):
    """The field stays uniform in the limit of fast diffusion, so it is a linear regulator with two states."""
    problem = Problem(Box(*[(0, 1)] * dimension), time=(0, 1))
    y, jacket = problem.state("y", initial=1), problem.state("jacket", initial=0, varies="time")
    mean, u = problem.state("mean", varies="time"), problem.control("u", varies="time")
    problem.equation(dt(y), laplace(y) + jacket - y)
    problem.flux(y, 0)
    problem.equation(mean, space_integral(y))
    problem.equation(dt(jacket), mean - jacket + u)
    problem.minimize(integral(y**2) + time_integral(u**2) + probe(jacket, at=1) ** 2)
    return problem


def regulator_cost():
    a, b = np.array([[-1.0, 1], [1, -1]]), np.diag([0.0, 1])
    flow = linalg.expm(-np.block([[a, -b], [-np.diag([1.0, 0]), -a.T]])) @ np.vstack([np.eye(2), np.diag([0.0, 1])])
    return (flow[2:] @ np.linalg.inv(flow[:2]))[0, 0]


@pytest.mark.parametrize("method", [*ROUTES, "conjugate-gradient"])
def test_lumped_states_beside_a_field_meet_riccatis_equation(method):
    solution = dto.solve(jacketed(), method, space=dto.Legendre(4), time=dto.Radau(2, 5))
    assert solution.cost == pytest.approx(regulator_cost(), rel=1e-6)


@pytest.mark.slow
def test_the_fast_preconditioners_take_lumped_states():
    solution = dto.solve(jacketed(2), "newton-krylov", space=dto.Legendre(24), time=dto.Chebyshev(12))
    assert solution.cost == pytest.approx(regulator_cost(), rel=1e-6)


@pytest.mark.slow
def test_a_lumped_state_may_give_a_dirichlet_value():
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, wall = problem.state("y", initial=0), problem.state("wall", initial=0, varies="time")
    u = problem.control("u", varies="time")
    problem.equation(dt(y), laplace(y))
    problem.dirichlet(y, wall, on="left")
    problem.flux(y, 0, on="right")
    problem.equation(dt(wall), u - wall + probe(y, 1))
    problem.minimize(integral((y - 1) ** 2) + 0.1 * time_integral(u**2))
    grid = {"space": dto.Legendre(10), "time": dto.Radau(3, 4)}
    direct, indirect = (dto.solve(problem, method, **grid) for method in ROUTES)
    assert direct.cost == pytest.approx(indirect.cost, rel=1e-7)
    assert dto.check_gradient(problem, **grid)["error"].min() < 1e-6


def batch_reactor():
    """A → B → C by temperature. Ray (1981) has the yield 0.5735."""
    problem = Problem(time=(0, 1))
    a, b, u = problem.state("a", initial=1), problem.state("b", initial=0), problem.control("u", lower=0, upper=5)
    rate = problem.state("rate")
    problem.equation(rate, u + u**2 / 2)
    problem.equation(dt(a), -rate * a)
    problem.equation(dt(b), u * a)
    problem.minimize(-probe(b, at=1))
    return problem


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
@pytest.mark.slow
def test_differential_and_algebraic_equations_need_no_domain(method):
    solution = dto.solve(batch_reactor(), method)
    assert solution.cost == pytest.approx(-0.573545, rel=1e-4)
    again = integrate.solve_ivp(
        lambda t, y: [-((u := solution["u"](t=t)) + u**2 / 2) * y[0], u * y[0]], (0, 1), [1, 0], rtol=1e-7
    )
    assert again.y[1, -1] == pytest.approx(-solution.cost, rel=1e-4)


def test_algebraic_equations_need_not_say_whose_they_are():
    problem = Problem(time=(0, 1))
    x, a, b = problem.state("x", initial=1), problem.state("a"), problem.state("b")
    problem.equation(a + b, x)
    problem.equation(a - b, 3 * x)
    problem.equation(dt(x), b)
    assert dto.simulate(problem)["a"](t=1) == pytest.approx(2 / np.e, rel=1e-3)


def test_a_steady_lumped_state_may_be_a_multiplier():
    problem = Problem(Box((0, 1)))
    y, load = problem.state("y"), problem.state("load", varies="constant")
    problem.equation(-laplace(y), load)
    problem.dirichlet(y, 0)
    problem.equation(integral(y), 1)
    assert dto.simulate(problem)["load"] == pytest.approx(12)


def test_an_index_above_one_is_refused():
    problem = Problem(time=(0, 1))
    x, force = problem.state("x", initial=1), problem.state("force")
    problem.equation(dt(x), force)
    problem.equation(x, exp(problem.t))
    with pytest.raises(dto.UnsupportedError, match=r"equation of force .* index is above 1"):
        dto.simulate(problem)


def test_slips_with_lumped_states_are_named():
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, tank = problem.state("y", initial=0), problem.state("tank", initial=0, varies="time")
    with pytest.raises(dto.ProblemError, match="tank is lumped"):
        problem.dirichlet(tank, 0)
    problem.equation(dt(y), tank)
    problem.equation(dt(tank), y)
    with pytest.raises(dto.ProblemError, match="varies in space, but tank is lumped"):
        dto.simulate(problem)
    with pytest.raises(dto.ProblemError, match="no domain, so it takes no space"):
        dto.solve(batch_reactor(), space=dto.Legendre(5))

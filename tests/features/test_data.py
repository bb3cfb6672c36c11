"""Computed fields as data in other problems, and coefficients recovered from them."""

import numpy as np
import pytest
from sympy import cos, exp, pi, sin

import dto
from dto import dt, integral, laplace, probe, time_integral
from tests.features.cases import BETA, END, START, A, B, K, gap, new_problem

GRIDS = {"space": dto.Legendre(12), "time": dto.Radau(1, 7)}
SENSOR = 0.9
ROUTES = pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])


def cooling(readings=None, form="laplace"):
    """A bar with an unknown diffusion k. With k = K it is exp(−Kπ²(t − t₀)/4)·sin."""
    problem = new_problem()
    y = problem.state("y", initial=sin(pi * (problem.x[0] - A) / (B - A)))
    k = problem.control("k", varies="constant")
    problem.equation(dt(y), k * laplace(y) if form == "laplace" else dto.div(k * dto.grad(y)))
    problem.dirichlet(y, 0)
    if readings is not None:
        problem.minimize(time_integral((probe(y, SENSOR) - readings(problem.t)) ** 2) / 2)
    return problem


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov", "conjugate-gradient"])
@pytest.mark.parametrize("form", ["laplace", "div"])
def test_a_diffusion_coefficient_is_recovered_from_a_sensor(method, form):
    def readings(t):
        return exp(-K * (pi / (B - A)) ** 2 * (t - START)) * sin(pi * (SENSOR - A) / (B - A))

    found = dto.solve(cooling(readings, form), method, **GRIDS)["k"]
    assert isinstance(found, float)
    assert found == pytest.approx(K, rel=1e-5)


@pytest.mark.slow
@ROUTES
@pytest.mark.parametrize("true", [0.05, 4.0])
def test_it_is_recovered_from_simulated_readings_far_from_the_guess(method, true):
    measured = dto.simulate(cooling(), {"k": true})["y"]
    solution = dto.solve(cooling(lambda t: measured(SENSOR, t=t)), method, space=dto.Legendre(12), time=dto.Radau(4, 7))
    assert solution["k"] == pytest.approx(true, rel=1e-4)


@ROUTES
@pytest.mark.parametrize("unit", [1e-5, 1.0])
def test_it_is_recovered_from_a_bar_that_starts_uniform(method, unit):
    """No gradient shows the coefficient's size at the start, and it may be far from 1."""

    def bar(readings=None):
        problem = new_problem()
        y, k = problem.state("y", initial=20), problem.control("k", varies="constant", guess=unit)
        problem.equation(unit * dt(y) - k * laplace(y), 0)
        problem.dirichlet(y, 20 + 30 * (problem.t - START) ** 2, on="left")
        problem.neumann(y, 0, on="right")
        if readings is not None:
            problem.minimize(time_integral((probe(y, B) - readings(B, t=problem.t)) ** 2))
        return problem

    measured = dto.simulate(bar(), {"k": K * unit}, **GRIDS)["y"]
    assert dto.solve(bar(measured), method, **GRIDS)["k"] == pytest.approx(K * unit, rel=1e-6)


def tracking(target, source=0, prior=0, initial=0, wall=0, upper=None):
    problem = new_problem()
    y, u = problem.state("y", initial=initial), problem.control("u", upper=upper)
    problem.equation(dt(y) - K * laplace(y), u + source)
    problem.dirichlet(y, wall, on="left")
    problem.neumann(y, 0, on="right")
    problem.minimize(integral((y - target) ** 2 + BETA * (u - prior) ** 2) / 2)
    return problem


@ROUTES
def test_a_simulated_field_as_target_source_start_and_wall_value_is_its_formula(method):
    problem = new_problem()
    x, t = problem.x[0], problem.t
    formula = 1 + exp(-K * (t - START)) * cos(x - B)
    y = problem.state("y", initial=formula.subs(t, START))
    problem.equation(dt(y) - K * laplace(y), 0)
    problem.dirichlet(y, formula)
    field = dto.simulate(problem)["y"]
    by_field, by_formula = (
        dto.solve(tracking(2 * data, source=data**2, initial=start, wall=data), method, **GRIDS)
        for data, start in ((field, field(x, t=START)), (formula, formula.subs(t, START)))
    )
    assert by_field.cost == pytest.approx(by_formula.cost, rel=1e-8)
    assert gap(problem, by_field["u"], by_formula["u"]) < 1e-7


@pytest.mark.parametrize(("first", "second"), [("ipopt", "newton-krylov"), ("newton-krylov", "ipopt")])
def test_one_routes_solution_as_the_others_target_is_reached_at_no_cost(first, second):
    problem = new_problem()
    earlier = dto.solve(tracking(problem.x[0] * (problem.t - START)), first, **GRIDS)
    later = dto.solve(tracking(earlier["y"], prior=earlier["u"]), second, **GRIDS)
    assert later.cost < 1e-14 * earlier.cost
    assert gap(problem, later["u"], earlier["u"]) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_solved_field_as_a_bound_holds_between_the_nodes(method):
    problem = new_problem()
    target = problem.x[0] * (problem.t - START)
    free = dto.solve(tracking(target), "newton-krylov", **GRIDS)["u"]
    bounded = dto.solve(tracking(target, upper=free / 2 + 0.1), method, space=dto.Legendre(9), time=dto.Radau(2, 3))[
        "u"
    ]
    x, t = np.linspace(A, B, 31), np.linspace(START, END, 17)[:, None]
    room = free(x, t=t) / 2 + 0.1 - bounded(x, t=t)
    assert room.min() == pytest.approx(0, abs=1e-14)
    assert room.max() > 0.05

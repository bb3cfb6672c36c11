"""A fault of the problem is found early, and reads the same by every method."""

import re

import pytest
from sympy import Matrix, exp

import dto
from dto import Box, Problem, div, dt, grad, integral, laplace, probe, time_integral

METHODS = "ipopt", "pdas"


def common_failure(problem, most_steps=60):
    """Return the status and the cause, which must not depend on the method."""
    found = set()
    for method in METHODS:
        with pytest.raises(dto.ConvergenceError) as caught:
            dto.solve(problem, method)
        assert caught.value.solution.iterations <= most_steps
        found.add((caught.value.solution.status, str(caught.value).partition(" did not converge. ")[2]))
    assert len(found) == 1
    return found.pop()


def reactor(limit):
    problem = Problem(Box((0, 1)))
    c, hot = problem.state("c", guess=1), problem.state("T", guess=550, upper=limit)
    jacket = problem.control("jacket", lower=500, upper=700)
    rate, speed = 3 * exp(-8000 * (1 / hot - 1 / 600)) * c, Matrix([1])
    problem.equation(div(c * speed - 0.01 * grad(c)), -rate)
    problem.equation(div(hot * speed - 0.01 * grad(hot)), 60 * rate + 4 * (jacket - hot))
    for state, feed in ((c, 1), (hot, 600)):
        problem.flux(state, -feed, on="left")
        problem.neumann(state, 0, on="right")
    problem.minimize(probe(c, 1) + 1e-7 * integral((jacket - 600) ** 2))
    return problem


def test_a_hot_spot_limit_below_the_feed_names_both():
    status, cause = common_failure(reactor(580))
    assert status == "infeasible" and "_equation" not in cause
    assert re.search(r"the bound of T is violated by 1\d\.\d at x = 0\..*flux condition of T on left", cause)


@pytest.mark.slow
def test_one_just_above_the_feed_is_met():
    assert dto.solve(reactor(601))["T"].values.max() == pytest.approx(601, abs=0.05)


@pytest.mark.slow
def test_only_the_limits_that_conflict_are_named():
    problem = Problem(time=(0, 1))
    way, speed = problem.state("way", initial=0), problem.state("speed", initial=0, upper=1)
    thrust = problem.control("thrust", lower=-10, upper=10)
    problem.equation(dt(way), speed)
    problem.equation(dt(speed), thrust - speed**2)
    problem.constrain(way, equals=2, at=1, name="arrival")
    problem.constrain(time_integral(thrust), upper=100, name="fuel")
    problem.minimize(time_integral(thrust**2))
    status, cause = common_failure(problem)
    assert status == "infeasible" and "fuel" not in cause
    assert all(words in cause for words in ("constraint arrival", "bound of speed", "bounds of thrust upwards"))


def burning(bound):
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=2), problem.control("u", lower=-bound, upper=bound)
    problem.equation(dt(y), laplace(y) + y**2 + u)
    problem.flux(y, 0)
    problem.minimize(integral(y**2 + u**2))
    return problem


@pytest.mark.slow
def test_a_blow_up_that_no_control_prevents_is_named_with_its_time():
    # With u = −1, y = coth(arcoth 2 − t), and arcoth 2 = 0.5493.
    status, cause = common_failure(burning(1))
    assert status == "non-finite" and cause.startswith("The state y blows up by t = 0.549")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_one_that_a_control_prevents_is_prevented(method):
    assert dto.solve(burning(8), method).cost == pytest.approx(10.9618, rel=1e-4)


@pytest.mark.slow
def test_so_is_one_that_only_a_control_between_its_bounds_prevents():
    problem = Problem(time=(0, 1))
    y, u = problem.state("y", initial=2), problem.control("u", varies="constant", lower=0, upper=1, guess=0.05)
    problem.equation(dt(y), y**2 - 12 * u * (1 - u) * y)
    problem.minimize(time_integral(y**2))
    assert dto.solve(problem)["u"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.slow
def test_a_steady_state_that_does_not_exist_is_named():
    problem = Problem(Box((0, 1)))
    y, u = problem.state("y"), problem.control("u", lower=-1, upper=1)
    problem.equation(-laplace(y), 8 * exp(y) + u)  # Bratu's equation has solutions up to the factor 3.51
    problem.dirichlet(y, 0)
    problem.minimize(integral(y**2 + u**2))
    assert "no steady state of y" in common_failure(problem, most_steps=300)[1]


@pytest.mark.slow
def test_a_front_that_the_first_grid_cannot_hold_is_not_taken_for_that():
    problem = Problem(Box((0, 1)))
    y, u = problem.state("y"), problem.control("u", varies="constant", lower=40, upper=60)
    problem.equation(div(y * Matrix([1]) - 1e-3 * grad(y)), u * (1 - y) * exp(12 * y - 4) / 10)
    problem.flux(y, 0, on="left")
    problem.neumann(y, 0, on="right")
    problem.minimize(integral(y))
    assert dto.solve(problem)["u"] == pytest.approx(40)


@pytest.mark.parametrize(("rate", "grows"), [(exp, True), (lambda y: 1 / (2 - 2 * y), False)])
def test_a_simulation_speaks_of_a_blow_up_only_if_a_state_grows(rate, grows):
    problem = Problem(time=(0, 2))
    y = problem.state("y", initial=0)
    problem.equation(dt(y), rate(y))
    with pytest.raises(dto.ConvergenceError, match=r"at t = (1|1\.0000\d*|0\.9999\d*) ") as caught:
        dto.simulate(problem)
    assert ("blow up" in str(caught.value)) == grows

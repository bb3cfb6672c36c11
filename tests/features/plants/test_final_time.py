"""A free final time."""

import numpy as np
import pytest
from scipy import optimize
from sympy import Abs, Piecewise, sin

import dto
from dto import Box, Problem, dt, integral, laplace, probe

BOTH = ["ipopt", "pdas"]


def cart(stated=1.0, **options):
    """From rest to rest."""
    problem = Problem(time=(0, stated))
    end = problem.final_time("T", lower=0.1, upper=10)
    s, v, a = problem.state("s", initial=0), problem.state("v", initial=0), problem.control("a", **options)
    problem.equation(dt(s), v)
    problem.equation(dt(v), a)
    problem.constrain(s, equals=1, at=end)
    problem.constrain(v, equals=0, at=end)
    return problem, end, v, a


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("brake", [1, 2.3])
def test_the_least_time_and_its_switch_are_found(method, brake):
    problem, end, _, _ = cart(lower=-brake, upper=1)
    problem.minimize(end)
    solution = dto.solve(problem, method)
    least = np.sqrt(2 * (1 + 1 / brake))
    assert solution["T"] == pytest.approx(least, rel=1e-3)
    switch = least * brake / (1 + brake)
    assert solution["a"](t=switch + 1e-3 * least * np.array([-1, 1])) == pytest.approx([1, -brake], abs=0.1)


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
@pytest.mark.parametrize("stated", [1, 5])
@pytest.mark.slow
def test_fields_and_adjoints_are_in_true_time(method, stated):
    """The cost is T + 6/T³."""
    problem, end, _, a = cart(stated)
    problem.minimize(end + integral(a**2 / 2))
    solution, best = dto.solve(problem, method, time=dto.Radau(2, 3)), 18**0.25
    t = np.linspace(0, 0.999 * best, 5)
    assert solution["T"] == pytest.approx(best, rel=1e-6)
    assert solution["a"](t=t) == pytest.approx(6 / best**2 * (1 - 2 * t / best), abs=1e-5)
    assert solution.adjoint("v")(t=t) == pytest.approx(-solution["a"](t=t), abs=1e-5)
    assert solution["v"].integral() == pytest.approx(1)
    assert dto.simulate(problem, solution).cost == pytest.approx(solution.cost, rel=1e-5)
    assert dto.solve(problem, method, time=dto.Radau(3, 4), start=solution).cost == pytest.approx(solution.cost)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.slow
def test_pieces_scale_with_the_horizon(method):
    """Two halves with ±4/T² cost T + 8/T³."""
    problem, end, _, a = cart(pieces=2)
    problem.minimize(end + integral(a**2 / 2))
    solution, best = dto.solve(problem, method), 24**0.25
    assert solution["T"] == pytest.approx(best, rel=1e-6)
    assert solution["a"](t=best * np.array([0.49, 0.51])) == pytest.approx([4 / best**2, -4 / best**2], rel=1e-5)


def heated(t_end=None):
    """A uniform rod with a source that starts at a fixed time, a wave in t, and a reading at a fixed time."""
    problem = Problem(Box((0, 1)), time=(0, t_end or 1.5))
    t, end = problem.t, t_end or problem.final_time("T", lower=0.6, upper=4)
    y, u = problem.state("y", initial=0), problem.control("u", varies="time")
    problem.equation(dt(y), laplace(y) + u + Piecewise((sin(t), t > 0.3), (0, True)))
    problem.flux(y, 0)
    late = integral((y - 1) ** 2, where=t > end - 0.05)
    problem.minimize(end / 2 + integral(u**2) + probe(y, 0.5, at=0.5) ** 2 + 5 * integral((y - 1) ** 2, at=end) + late)
    return problem


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.slow
def test_fixed_times_stay_where_they_are(method):
    def fixed(end):
        time = dto.Radau(edges=[0, 0.3, 0.5, end - 0.05, end], stages=5)
        return dto.solve(heated(end), "newton-krylov", space=dto.Legendre(3), time=time).cost

    solution = dto.solve(heated(), method, space=dto.Legendre(3), time=dto.Radau(1, 5))
    costs = [fixed(solution["T"] + step) for step in (-1e-3, 0, 1e-3)]
    assert solution.cost == pytest.approx(costs[1], rel=1e-7)
    assert costs[1] < min(costs[0], costs[2])


def test_the_gradient_by_the_final_time_is_right():
    table = dto.check_gradient(heated(), {"T": 2, "u": 0.3}, {"T": 0.1}, space=dto.Legendre(3), time=dto.Radau(1, 4))
    assert table["error"].min() < 1e-6


def test_a_simulation_runs_to_the_given_final_time():
    problem, _, _, _ = cart()
    assert dto.simulate(problem, {"a": problem.t, "T": 3})["v"](t=3) == pytest.approx(4.5)
    assert dto.simulate(problem, {"a": 1})["v"].timeline.interval == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", BOTH)
def test_fuel_and_time_are_traded_exactly(method):
    """Full thrust for b, coast, and full brake: the cost is b + 1/b + 2b."""
    problem, end, _, a = cart(lower=-1, upper=1)
    problem.minimize(end + integral(Abs(a)))
    best = optimize.minimize_scalar(lambda b: 3 * b + 1 / b, bounds=(0.1, 1)).fun
    solution = dto.solve(problem, method)
    assert solution.cost == pytest.approx(best, rel=1e-3) and list(solution.controls) == ["T", "a"]
    assert solution["a"](t=solution["T"] / 2) == 0


def test_the_transversality_condition_is_printed():
    problem, end, _, _ = cart(lower=-1, upper=1)
    problem.minimize(end)
    text = str(dto.derive(problem))
    assert "Transversality condition of T" in text and "H|(t=T) + 1 + mu_T = 0" in text and "at t = T" in text


@pytest.mark.parametrize(
    ("options", "at", "error", "message"),
    [
        ({}, 0.5, dto.ProblemError, "fixed time must precede"),
        ({"pieces": [0.5]}, None, dto.ProblemError, "fixed time must precede"),
        ({"pieces": 4}, 0.05, dto.UnsupportedError, "change their order at T = 0.2"),
    ],
)
def test_times_that_the_horizon_would_overtake_are_refused(options, at, error, message):
    problem, end, v, a = cart(**options)
    problem.minimize(end + integral(v**2 + a**2, at=at))
    with pytest.raises(error, match=message):
        dto.solve(problem)


def test_a_violation_is_placed_in_true_time():
    problem, end, v, a = cart(stated=8)
    problem.constrain(v, upper=0.6, name="speed")
    problem.minimize(end + integral(a**2 / 2))
    solution = dto.solve(problem, time=dto.Radau(3, 2))
    assert 0 < float(solution.verify().places["speed"].removeprefix("at t = ")) < solution["T"] < 3

"""The answer depends neither on the units of a statement nor on its origins."""

import numpy as np
import pandas as pd
import pytest
from sympy import exp, log, sin

import dto
from dto import Box, Problem, dt, integral, laplace, misfit, probe
from dto.calculus.form import normal_form
from dto.planning.centring import Centring
from dto.planning.limits import Plan
from dto.routes import DIRECT
from tests.scales.framed import PROBLEMS, QUANTITIES, Axis, Frame, limited_heating, plain_answer

pytestmark = pytest.mark.filterwarnings("error::dto.DtoWarning")

GRID = {"space": dto.Legendre(10), "time": dto.Radau(4, 3)}
PRESSURE = Frame(state=Axis(101325), control=Axis(-3e4), cost=Axis(1e6))


def assert_unchanged(builder, frames, method, refine):
    control, cost = plain_answer(builder, Frame(), method, refine=refine)
    for frame in frames:
        moved, its_cost = plain_answer(builder, frame, method, refine=refine)
        measure = np.mean if refine else np.max  # refining aims at the L¹ norm
        assert measure(np.abs(moved - control)) < 2e-3 * measure(np.abs(control)), frame
        assert its_cost == pytest.approx(cost, rel=1e-3, abs=1e-7), frame


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
@pytest.mark.parametrize(("seed", "builder"), list(enumerate(PROBLEMS)))
def test_a_random_frame_moves_no_control(seed, builder, method):
    assert_unchanged(builder, [Frame.random(100 + seed)], method, refine=False)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
@pytest.mark.parametrize("builder", PROBLEMS)
def test_the_farthest_frames_and_many_random_ones_move_no_control(builder, method):
    axes = Axis(1e8), Axis(-1e8), Axis(0, 1e8), Axis(0, 1e-8)
    frames = [Frame(**{name: axis}) for name in QUANTITIES for axis in axes]
    assert_unchanged(builder, [*frames, *map(Frame.random, range(10))], method, refine=False)


@pytest.mark.slow
@pytest.mark.parametrize("builder", PROBLEMS)
def test_nor_do_they_after_refining(builder):
    assert_unchanged(builder, map(Frame.random, range(2, 6)), "ipopt", refine=True)


def test_an_ordinary_problem_is_solved_as_it_was_stated():
    form = normal_form(limited_heating(Frame(state=Axis(3))))
    assert Centring.of(Plan(form, DIRECT, *GRID.values())).form is form


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_solution_is_in_the_users_own_numbers(method):
    rows = []
    solution = dto.solve(limited_heating(PRESSURE), method, progress=rows.append, **GRID)
    plain = dto.solve(limited_heating(Frame()), method, **GRID)
    assert solution["y"].values.max() == pytest.approx(101325.6, abs=1e-6)
    assert solution["u"](0.5, t=0.01) == pytest.approx(-3e4 + 3, abs=1e-6)
    assert solution.adjoints["y"].values == pytest.approx(plain.adjoints["y"].values, abs=1e-6)
    assert solution.verify().cost - 1e6 == pytest.approx(plain.verify().cost, abs=1e-5)
    for cost in (solution.cost, solution.history["cost"].iloc[-1], rows[-1]["cost"]):
        assert cost - 1e6 == pytest.approx(plain.cost, abs=1e-6)


def test_a_start_and_a_last_iterate_are_in_them_too():
    problem = limited_heating(PRESSURE)
    with pytest.raises(dto.ConvergenceError) as caught:
        dto.solve(problem, dto.Ipopt(max_iterations=1), start={"y": 101325.2, "u": -3e4 + 1}, **GRID)
    last = caught.value.solution
    assert np.abs(last["y"].values - 101325).max() < 1 and abs(last.cost - 1e6) < 1
    solution = dto.solve(problem, start=last, **GRID)
    assert dto.solve(problem, start=solution, **GRID).iterations < solution.iterations


def test_a_built_model_keeps_the_users_variables_and_is_scaled_by_their_variation():
    model = dto.build(limited_heating(PRESSURE), **GRID)
    assert model.y[0, 0].value == 101325
    plain = dto.solve(limited_heating(Frame()), **GRID)
    assert dto.solve(model)["u"].values + 3e4 == pytest.approx(plain["u"].values, abs=6e-3)


def test_faulty_data_are_named_in_the_users_own_numbers():
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=101326, upper=101325.5), problem.control("u")
    problem.equation(dt(y), laplace(y) + u)
    problem.flux(y, 0)
    problem.minimize(integral((y - 101325) ** 2 + u**2))
    with pytest.raises(dto.ProblemError, match="initial value of y is 101326"):
        dto.solve(problem)


def test_a_fixed_cost_that_varies_in_time_is_added_back():
    def solved(load):
        problem = Problem(Box((0, 1)), time=(0, 1))
        y, u = problem.state("y", initial=0, upper=0.6), problem.control("u", lower=-5, upper=3)
        problem.equation(dt(y), laplace(y) + u)
        problem.flux(y, 0)
        problem.minimize(integral((y - 1) ** 2 + 0.005 * u**2 + load * (1 + sin(problem.t))))
        return dto.solve(problem, **GRID)

    plain, loaded = solved(0), solved(1e6)
    assert loaded["u"].values == pytest.approx(plain["u"].values, abs=1e-4)
    assert loaded.cost - plain.cost == pytest.approx(1e6 * (2 - np.cos(1)), rel=1e-7)


def test_a_fitted_level_and_its_error_are_those_of_its_deviation():
    times = np.linspace(0.1, 2, 20)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(times))

    def estimates(base):
        problem = Problem(Box((0, 1)), time=(0, 2))
        y = problem.state("y", initial=base)
        level = problem.control("level", varies="constant", guess=base + 0.5)
        rate = problem.control("rate", varies="constant", lower=0, guess=1)
        problem.equation(dt(y), laplace(y) + rate * (level - y))
        problem.flux(y, 0)
        problem.minimize(misfit(probe(y, 0.5), pd.Series(base + 1 - np.exp(-2 * times) + noise, index=times)))
        return dto.solve(problem).estimates()

    plain, raised = estimates(0), estimates(101325)
    assert raised["estimate"].to_numpy() - [101325, 0] == pytest.approx(plain["estimate"].to_numpy(), rel=1e-4)
    assert raised["standard_error"].to_numpy() == pytest.approx(plain["standard_error"].to_numpy(), rel=3e-3)


def test_a_steep_function_of_a_large_temperature_does_not_overflow():
    def control(base):
        problem = Problem(time=(0, 1))
        y, u = problem.state("y", initial=base), problem.control("u")
        problem.equation(dt(y), exp(y - base) / 4 + u)
        problem.minimize(dto.time_integral((y - base) ** 2 + u**2))
        return dto.solve(problem, time=dto.Radau(4, 3))["u"].values

    assert control(1000.0) == pytest.approx(control(0.0), abs=1e-6)


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
@pytest.mark.parametrize("hidden", ["in a logarithm", "in a square", "in a state"])
def test_a_fixed_part_that_cannot_be_taken_off_moves_nothing_either(hidden, method):
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=0, upper=0.6), problem.control("u", lower=-5, upper=3)
    problem.equation(dt(y), laplace(y) + u)
    problem.flux(y, 0)
    cost = integral((y - 1) ** 2 + 0.005 * u**2)
    if hidden == "in a state":
        idle = problem.state("idle", initial=1e3, varies="time")
        problem.equation(dt(idle), -idle)
        problem.minimize(cost + dto.time_integral(idle**2))
    else:
        problem.minimize(log(1e6 + cost) if hidden == "in a logarithm" else (1e6 + cost) ** 2)
    plain = dto.solve(limited_heating(Frame()), method, **GRID)
    assert dto.solve(problem, method, **GRID)["u"].values == pytest.approx(plain["u"].values, abs=2e-3 * 3)

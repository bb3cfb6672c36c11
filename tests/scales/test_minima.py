"""A point is called optimal only if it is a minimum, and a fit is found from wherever SciPy finds it."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from sympy import Max, exp, log, tanh

import dto
from dto import Box, Problem, dt, integral, laplace, misfit, time_integral

METHODS = ["ipopt", "auto"]
TEMPERATURES, DIFFUSIVITIES = np.arange(295.0, 340, 10), np.array([0.31, 0.58, 1.13, 1.83, 3.25]) * 1e-10


def heated(cost, **control):
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=0), problem.control("u", **control)
    problem.equation(dt(y), laplace(y) + u)
    problem.flux(y, 0)
    problem.minimize(cost(y, u))
    return problem


def arrhenius(factor, energy):
    problem = Problem(Box((295, 335)))
    a = problem.control("a", varies="constant", lower=0, guess=factor)
    e = problem.control("e", varies="constant", lower=0, guess=energy)
    problem.minimize(misfit(a * exp(-e / problem.x[0]), pd.DataFrame({"x": TEMPERATURES, "D": DIFFUSIVITIES})))
    return problem


def arrhenius_by_scipy():
    def residuals(z):
        return 1e10 * (np.exp(z[0] - z[1] / TEMPERATURES) - DIFFUSIVITIES)

    logarithm, energy = least_squares(residuals, [-4.5, 5800], x_scale=[1, 300], xtol=1e-14, ftol=1e-14).x
    return np.exp(logarithm), energy


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-5, 1e-3, 1])
@pytest.mark.parametrize("energy", [4000, 6000, 9000])
def test_an_arrhenius_fit_with_lower_bounds_only_is_found_from_afar(method, factor, energy):
    solution = dto.solve(arrhenius(factor, energy), method)
    assert solution.converged
    assert (solution["a"], solution["e"]) == pytest.approx(arrhenius_by_scipy(), rel=1e-5)


@pytest.mark.parametrize("start", [(1e-3, 6000), (1, 4000)])
def test_ipopt_by_itself_is_helped_off_the_plateau(start):
    solution = dto.solve(arrhenius(*start), dto.Ipopt(head_start=False))
    assert solution["e"] == pytest.approx(arrhenius_by_scipy()[1], rel=1e-4)


def test_the_history_of_a_fit_shows_its_trust_region_descending():
    history = dto.solve(arrhenius(1, 4000)).history
    costs = history.loc[history["method"] == "trust-region", "cost"]
    assert len(costs) > 3 and (np.diff(costs) <= 0).all() and history["method"].iloc[-1] == "ipopt"


def test_a_fit_ends_on_a_bound_that_is_in_its_way():
    problem = Problem(Box((0, 3)))
    rate = problem.control("rate", varies="constant", lower=0, upper=1.5, guess=0.1)
    x = np.linspace(0, 3, 12)
    problem.minimize(misfit(exp(-rate * problem.x[0]), pd.DataFrame({"x": x, "y": np.exp(-2 * x)})))
    solution = dto.solve(problem)
    assert solution["rate"] == pytest.approx(1.5, rel=1e-7) and solution.estimates()["at_bound"].all()


def test_a_fit_whose_rate_runs_off_is_not_called_optimal():
    problem = Problem(Box((1, 3)))
    level, rate = (problem.control(name, varies="constant", lower=0, guess=1) for name in ("level", "rate"))
    readings = pd.DataFrame({"x": [1, 2, 3], "y": [2.2, 2.0, 1.8]})  # they fall, and the model can only rise
    problem.minimize(misfit(level * (1 - exp(-rate * problem.x[0])), readings))
    with pytest.warns(dto.DtoWarning, match="rate"):
        solution = dto.solve(problem)
    assert solution.status == "acceptable" and solution["level"] == pytest.approx(2, rel=1e-5)


def robertson(y, k):
    slow, pairing, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return [back - slow, slow - back - pairing, pairing]


KINETICS = {
    "monod": (
        lambda y, k: [k[0] * y[1] / (k[1] + y[1]) * y[0], -k[0] / k[2] * y[1] / (k[1] + y[1]) * y[0]],
        ([0.05, 10], np.linspace(0.5, 16, 30)),
        ([0.5, 1.5, 0.45], [1.6, 0.4, 0.2]),
    ),
    "robertson": (
        robertson,
        ([1, 0, 0], np.geomspace(1e-4, 1e5, 40)),
        ([0.04, 3e7, 1e4], [0.2, 5e6, 6e4]),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", KINETICS)
def test_stiff_kinetics_are_fitted_as_by_scipy(name, method):
    rates, (start, times), (true, guess) = KINETICS[name]

    def simulated(k):
        return solve_ivp(lambda _, y: rates(y, k), (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-14).y[:2]

    sigma = 0.02 * simulated(true).max(axis=1, keepdims=True)
    readings = simulated(true) + sigma * np.random.default_rng(1).normal(size=(2, len(times)))
    reference = least_squares(lambda k: ((simulated(k) - readings) / sigma).ravel(), true, x_scale=true, diff_step=1e-5)

    problem = Problem(time=(0, times[-1]))
    states = [problem.state(f"y{i}", initial=value) for i, value in enumerate(start)]
    constants = [problem.control(f"k{i}", varies="constant", lower=0, guess=value) for i, value in enumerate(guess)]
    for state, rate in zip(states, rates(states, constants), strict=True):
        problem.equation(dt(state), rate)
    problem.minimize(sum(misfit(states[i], pd.Series(readings[i], index=times), sigma=sigma[i, 0]) for i in (0, 1)))
    table = dto.solve(problem, method).estimates()
    assert (np.abs(table["estimate"] - reference.x) < 0.1 * table["standard_error"]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("cost", "control"),
    [
        (lambda y, u: -integral(log(1 + y)), {"lower": 0, "varies": "constant"}),
        (lambda y, u: integral(exp(-y) - log(u)), {"lower": 1e-3, "guess": 1}),
        (lambda y, u: integral(exp(-y), at=1), {"lower": 0, "varies": "constant"}),
        (lambda y, u: integral((tanh(y) - 2) ** 2, at=1), {"varies": "constant"}),
        pytest.param(lambda y, u: integral(1 / (1 + y)), {"lower": 0, "varies": "time"}, marks=pytest.mark.slow),
    ],
)
def test_a_cost_that_falls_for_ever_has_no_optimum(method, cost, control):
    with pytest.raises(dto.ConvergenceError, match=r"(unbounded below|no minimum).*control u") as caught:
        dto.solve(heated(cost, **control), method)
    assert caught.value.solution.status == "unbounded" and type(caught.value) is dto.ConvergenceError


def test_a_minimum_that_lies_far_out_is_no_infinity():
    problem = heated(lambda y, u: 1e-5 * u - integral(log(1 + y), at=1), lower=0, varies="constant")
    assert dto.solve(problem)["u"] == pytest.approx(1e5 - 1, rel=1e-3)


def test_a_cost_that_is_truly_flat_is_solved_and_says_so():
    with pytest.warns(dto.DtoWarning, match="cost is flat in u"):
        solution = dto.solve(heated(lambda y, u: integral(Max(0, 1 - y) ** 3, at=1), lower=0, varies="constant"))
    assert solution["u"] > 0.999


def tank(rate, cost, **control):
    problem = Problem(time=(0, 1))
    y, u = problem.state("y", initial=1), problem.control("u", varies="constant", lower=0, **control)
    problem.equation(dt(y), rate(y, u))
    problem.minimize(time_integral(cost(y, problem.t)))
    return problem


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_start_on_a_plateau_is_left(method):
    problem = tank(lambda y, u: -1e8 * exp(-u / 2500) * y, lambda y, t: (y - exp(-2 * t)) ** 2, guess=3e5)
    assert dto.solve(problem, method)["u"] == pytest.approx(2500 * np.log(5e7), rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_narrow_well_is_not_left_for_a_higher_cost(method):
    well = tank(lambda y, u: -exp(-(((u - 1) / 0.1) ** 2)), lambda y, t: y, guess=1.1)
    assert dto.solve(well, method)["u"] == pytest.approx(1, rel=1e-4)
    beside_a_basin = tank(
        lambda y, u: (u - 5) ** 2 / 25 - 2 * exp(-(((u - 0.03) / 0.01) ** 2)), lambda y, t: y, guess=0.03, upper=10
    )
    assert dto.solve(beside_a_basin, method)["u"] == pytest.approx(0.03, rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_guess_on_a_maximum_or_on_an_inflection_is_left(method):
    two_wells = heated(lambda y, u: integral((y**2 - 1) ** 2, at=1), varies="constant")
    assert abs(dto.solve(two_wells, method)["u"]) == pytest.approx(1, rel=1e-4)
    cubic = heated(lambda y, u: integral(y**3, at=1), varies="constant", lower=-2, upper=2)
    assert dto.solve(cubic, method)["u"] == pytest.approx(-2)


@pytest.mark.filterwarnings("error")
def test_a_constant_that_is_fitted_to_zero_is_still_determined():
    problem, x = Problem(Box((0, 20))), np.linspace(0.5, 20, 30)
    a, b, c = (problem.control(name, varies="constant", guess=1) for name in "abc")
    problem.minimize(misfit(a * problem.x[0] + b + c * problem.x[0] ** 2, pd.DataFrame({"x": x, "y": 3 * x})))
    table = dto.solve(problem).estimates()
    assert table["estimate"].tolist() == pytest.approx([3, 0, 0], abs=1e-9)
    assert np.isfinite(table["standard_error"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_long_valley_is_not_taken_for_a_way_to_infinity(method):
    problem, x = Problem(Box((50, 125))), np.linspace(50, 125, 16)
    guesses = {"a": 2, "b": 4e5, "c": 2.5e4}
    a, b, c = (problem.control(name, varies="constant", guess=guess) for name, guess in guesses.items())
    readings = pd.DataFrame({"x": x, "y": 0.0056 * np.exp(6180 / (x + 345))})
    problem.minimize(misfit(a * exp(b / (problem.x[0] + c)), readings))
    assert dto.solve(problem, method)["c"] == pytest.approx(345, rel=1e-5)

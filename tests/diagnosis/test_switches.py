"""A jump in a control is refused, one in a state draws a warning, and a mere change of formula is solved."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Abs, Eq, Heaviside, Max, Mod, Piecewise, ceiling, floor, sign, sin, sqrt, tanh

import dto
from dto import dt, integral, laplace, probe
from dto.calculus.form import normal_form
from dto.diagnosis.switches import check_switches
from tests.features.rods import coarse, rod


def step(condition):
    return Piecewise((1, condition), (0, True))


def timer(heating):
    """A uniform rod that gains one degree per unit of time until it is switched off, and should end at 0.8."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    y, off = problem.state("y", initial=0), problem.control("off", varies="constant", lower=0, upper=1, guess=0.3)
    problem.equation(dt(y), laplace(y) + heating(problem.t, off))
    problem.flux(y, 0)
    problem.minimize((integral(y, at=1) - 0.8) ** 2)
    return problem


@pytest.mark.parametrize("call", [dto.solve, dto.build, lambda problem: dto.solve(problem, "pdas")])
def test_a_time_of_switching_is_refused_by_name(call):
    with pytest.raises(dto.UnsupportedError, match=r"equation of y jumps with the control off.*tanh\(\(off - t\)/w\)"):
        call(timer(lambda t, off: step(t < off)))


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_the_advice_works(method):
    problem = timer(lambda t, off: (1 + tanh((off - t) / 0.05)) / 2)
    solution = dto.solve(problem, method, space=dto.Legendre(3), time=dto.Radau(10))
    assert solution["off"] == pytest.approx(0.8, abs=1e-3)


def test_a_simulation_takes_the_jump():
    solution = dto.simulate(timer(lambda t, off: step(t < off)), {"off": 0.45}, time=dto.CrankNicolson(20))
    assert solution["y"](0.5, t=1) == pytest.approx(0.45)


@pytest.mark.parametrize(
    "source",
    [
        lambda y, u, x: sign(u),
        lambda y, u, x: Heaviside(u - 3e4),
        lambda y, u, x: floor(u),
        lambda y, u, x: ceiling(u + x),
        lambda y, u, x: Mod(u, 2),
        lambda y, u, x: step(y < u),
        lambda y, u, x: u * step(Abs(u - 2) < 1e-4),
        lambda y, u, x: step(integral(u) > 1),
        lambda y, u, x: 1e-9 * step((u > 1e-6) & (x < 0.5)),
    ],
)
def test_every_kind_of_jump_in_a_control_is_refused(source):
    with pytest.raises(dto.UnsupportedError, match="equation of y jumps with the control u"):
        check_switches(normal_form(rod(source=source)[0]))


def test_jumps_in_costs_and_constraints_are_refused():
    with pytest.raises(dto.UnsupportedError, match="cost jumps with the control u"):
        dto.solve(rod(cost=lambda y, u, x: y**2 + step(u > 0))[0])
    problem, _, u, _ = rod()
    problem.constrain(integral(Heaviside(u)), upper=0.5, name="duty")
    with pytest.raises(dto.UnsupportedError, match="constraint duty jumps with the control u"):
        dto.solve(problem)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "source",
    [
        lambda y, u, x: u * step(x < 0.5),
        lambda y, u, x: u * Heaviside(u),
        lambda y, u, x: sign(u) * sqrt(Abs(u)),
        lambda y, u, x: Max(u, 0) - Piecewise((y**2, y > 1), (2 * y - 1, True)),
        lambda y, u, x: Piecewise((1, Eq(u, 0)), (sin(u) / u, True)),
        lambda y, u, x: Piecewise((u**2, u < 1.4142136), (2, True)),
        lambda y, u, x: (u - x) * step(u > x),
        lambda y, u, x: u * sign(u + 20),  # beyond the bounds
    ],
)
def test_a_continuous_expression_is_allowed(source):
    check_switches(normal_form(rod(source=source, control={"lower": -10})[0]))


@settings(max_examples=15)
@given(st.floats(-5, 5), st.sampled_from([-1, 1]), st.booleans())
def test_a_jump_is_told_from_a_kink_at_any_scale(decade, side, broken):
    where = side * 10**decade
    form = normal_form(rod(source=lambda y, u, x: Piecewise((u, u < where), (where * (1 + 0.05 * broken), True)))[0])
    if broken:
        with pytest.raises(dto.UnsupportedError):
            check_switches(form)
    else:
        check_switches(form)


def test_a_jump_in_a_state_draws_a_warning():
    problem = rod(source=lambda y, u, x: u + step(probe(y, 0.5) > 50))[0]
    with pytest.warns(dto.DtoWarning, match="jumps with the state y.*may not be optimal"):
        coarse(problem, "ipopt")

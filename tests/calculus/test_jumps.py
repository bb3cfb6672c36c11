"""k·Δy is not ∇·(k∇y) where k jumps, so such a statement is refused with both cures."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Abs, Heaviside, Max, Piecewise, cos, floor, pi

import dto
from dto import div, dt, grad, laplace
from dto.calculus.form import normal_form


def layered(condition):
    return Piecewise((1, condition), (10, True))


def wall(operator):
    problem = dto.Problem(dto.Box((0, 1)))
    y = problem.state("T")
    problem.equation(operator(problem.x[0], y), 0)
    problem.dirichlet(y, 0, on="left")
    problem.dirichlet(y, 100, on="right")
    return problem


@pytest.mark.parametrize(
    ("operator", "place"),
    [
        (lambda x, y: layered(x < 0.5) * laplace(y), "near x = 0.5"),
        (lambda x, y: (1 + Heaviside(x - 0.3)) * y.diff(x, 2), "near x = 0.3"),
        (lambda x, y: (1 + floor(1.25 * x)) * div(y * grad(y)), "near x = 0.8"),
        (lambda x, y: laplace(y) / layered(y < 40), "with the value of T"),
    ],
)
def test_a_jump_outside_div_is_refused(operator, place):
    with pytest.raises(dto.ProblemError, match=rf"jumps {place}.*div\(k\*grad\(T\)\).*divide"):
        dto.simulate(wall(operator))


@settings(max_examples=10)
@given(st.floats(0.01, 0.99), st.floats(-7, -2))
def test_a_layer_is_found_however_thin(middle, decade):
    with pytest.raises(dto.ProblemError, match="jumps near"):
        normal_form(wall(lambda x, y: layered(Abs(x - middle) < 10**decade) * laplace(y)))


@pytest.mark.parametrize(
    "coefficient",
    [lambda x: Piecewise((1, x < 0.5), (2 * x, True)), lambda x: layered(x <= 1), lambda x: Max(x, 0.2)],
)
def test_a_continuous_coefficient_outside_div_is_taken_as_written(coefficient):
    solution = dto.simulate(wall(lambda x, y: coefficient(x) * laplace(y)), space=dto.FiniteDifference(101))
    assert solution["T"](0.5) == pytest.approx(50, rel=1e-2)


def heated(domain, operator):
    problem = dto.Problem(domain, time=(0, 1))
    y = problem.state("y", initial=0)
    problem.equation(dt(y), operator(y, problem.t, *problem.x) + 1)
    problem.flux(y, 0)
    return problem


def test_only_a_jump_along_the_derivative_and_inside_the_domain_counts():
    square = dto.Box((0, 1), (0, 1))
    normal_form(heated(square, lambda y, t, a, b: layered(t < 0.5) * laplace(y)))
    normal_form(heated(square, lambda y, t, a, b: layered(b < 0.5) * y.diff(a, 2) + y.diff(b, 2)))
    normal_form(heated(dto.Disc(), lambda y, t, a, b: layered(a**2 + b**2 < 1.1) * laplace(y)))
    with pytest.raises(dto.ProblemError, match="jumps near"):
        normal_form(heated(dto.Disc(), lambda y, t, a, b: layered(a**2 + b**2 < 0.1) * laplace(y)))


def test_a_periodic_axis_may_hide_a_jump():
    ring = dto.Box((0, 1), periodic=True)
    normal_form(heated(ring, lambda y, t, x: (2 + cos(2 * pi * x)) * laplace(y)))
    with pytest.raises(dto.ProblemError, match="between the ends of the periodic axis x"):
        normal_form(heated(ring, lambda y, t, x: (1 + x) * laplace(y)))

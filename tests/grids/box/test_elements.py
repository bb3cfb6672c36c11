"""Grids with edges: their orders, their one-sided data, their spellings and their files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Heaviside, Piecewise, cos, exp, floor, pi, sin

import dto
from dto import Box, Problem, convolve, div, dt, grad, integral, laplace, time_integral
from dto.grids.spelling import brief, parse_space, parse_time

UNEVEN = [0, 0.07, 0.3, 0.35, 1]


def wall(at, ratio):
    problem = Problem(Box((0, 1)))
    y = problem.state("y")
    problem.equation(-div(Piecewise((1, problem.x[0] < at), (ratio, True)) * grad(y)), 0)
    problem.dirichlet(y, problem.x[0])
    return problem


@settings(max_examples=8)
@given(st.floats(0.01, 0.99), st.floats(0.01, 100), st.sampled_from([dto.Legendre, dto.FiniteDifference]))
def test_resistances_in_series_are_exact_with_an_edge_on_the_jump(at, ratio, kind):
    y = dto.simulate(wall(at, ratio), space=kind(3, edges=[0, at, 1]))["y"]
    assert y(at) == pytest.approx(at / (at + (1 - at) / ratio), rel=1e-10)


def wave(periodic=False):
    problem = Problem(Box((0, 1), periodic=periodic))
    y, exact = problem.state("y"), exp(cos(2 * pi * problem.x[0]))
    problem.equation(y - laplace(y), exact - laplace(exact))
    problem.flux(y, 0)
    return problem


def wave_error(space, periodic=False):
    x = np.linspace(0, 1, 301)
    return np.abs(dto.simulate(wave(periodic), space=space)["y"](x) - np.exp(np.cos(2 * np.pi * x))).max()


@pytest.mark.parametrize("periodic", [False, True])
def test_spectral_elements_converge_spectrally_and_uneven_differences_at_second_order(periodic):
    assert wave_error(dto.Legendre([10, 16, 10, 30], edges=UNEVEN), periodic) < 1e-8
    coarse, fine = (wave_error(dto.FiniteDifference(n, edges=UNEVEN), periodic) for n in (41, 81))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
@pytest.mark.parametrize("kind", [dto.Radau, dto.CrankNicolson, dto.BackwardEuler])
def test_an_element_in_time_sees_its_own_side_of_a_jump(kind, method):
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, u, t = problem.state("y", initial=0), problem.control("u", varies="time"), problem.t
    problem.equation(dt(y), laplace(y) + u + Heaviside(t - 0.3) + floor(2 * t))
    problem.flux(y, 0)
    problem.minimize(integral(y**2, at=1) + time_integral(u**2))
    solution = dto.solve(problem, method, space=dto.Legendre(3), time=kind(edges=[0, 0.3, 0.5, 1]))
    assert solution.cost == pytest.approx(1.2**2 / 2, rel=1e-7)


@pytest.mark.parametrize("kind", [dto.Legendre, dto.FiniteDifference])
def test_a_start_with_jumps_keeps_its_mass(kind):
    problem = Problem(Box((0, 1), (0, 2)), time=(0, 0.1))
    a, b = problem.x
    y = problem.state("y", initial=Piecewise((1, (a > 0) & (a < 0.3) & (b >= 0.5)), (0, True)))
    problem.equation(dt(y), laplace(y))
    problem.flux(y, 0)
    solution = dto.simulate(problem, space=kind(4, edges=[[0, 0.3, 1], [0, 0.5, 2]]), time=dto.Radau(2))
    assert solution["y"].integral(t=0.1) == pytest.approx(0.3 * 1.5, rel=1e-10)


def test_a_convolution_integrates_each_element_by_itself():
    problem = Problem(Box((0, 1)))
    x, y = problem.x[0], problem.state("y")
    problem.equation(y, convolve(exp(x), abs(x - 0.3)))
    exact = np.exp(0.5) * (2 * np.exp(-0.3) - 0.7 - 1.7 / np.e)
    assert dto.simulate(problem, space=dto.Legendre(12, edges=UNEVEN))["y"](0.5) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
def test_both_routes_take_elements_and_their_solutions_save_and_plot(method, tmp_path):
    problem = Problem(Box((0, 1), (0, 1)))
    y, u, target = problem.state("y"), problem.control("u"), sin(pi * problem.x[0]) * sin(pi * problem.x[1])
    problem.equation(-laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - target) ** 2 + u**2 / (2 * pi**2) ** 2))
    solution = dto.solve(problem, method, space=dto.Legendre(((4, 6, 4, 9), 11), edges=[UNEVEN, None]))
    assert solution.cost == pytest.approx(1 / 8, rel=1e-7)
    solution.save(tmp_path / "a.nc")
    loaded = dto.load(tmp_path / "a.nc")
    assert loaded.space == solution.space and loaded["y"](0.31, 0.5) == solution["y"](0.31, 0.5)
    assert loaded.plot().axes


@pytest.mark.parametrize(
    "space",
    [
        dto.Legendre(5, edges=UNEVEN),
        dto.Legendre(((4, 6, 4, 9),), edges=UNEVEN),
        dto.Legendre((4, 7), edges=[None, [-1, 1e-7, 1 / 3]]),
        dto.FiniteDifference(edges=np.linspace(0, 1, 8)),
    ],
    ids=brief,
)
def test_a_space_is_its_spelling(space):
    assert (
        parse_space(str(space)) == space and eval(repr(space), vars(dto) | {type(space).__name__: type(space)}) == space
    )


@pytest.mark.parametrize("scheme", [dto.Radau(edges=UNEVEN, stages=5), dto.CrankNicolson(3, edges=UNEVEN)], ids=brief)
def test_a_scheme_is_its_spelling(scheme):
    assert parse_time(str(scheme)) == scheme


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dto.Legendre(4, edges=[0, 0.5, 0.5, 1]), "increasing"),
        (lambda: dto.Radau(edges=[1]), "both ends"),
        (lambda: dto.Radau(), "elements, or edges"),
        (lambda: dto.Chebyshev(8, edges=[0, 0.5, 1]), "Legendre or Radau"),
        (lambda: dto.simulate(wave(), space=dto.Legendre(4, edges=[0.2, 0.5, 1])), "include both ends"),
        (lambda: dto.simulate(wave(), space=dto.Legendre(((4, 5, 6),), edges=[0, 0.5, 1])), "for 2 elements"),
    ],
)
def test_wrong_edges_are_named(make, words):
    with pytest.raises(dto.Error, match=words):
        make()

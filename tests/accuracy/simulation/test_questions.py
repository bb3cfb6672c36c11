"""Forward problems that people bring, each with the defaults and against a known answer."""

import numpy as np
import pytest
from scipy import optimize, special
from sympy import Abs, Matrix, Max, Piecewise, exp, pi, sin, sqrt

import dto
from dto import Box, Problem, div, dt, grad, laplace

pytestmark = pytest.mark.filterwarnings("error::dto.DtoWarning", "ignore:The initial value of:dto.DtoWarning")


def where(condition):
    return Piecewise((1, condition), (0, True))


def test_a_daily_cycle_reaches_into_the_soil():
    problem = Problem(Box((0, 2)), time=(0, 30))
    heat = problem.state("T", initial=10)
    problem.equation(dt(heat), 0.05 * laplace(heat))
    problem.dirichlet(heat, 10 + 8 * sin(2 * pi * problem.t), on="left")
    problem.flux(heat, 0, on="right")
    t, depth = np.linspace(20, 30, 101), 0.1 * np.sqrt(np.pi / 0.05)
    periodic = 10 + 8 * np.exp(-depth) * np.sin(2 * np.pi * t - depth)
    assert dto.simulate(problem)["T"](0.1, t=t) == pytest.approx(periodic, abs=16e-3)


@pytest.mark.parametrize(
    "grids",
    [{}, pytest.param({"space": dto.Legendre(30), "time": dto.CrankNicolson(3000)}, marks=pytest.mark.slow)],
)
def test_a_step_at_the_end_of_a_fin(grids):
    problem = Problem(Box((0, 0.1)), time=(0, 3000))
    heat = problem.state("T", initial=23)
    problem.equation(7760 * 460 * dt(heat), 28.6 * laplace(heat) - 773.33 * (heat - 23))
    problem.dirichlet(heat, 23 + 77 * where(problem.t >= 300), on="left")
    problem.flux(heat, 5.8 * (heat - 23), on="right")
    found = dto.simulate(problem, **grids)["T"](np.array([0, 0, 0.02]), t=np.array([290, 330, 330]))
    assert found == pytest.approx([23, 100, 50.76], abs=0.077)


def test_the_drawdown_around_a_well_is_that_of_theis():
    problem = Problem(Box((0.2, 5000)), time=(0, 1))
    radius, drawdown = problem.x[0], problem.state("s", initial=0)
    problem.equation(2e-4 * radius * dt(drawdown), div(200 * radius * grad(drawdown)))
    problem.flux(drawdown, -1000 / (2 * pi), on="left")
    problem.dirichlet(drawdown, 0, on="right")
    r, t = np.geomspace(0.2, 1000, 20), np.geomspace(1e-3, 1, 7)[:, None]
    theis = 1000 / (800 * np.pi) * special.exp1(r**2 / (4e6 * t))
    assert dto.simulate(problem)["s"](r, t=t) == pytest.approx(theis, abs=1e-3 * theis.max())


def test_a_pulse_leaves_a_column_whole():
    problem = Problem(Box((0, 1)), time=(0, 2))
    c, t = problem.state("c", initial=0), np.linspace(0, 2, 801)
    problem.equation(dt(c) + div(Matrix([c]) - grad(c) / 200), 0)
    problem.flux(c, -where(problem.t < 0.05), on="left")
    problem.neumann(c, 0, on="right")
    outlet = dto.simulate(problem)["c"](1, t=t)
    assert outlet.max() == pytest.approx(0.2, abs=1e-3)
    assert np.trapezoid(outlet, t) == pytest.approx(0.05, rel=1e-4)


def test_a_strip_heats_a_plate_by_its_power():
    problem = Problem(Box((0, 0.1), (0, 0.02)), time=(0, 60))
    heat = problem.state("T", initial=20)
    problem.equation(3.6e6 * dt(heat), 28 * laplace(heat))
    problem.flux(heat, -1e6 * where(Abs(problem.x[0] - 0.05) < 0.005), on="top")
    problem.flux(heat, 0, on=["left", "right", "bottom"])
    assert dto.simulate(problem)["T"].integral(t=60) / 0.002 - 20 == pytest.approx(1e4 * 60 / 7200, rel=1e-6)


def test_a_thin_layer_adds_its_resistance():
    problem = Problem(Box((0, 0.1)))
    heat = problem.state("T")
    problem.equation(-div(Piecewise((0.5, Abs(problem.x[0] - 0.04) < 5e-5), (340, True)) * grad(heat)), 0)
    problem.dirichlet(heat, 1200, on="left")
    problem.dirichlet(heat, 350, on="right")
    assert dto.simulate(problem)["T"](0.03) == pytest.approx(1200 - 850 * 0.03 / (0.0999 + 1e-4 * 680))


def test_an_epidemic_travels():
    """The reference is SciPy's BDF on 1000 cells."""
    problem = Problem(Box((0, 100)), time=(0, 150))
    healthy, ill = problem.state("S", initial=1), problem.state("I", initial=0.01 * where(problem.x[0] < 5))
    problem.equation(dt(healthy), 0.1 * laplace(healthy) - 0.3 * healthy * ill)
    problem.equation(dt(ill), 0.1 * laplace(ill) + 0.3 * healthy * ill - 0.1 * ill)
    problem.flux(healthy, 0)
    problem.flux(ill, 0)
    assert 100 - dto.simulate(problem)["S"].integral(t=150) == pytest.approx(36.27, rel=2e-3)


@pytest.mark.slow
def test_ice_melts_with_its_latent_heat():
    """The reference is SciPy's BDF on 200 cells."""
    problem = Problem(Box((0, 0.05)), time=(0, 3600))
    heat = problem.state("T", initial=-2)
    capacity = 4200 + 334e3 * exp(-((heat / 0.5) ** 2)) / (0.5 * np.sqrt(np.pi))
    problem.equation(1000 * capacity * dt(heat), 0.6 * laplace(heat))
    problem.dirichlet(heat, 20, on="left")
    problem.flux(heat, 0, on="right")
    assert dto.simulate(problem)["T"](0.008, t=3600) == pytest.approx(9.01, abs=0.022)


def test_coefficients_may_vanish_at_the_centre_of_a_pellet():
    problem = Problem(Box((0, 0.5)))
    r, c = problem.x[0], problem.state("c")
    problem.equation(div(0.1 * r**2 * grad(c)), 6.4 * r**2 * c)
    problem.neumann(c, 0, on="left")
    problem.dirichlet(c, 0.2, on="right")
    assert dto.simulate(problem, rtol=1e-4)["c"](0) == pytest.approx(0.8 / np.sinh(4), abs=2e-5)


@pytest.mark.slow
def test_a_gas_spreads_in_a_porous_medium_as_barenblatt_found():
    def exact(x, t, larger=np.maximum):
        return larger(0.1 - x**2 / 12 * (t + 0.01) ** (-2 / 3), 0) * (t + 0.01) ** (-1 / 3)

    problem = Problem(Box((-2, 2)), time=(0, 1))
    y = problem.state("y", initial=exact(problem.x[0], 0, Max))
    problem.equation(dt(y), div(2 * y * grad(y)))
    problem.flux(y, 0)
    x, t = np.linspace(-2, 2, 801), np.linspace(0, 1, 11)[:, None]
    errors = np.abs(dto.simulate(problem)["y"](x, t=t) - exact(x, t)) / exact(0, 0)
    assert np.quantile(errors, 0.995, axis=1).max() < 1e-3
    assert errors.max() < 1e-2


@pytest.mark.slow
def test_a_saturating_uptake_leaves_a_dead_core_and_no_negative_values():
    """With so small a constant the rate is of order zero, and the profile a parabola."""
    problem = Problem(Box((0, 1)))
    c = problem.state("c")
    problem.equation(laplace(c), 200 * c / (1e-4 + c))
    problem.dirichlet(c, 1)
    x = np.linspace(0, 0.5, 51)
    assert dto.simulate(problem)["c"](x) == pytest.approx(np.maximum(1 - 10 * x, 0) ** 2, abs=2e-3)


def test_a_tank_runs_dry_and_stays_so():
    problem = Problem(time=(0, 5))
    level = problem.state("h", initial=1)
    problem.equation(dt(level), -sqrt(level))
    t = np.linspace(0, 5, 101)
    assert dto.simulate(problem)["h"](t=t) == pytest.approx(np.maximum(1 - t / 2, 0) ** 2, abs=1e-3)


def test_a_tiny_seed_grows_at_its_own_rate():
    problem = Problem(time=(0, 40))
    y = problem.state("y", initial=1e-9)
    problem.equation(dt(y), y * (1 - y))
    t = np.linspace(0, 40, 101)
    assert dto.simulate(problem)["y"](t=t) == pytest.approx(1 / (1 + 1e9 * np.exp(-t)), abs=1e-3)


@pytest.mark.slow
def test_a_disc_is_quenched():
    problem = Problem(dto.Disc(1), time=(0, 0.2))
    y = problem.state("y", initial=1)
    problem.equation(dt(y), laplace(y))
    problem.dirichlet(y, 0)
    r, t, zeros = np.linspace(0, 0.99, 100), np.array([[0.005], [0.02], [0.2]]), special.jn_zeros(0, 60)[:, None, None]
    exact = (2 / zeros / special.j1(zeros) * special.j0(zeros * r) * np.exp(-(zeros**2) * t)).sum(axis=0)
    assert dto.simulate(problem)["y"](0.6 * r, 0.8 * r, t=t) == pytest.approx(exact, abs=1e-3)


def test_a_mesh_is_bisected_towards_its_inner_corner():
    """The torsion of the L-shaped membrane."""
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    problem = Problem(dto.Mesh(points, [(0, k, k + 1) for k in range(1, 7)]))
    y = problem.state("y")
    problem.equation(-laplace(y), 1)
    problem.dirichlet(y, 0)
    solution = dto.simulate(problem)
    assert solution["y"].integral() == pytest.approx(0.2140758, rel=5e-4)
    assert solution.unknowns < 5000


@pytest.mark.slow
@pytest.mark.parametrize("grids", [{}, {"space": "fd:50"}, {"space": "legendre:30", "time": "crank-nicolson:400"}])
def test_a_reaction_ignites_when_scipy_says(grids):
    from scipy.integrate import solve_ivp

    def rate(y, exp=np.exp):
        return (2 - y) * exp(20 - 20 / y) / 4

    def lines(t, y):
        return np.diff(np.r_[y[1], y, 1], 2) * 100**2 + rate(y)

    problem = Problem(Box((0, 1)), time=(0, 0.29))
    y = problem.state("y", initial=1)
    problem.equation(dt(y), laplace(y) + rate(y, exp))
    problem.flux(y, 0, on="left")
    problem.dirichlet(y, 1, on="right")
    peer = solve_ivp(lines, (0, 0.29), np.ones(100), "BDF", events=lambda t, y: y[0] - 1.5, rtol=1e-8, atol=1e-10)
    field = dto.simulate(problem, **grids)["y"]
    assert optimize.brentq(lambda t: field(0, t=t) - 1.5, 0, 0.29) == pytest.approx(peer.t_events[0][0], rel=1e-3)

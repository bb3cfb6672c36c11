"""Controls in space: their limits between the nodes, the edges of their active sets, and their replay."""

import numpy as np
import pytest
from sympy import Max, Min, pi, sign, sin

import dto
from dto import Box, Problem, dt, integral, laplace

pytestmark = pytest.mark.filterwarnings("error::dto.DtoWarning")
X = (np.arange(20_000) + 0.5) / 20_000


def manufactured(law, cost, dimension=1, **bounds):
    """The optimum has y = 0, and the control is this `law` of an adjoint that is a wave."""
    problem = Problem(Box(*[(0, 1)] * dimension))
    wave = sin(3 * pi * problem.x[0]) * (sin(pi * problem.x[1]) if dimension == 2 else 1)
    y, u = problem.state("y"), problem.control("u", **bounds)
    problem.equation(-laplace(y), u - law(wave))
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - (8 + dimension) * pi**2 * wave) ** 2 / 2 + cost(u)))
    return problem


def distance(ours, right):
    return np.abs(ours - right).sum() / np.abs(right).sum()


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_bounded_field_has_its_kinks_between_the_nodes(method):
    problem = manufactured(lambda wave: Min(wave, 0.6), lambda u: u**2 / 2, upper=0.6)
    solution = dto.solve(problem, method, space=dto.Legendre(60))
    assert solution["u"](X) == pytest.approx(np.minimum(np.sin(3 * np.pi * X), 0.6), abs=1e-4)  # clipping is 2e-2 off


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_sparse_field_is_exactly_zero_between_the_nodes(method):
    def shrunk(wave):
        return Max(wave - 0.4, 0) + Min(wave + 0.4, 0)

    problem = manufactured(shrunk, lambda u: u**2 / 2 + 0.4 * abs(u), dimension=2)
    x, y = np.meshgrid(X[::200], X[::200])
    ours = dto.solve(problem, method, space=dto.Legendre(30))["u"](x, y)
    wave = np.sin(3 * np.pi * x) * np.sin(np.pi * y)
    assert ours == pytest.approx(np.sign(wave) * np.maximum(np.abs(wave) - 0.4, 0), abs=1e-4)
    assert not ours[np.abs(wave) < 0.399].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_a_bang_bang_profile_jumps_without_ringing(method):
    solution = dto.solve(manufactured(sign, lambda u: 0, lower=-1, upper=1), method)
    profile = solution["u"](X)
    assert distance(profile, np.sign(np.sin(3 * np.pi * X))) < 2e-3
    assert np.abs(np.diff(profile)).sum() < 1.05 * 4


@pytest.mark.slow
def test_the_estimate_of_a_field_in_space_and_time_holds_up_to_its_first_and_last_instant():
    problem = dto.catalogue["harvest"]()
    plain, fine = dto.solve(problem), dto.solve(problem, "pdas", space=dto.Legendre(90), time=dto.Radau(20, 5))
    x, t = 10 * X[::100, None], np.linspace(0, 5, 201)
    ours, right = plain["fishing"](x, t=t), fine["fishing"](x, t=t)
    assert distance(ours, right) < plain.control_error < 10 * distance(ours, right)
    assert ours[:, [0, -1]] == pytest.approx(right[:, [0, -1]], abs=0.03 * 0.6)


def test_a_replay_starts_from_the_edges_of_its_control():
    """A polynomial in time would integrate this smooth bump, which the data's own samples hardly see, wrongly."""
    problem = Problem(time=(0, 1))
    y, u = problem.state("y", initial=0), problem.control("u")
    problem.equation(dt(y), u)
    problem.minimize(integral((u - Max(0, 1 - 400 * abs(problem.t - 0.37))) ** 2 + 0 * y) + integral(y, at=1) ** 2)
    edges = [0, 0.3675, 0.37, 0.3725, 1]
    solution = dto.solve(problem, time=dto.Radau(edges=edges))
    replay = dto.simulate(problem, solution)
    assert np.isin(edges, replay["y"].timeline.edges).all()
    assert replay["y"](t=1) == pytest.approx(solution["y"](t=1), rel=1e-6)


@pytest.mark.slow
def test_a_replay_on_a_mesh_starts_from_that_of_its_control():
    problem = dto.catalogue["state-bound-disc"]()
    solution = dto.solve(problem, space=dto.FiniteElement(40))
    assert dto.simulate(problem, solution).grids["space"][0].startswith("fe:40")


@pytest.mark.parametrize("space", ["chebyshev:48", "legendre:48"])
def test_the_estimate_of_a_control_holds_under_an_equality_constraint(space):
    problem = Problem(Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=0), problem.control("u", varies="time")
    problem.equation(dt(y), laplace(y))
    problem.flux(y, 0, on="left")
    problem.flux(y, y - u, on="right")
    problem.constrain(dto.space_integral(y), equals=0.5, at=1)
    problem.minimize(integral((y - 0.6) ** 2) + 0.02 * dto.time_integral(u**2))
    graded = dto.Radau(edges=[0, *(1 - np.geomspace(0.8, 1e-5, 14)), 1], stages=8)
    times = np.linspace(0, 1, 4001)
    right = dto.solve(problem, "newton-krylov", space="legendre:30", time=graded)["u"](t=times)
    found = dto.solve(problem, "newton-krylov", space=space, time="radau:3x8", rtol=0.01)
    error = np.abs(found["u"](t=times) - right).sum() / np.abs(right).sum()
    assert error <= found.control_error <= 4 * error


def test_an_active_inequality_has_the_estimate_of_the_same_equality():
    def plate(**limit):
        problem = Problem(Box((0, 1), (0, 1)), time=(0, 1))
        y, u = problem.state("y", initial=0), problem.control("u", on="left")
        problem.equation(dt(y), laplace(y))
        problem.flux(y, -u, on="left")
        for side in ("right", "top", "bottom"):
            problem.flux(y, y, on=side)
        problem.constrain(dto.space_integral(y), at=1, **limit)
        problem.minimize(integral((y - problem.x[1]) ** 2) + 0.03 * integral(u**2, on="left"))
        return problem

    equality, inequality = dto.solve(plate(equals=0.8), "pdas"), dto.solve(plate(lower=0.8), "pdas")
    assert inequality.cost == pytest.approx(equality.cost, rel=1e-8)
    assert inequality.control_error == pytest.approx(equality.control_error, rel=0.1)

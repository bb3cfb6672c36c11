"""The files of formats 2 and 3 in this folder must keep opening. Each is the solution of the function it names."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from sympy import Piecewise

import dto
from dto import div, dt, grad, integral, laplace, misfit, probe, time_integral
from dto.results.field import Field


def plant():
    problem = dto.Problem(dto.Box((0, 1), coordinates="spherical"), time=(0, 1))
    end = problem.final_time("T", lower=0.2, upper=5)
    c, bath = problem.state("c", initial=0), problem.state("bath", initial=0, varies="time")
    valve = problem.control("valve", lower=0, upper=4, varies="time", pieces=2)
    source = problem.control("source", where=problem.x[0] > 0.5)
    problem.equation(dt(c), laplace(c) + source)
    problem.flux(c, probe(c, 1) - bath)
    problem.equation(dt(bath), valve - bath)
    problem.constrain(probe(c, 0), lower=0.5, at=end)
    problem.minimize(end + 0.1 * time_integral(valve**2) + integral(source**2))
    return dto.solve(
        problem, space=dto.Legendre(4, edges=[0, 0.5, 1]), time=dto.Radau(edges=[0, 0.2, 0.5, 1], stages=2)
    )


def flow():
    points = [(x, y) for x in (0, 1, 2) for y in (0, 0.5, 1)]
    cells = [corners for k in (0, 1, 3, 4) for corners in ((k, k + 3, k + 4), (k, k + 4, k + 1))]
    problem = dto.Problem(dto.Mesh(points, cells, regions={"oil": [0, 1, 2, 3]}))
    v, p, u = problem.state("v", vector=True), problem.state("p"), problem.control("u", where=problem.region("oil"))
    problem.equation(grad(p) - div(Piecewise((2, problem.region("oil")), (1, True)) * grad(v)), [u, 0])
    problem.equation(div(v), 0)
    problem.dirichlet(v, 0)
    problem.minimize(integral((v[0] - problem.x[1]) ** 2 + 1e-2 * u**2))
    return dto.solve(problem, "newton-krylov", space=dto.FiniteElement(degree=2))


def fit():
    def experiment(end):
        problem = dto.Problem(dto.Box((0, 1)), time=(0, end))
        y, k = problem.state("y", initial=1), problem.control("k", varies="constant", lower=0, guess=1)
        problem.equation(dt(y), laplace(y) - k * y)
        problem.flux(y, 0)
        readings = pd.Series([0.62, np.nan, 0.21], end * np.array([0.25, 0.5, 0.75]), name="sensor")
        problem.minimize(misfit(probe(y, 0.5), readings, sigma=0.1))
        return problem

    both = dto.combine([experiment(1), experiment(2)], shared=["k"])
    return dto.solve(both, "pdas", space=dto.Legendre(3), time=dto.Radau(2, 2))


def assert_alike(loaded, solved):
    assert (loaded.space, loaded.time) == (solved.space, solved.time)
    assert loaded.cost == pytest.approx(solved.cost, rel=1e-6)
    for group in ("states", "controls", "adjoints"):
        assert list(getattr(loaded, group)) == list(getattr(solved, group))
        for one, other in zip(getattr(loaded, group).values(), getattr(solved, group).values(), strict=True):
            if isinstance(other, Field):
                np.testing.assert_allclose(one.integral(), other.integral(), atol=1e-5)
                one, other = one.data, other.data
            np.testing.assert_allclose(one, other, atol=1e-5)


def kept(solve, version=2):
    path = Path(__file__).with_name(f"format-{version}-{solve.__name__}.nc")
    with h5py.File(path) as file:
        assert file.attrs["dto_format"] == version
    return dto.load(path)


@pytest.mark.parametrize("solve", [plant, flow])
def test_a_file_of_format_2_still_loads(solve):
    assert_alike(kept(solve), solve())


def test_a_fit_in_format_2_keeps_its_parts_estimates_and_residuals():
    loaded, solved = kept(fit), fit()
    for one, other in zip(loaded.parts, solved.parts, strict=True):
        assert_alike(one, other)
    pd.testing.assert_frame_equal(loaded.estimates(), solved.estimates(), rtol=1e-5)
    pd.testing.assert_frame_equal(loaded.residuals(), solved.residuals(), atol=1e-6)


def schedule():
    """A schedule with arcs, and a sparse field that is read by projection."""
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    y, valve = problem.state("y", initial=0), problem.control("valve", varies="time", lower=0, upper=1)
    source = problem.control("source", upper=0.5)
    problem.equation(dt(y), laplace(y) + valve + source)
    problem.flux(y, 0)
    problem.minimize(integral((y - problem.x[0]) ** 2 + 0.1 * source**2 + 0.01 * abs(source) + 0.05 * valve**2))
    return dto.solve(problem, space=dto.Legendre(8))


def test_a_file_of_format_3_keeps_the_arcs_the_error_and_the_controls_between_their_nodes():
    loaded, solved = kept(schedule, 3), schedule()
    x, t = np.linspace(0, 1, 41)[:, None], np.linspace(0, 1, 41)
    assert loaded["source"].overshoot is not None and loaded["source"].dead_zone is not None
    assert loaded["source"](x, t=t) == pytest.approx(solved["source"](x, t=t), abs=1e-2)
    assert 0 < loaded.control_error < 2e-2
    pd.testing.assert_frame_equal(loaded.arcs("valve"), solved.arcs("valve"), atol=3e-3)


def test_an_earlier_file_has_no_arcs_and_says_so():
    assert kept(plant).control_error is None
    with pytest.raises(dto.ProblemError, match="valve has no arcs"):
        kept(plant).arcs("valve")

import numpy as np
import pytest

import dto
from dto.models import sensor
from tests.io.tables.forms import CLEAN, FORMS, plane

GRIDS = {"space": dto.Legendre(6), "time": dto.Radau(1, 3)}


def tracking(data, end=1, bounded=False):
    """The data are the target, the initial value, a coefficient, the guess and, if asked, a bound."""
    problem = dto.Problem(dto.Box((0, 2)), time=(0, end))
    x, t = problem.x[0], problem.t
    y = problem.state("y", initial=data(0, x))
    u = problem.control("u", guess=data(t, x) - 1, upper=data(t, x) if bounded else None)
    problem.equation(dto.dt(y), dto.div((7 + data(t, x)) * dto.grad(y)) + u)
    problem.flux(y, 0)
    problem.minimize(dto.integral((y - data(t, x)) ** 2 + u**2))
    return problem


def read(content, folder):
    (folder / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    field = dto.read_field(folder / "data.csv")
    return lambda t, x: field(x, t=t)


@pytest.mark.parametrize(("method", "bounded"), [("ipopt", True), ("newton-krylov", False), ("pdas", True)])
def test_data_give_the_cost_of_their_formula(method, bounded, tmp_path):
    costs = [dto.solve(tracking(data, 1, bounded), method, **GRIDS).cost for data in (plane, read(CLEAN, tmp_path))]
    assert costs[1] == pytest.approx(costs[0], rel=1e-7)


@pytest.mark.slow
def test_every_form_gives_the_same_cost(tmp_path):
    costs = [dto.solve(tracking(read(content, tmp_path)), **GRIDS).cost for content in FORMS.values()]
    assert costs == pytest.approx([costs[0]] * len(FORMS), rel=1e-10)


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
def test_data_that_end_early_are_refused(method, tmp_path):
    with pytest.raises(dto.DataError, match=r"data\.csv"):
        dto.solve(tracking(read(CLEAN, tmp_path), end=1.1), method, **GRIDS)


def test_a_measured_control_is_simulated(tmp_path):
    read(CLEAN, tmp_path)
    y = dto.simulate(tracking(plane), {"u": dto.read_field(tmp_path / "data.csv")}, **GRIDS)["y"]
    assert y.integral(t=1) - y.integral(t=0) == pytest.approx(2 * plane(0.5, 1))


def test_a_loaded_solution_warm_starts_like_the_original(tmp_path):
    problem = tracking(read(CLEAN, tmp_path), bounded=True)
    solution = dto.solve(problem, **GRIDS)
    solution.save(tmp_path / "a.nc")
    one, other = (dto.solve(problem, start=start, **GRIDS) for start in (solution, dto.load(tmp_path / "a.nc")))
    assert one.history.cost.tolist() == other.history.cost.tolist()


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
def test_the_sensor_example_recovers_the_heating_that_made_its_readings(method):
    t = np.linspace(0, 120, 200)
    truth = 50 * np.exp(-(((t - 35) / 12) ** 2)) + 25 * np.exp(-(((t - 75) / 10) ** 2))
    found = dto.solve(sensor.build(), method)["heating"](t=t)
    assert np.linalg.norm(found - truth) < 0.05 * np.linalg.norm(truth)

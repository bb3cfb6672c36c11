"""What a solve without a grid promises: an estimate, named directions kept, and a warning where a budget ends."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sympy import exp, pi, sin

import dto
import dto.run
from dto import dt, integral, laplace, probe, time_integral
from tests.accuracy.test_rough import DOSE, dose, uniform

FEW = dto.Legendre(4)


def test_the_estimate_is_shown_and_saved(tmp_path):
    solution = dto.solve(dose(), "newton-krylov", space=FEW)
    assert abs(solution.cost / DOSE - 1) <= solution.error_estimate + 2e-6 <= 1e-3
    assert f"estimated error {solution.error_estimate:.1e}" in repr(solution) and len(repr(solution)) < 160
    assert solution.grids["error_estimate"].iloc[-1] == solution.error_estimate
    solution.save(tmp_path / "dose.nc")
    loaded = dto.load(tmp_path / "dose.nc")
    assert (loaded.error_estimate, loaded.time) == (solution.error_estimate, solution.time)
    assert dto.solve(dose(), space=FEW, time=str(loaded.time)).cost == pytest.approx(solution.cost, rel=1e-7)


def test_a_named_direction_is_kept_and_its_error_is_told():
    with pytest.warns(dto.DtoWarning, match=r"may be off by .* in time, between t = 0 and .*named"):
        solution = dto.solve(uniform(1, 1e-6), "newton-krylov", time=dto.Radau(4))
    assert solution.time == dto.Radau(4) and solution.error_estimate > 0.5
    assert dto.solve(uniform(1, 1e-6), "newton-krylov", space=FEW).space == FEW


def test_without_refining_there_is_one_solve_on_a_grid_that_follows_the_data():
    solution = dto.solve(dose(), "newton-krylov", space=FEW, refine=False)
    assert solution.error_estimate is None and {12, 12.25} <= set(solution.time.edges)
    assert {12, 12.25} <= set(dto.build(dose(), FEW).grid.times)
    with pytest.raises(dto.ProblemError, match="refine=False"):
        dto.solve(dose(), rtol=1e-3, refine=False)


def test_a_built_model_keeps_the_usual_shape_on_smooth_data():
    grid = dto.build(uniform(1, 1e-6)).grid
    assert (len(grid.times), len(grid.points)) == (25, 40)


def test_a_spent_budget_warns_of_what_is_unresolved_and_of_what_to_pass():
    with pytest.warns(dto.DtoWarning, match=r"not resolved.*between t = 0 and.*Raise max_unknowns, to \d"):
        solution = dto.solve(uniform(1, 1e-10), "newton-krylov", space=FEW, max_unknowns=310)
    assert solution.converged and solution.unknowns <= 310 and solution.error_estimate > 1e-2


def test_running_out_of_memory_is_the_size_error_with_the_best_solution(monkeypatch):
    solve = dto.run.solve_indirectly

    def once(*arguments):
        monkeypatch.setattr(dto.run, "solve_indirectly", lambda *_: bytearray(2**62))
        return solve(*arguments)

    monkeypatch.setattr(dto.run, "solve_indirectly", once)
    with pytest.raises(dto.UnsupportedError, match="too large") as caught:
        dto.solve(uniform(1, 1e-6), "newton-krylov", space=FEW)
    assert caught.value.solution.error_estimate > 1e-3
    assert str(pickle.loads(pickle.dumps(type(caught.value)("fd:9")))).startswith("The grid fd:9")


def test_a_coefficient_is_refined_although_its_cost_vanishes():
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 2))
    y, k = problem.state("y", initial=sin(pi * problem.x[0])), problem.control("k", varies="constant", guess=0.5)
    problem.equation(dt(y), k * laplace(y))
    problem.dirichlet(y, 0)
    problem.minimize(time_integral((probe(y, 0.5) - exp(-0.12 * pi**2 * problem.t)) ** 2))
    solution = dto.solve(problem, "newton-krylov", space=dto.FiniteDifference(5), time=dto.Radau(1, 8), rtol=1e-3)
    assert solution["k"] == pytest.approx(0.12, rel=1e-3)


def test_a_noisy_target_is_integrated_reading_by_reading():
    """y = u is constant, so the cost is the variance of the line through the readings."""
    readings = np.random.default_rng(3).normal(0, 1, 101)
    target = dto.read_field(pd.DataFrame({"t": np.linspace(0, 1, 101), "level": readings}))
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    y, u = problem.state("y"), problem.control("u", varies="constant")
    problem.equation(y - laplace(y), u)
    problem.flux(y, 0)
    problem.minimize(integral((y - target) ** 2))
    a, b = readings[:-1], readings[1:]
    with warnings.catch_warnings(action="error", category=dto.DtoWarning):
        cost = dto.solve(problem, space=dto.Legendre(3)).cost
    assert cost == pytest.approx(np.mean(a * a + a * b + b * b) / 3 - np.mean(a + b) ** 2 / 4, rel=1e-3)


def test_the_verdict_names_a_bound_that_fails_between_the_nodes():
    problem = dto.Problem(dto.Box((0, 1)))
    y, u = problem.state("y", upper=1), problem.control("u", varies="constant")
    problem.equation(-laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - 5) ** 2))
    assert "the bound of y is violated by 0.2" in dto.compare(problem, "ipopt", space=FEW).verdict
    assert dto.solve(problem, space=FEW, rtol=1e-3)["y"](0.5) == pytest.approx(1, abs=2e-3)

"""The models without published costs: the routes agree on their default grids, and the controls do their jobs."""

import numpy as np
import pytest

import dto

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "method"),
    [
        pytest.param("burgers", "newton-krylov", marks=SLOW),
        pytest.param("predator-prey", "newton-krylov", marks=SLOW),
        pytest.param("harvest", "pdas", marks=SLOW),
        pytest.param("radiating-slab", "pdas", marks=SLOW),
        ("hidden-conductivity", "pdas"),
    ],
)
def test_the_routes_agree(model, method):
    problem = dto.catalogue[model]()
    direct, indirect = dto.solve(problem), dto.solve(problem, method)
    assert direct.cost == pytest.approx(indirect.cost, rel=2e-4)
    assert direct.verify().error < 5e-3


def test_the_price_of_the_budget_is_the_profit_of_a_larger_one():
    grid = {"space": dto.Legendre(14), "time": dto.Radau(3)}
    less, given, more = (dto.solve(dto.catalogue["harvest"](budget), **grid) for budget in (9.9, 10, 10.1))
    assert given.multiplier("budget") == pytest.approx((less.cost - more.cost) / 0.2, rel=1e-2)


def test_the_slab_reaches_its_limit_and_no_more():
    solution = dto.solve(dto.catalogue["radiating-slab"](), space=dto.Legendre(10))
    assert solution["temperature"].values.max() == pytest.approx(1000, abs=1e-3)


def test_the_conductivity_is_recovered_by_every_method_that_is_compared():
    comparison = dto.compare(dto.catalogue["hidden-conductivity"](alpha=1e-8))
    assert comparison.table["converged"].all()
    for solution in comparison.solutions.values():
        assert solution["k"](np.array([0.25, 0.75])) == pytest.approx([1.5, 0.5], abs=0.02)


def test_simulated_data_are_printed_apart_from_their_state():
    assert "y - y_data(x)" in str(dto.derive(dto.catalogue["hidden-conductivity"]()))

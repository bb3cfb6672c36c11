"""Both routes find manufactured optima, however the problem is written."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import dto
from tests.features.manufactured import manufacture, recipes

QUICK = settings(phases=[Phase.generate])  # each case is a solve, which is too slow for shrinking
ROUTES = ("dto", "otd")


def solved(case, recipe, route, space=None, time=None):
    points = (16, 11, 7)[len(recipe.intervals) - 1]
    method = "ipopt" if route == "dto" else "pdas" if recipe.bounded else "newton-krylov"
    space = space or (dto.Legendre(points) if route == "dto" else dto.Chebyshev(points + 2))
    time = recipe.horizon and (time or (dto.Radau(1, 3) if route == "dto" else dto.Chebyshev(5)))
    return dto.solve(case.problem, method, space=space, time=time)


def error(field, exact, problem):
    """At the field's own nodes, relative to the largest exact value."""
    arguments = [*problem.x, *([problem.t] if problem.time else [])]
    values = sympy.lambdify(arguments, exact)(*field.points.T, *([field.times[:, None]] if problem.time else []))
    return np.abs(field.values - values).max() / np.abs(values).max()


def errors(solution, case):
    pairs = (solution["y"], case.state), (solution["u"], case.control), (solution.adjoint("y"), case.adjoint)
    return [error(field, exact, case.problem) for field, exact in pairs]


def check(recipe):
    case = manufacture(recipe)
    for route in ROUTES:
        # An interior-point method stays a little inside a bound whose multiplier nearly vanishes.
        assert max(errors(solved(case, recipe, route), case)) < (3e-3 if recipe.bounded else 1e-4), route


@settings(QUICK, max_examples=8)
@given(recipes(dimensions=[1]))
def test_both_routes_find_the_optimum(recipe):
    check(recipe)


@pytest.mark.slow
@settings(QUICK, max_examples=14)
@given(recipes(dimensions=[2, 1, 2]))
def test_both_routes_find_the_optimum_in_two_dimensions(recipe):
    check(recipe)


@pytest.mark.slow
@settings(QUICK, max_examples=3)
@given(recipes(dimensions=[3], steady=True).filter(lambda recipe: "periodic" not in recipe.kinds))
def test_both_routes_find_the_optimum_in_three_dimensions(recipe):
    check(recipe)


@pytest.mark.slow
@settings(QUICK, max_examples=6)
@given(recipes(dimensions=[1]), st.sampled_from([dto.FiniteDifference, dto.FiniteElement]), st.sampled_from(ROUTES))
def test_low_order_spaces_converge_to_it_at_second_order(recipe, space, route):
    recipe = replace(recipe, bounded=False)
    case, space = manufacture(recipe), dto.FiniteDifference if "periodic" in recipe.kinds else space
    coarse, fine = (max(errors(solved(case, recipe, route, space(n)), case)) for n in (24, 48))
    assert fine < coarse / 3.3


@pytest.mark.slow
@settings(QUICK, max_examples=5)
@given(
    recipes(dimensions=[1]),
    st.sampled_from([1e12, 1e-12, 7]),
    st.sampled_from([1e-8, 1e8, -3]),
    st.sampled_from([True, False]),
)
def test_factors_and_sides_change_only_the_cost_and_the_adjoint(recipe, cost_factor, equation_factor, moved):
    plain = manufacture(recipe)
    other = manufacture(recipe, cost_factor=cost_factor, equation_factor=equation_factor, moved=moved)
    for route in ROUTES:
        first, second = solved(plain, recipe, route), solved(other, recipe, route)
        assert second.cost / cost_factor == pytest.approx(first.cost, rel=1e-6)
        assert second["u"].values == pytest.approx(first["u"].values, abs=1e-5)
        ratio = cost_factor / equation_factor * (-1 if moved else 1)
        assert second.adjoint("y").values / ratio == pytest.approx(first.adjoint("y").values, abs=1e-6)


@pytest.mark.slow
@settings(QUICK, max_examples=4)
@given(recipes(dimensions=[1]))
def test_diff_for_div_changes_nothing_under_conditions_that_do_not_name_the_flux(recipe):
    rename = {"flux": "neumann", "robin": "dirichlet"}
    kinds = tuple(kind if kind == "periodic" else tuple(rename.get(k, k) for k in kind) for kind in recipe.kinds)
    recipe = replace(recipe, kinds=kinds, bounded=False)
    case = manufacture(recipe, spelled_out=True)
    for route in ROUTES:
        assert max(errors(solved(case, recipe, route), case)) < 1e-4

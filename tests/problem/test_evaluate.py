"""SymPy's functions on arrays."""

import numpy as np
import pytest
from sympy import LambertW

import dto
from dto.problem.evaluate import evaluate_data
from dto.problem.symbols import coordinates


def test_a_function_that_scipy_returns_as_complex_is_real_or_undefined():
    (x,), points = coordinates(1), np.array([-1, -0.2, 0.5])
    for branch, defined in ((0, [False, True, True]), (-1, [False, True, False])):
        values = evaluate_data(LambertW(x, branch), [points])
        np.testing.assert_allclose(values * np.exp(values), np.where(defined, points, np.nan))


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
def test_it_serves_as_data_on_both_routes(method):
    problem = dto.Problem(dto.Box((0, 1)))
    y, u, target = problem.state("y"), problem.control("u"), LambertW(problem.x[0])
    problem.equation(y, u + target)
    problem.minimize(dto.integral(u**2 + (y - target) ** 2))
    assert dto.solve(problem, method)["y"](0.5) == pytest.approx(0.35173371, rel=1e-4)

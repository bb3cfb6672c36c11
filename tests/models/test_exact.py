"""State, control and adjoint against closed forms, by both routes."""

import numpy as np
import pytest
import sympy

import dto
from dto.models.exact import closed_form
from dto.problem.evaluate import evaluate_data

MODELS = ("exact-flow", "exact-flow-dirichlet", "exact-source")


def errors(name, method, space, time=None, beta=0.1, norm=np.inf, walls=True):
    """The relative errors of state, adjoint and control at their own nodes."""
    problem = dto.catalogue[name](beta=beta)
    solution = dto.solve(problem, method, space=space, time=time)
    (state,), (control,) = solution.states, solution.controls
    found = (solution[state], solution.adjoint(state), solution[control])
    result = []
    for field, formula in zip(found, closed_form(name, problem, beta).values(), strict=True):
        t = None if field.times is None else field.times[:, None]
        parts = list(formula) if isinstance(formula, sympy.MatrixBase) else [formula]
        exact = np.stack([evaluate_data(part, tuple(field.points.T), t) for part in parts]).reshape(field.data.shape)
        counted = (abs(field.points) < 1).all(axis=1) | walls
        error = (field.data - exact)[..., counted]
        result.append(np.linalg.norm(error.ravel(), norm) / np.linalg.norm(exact.ravel(), norm))
    return np.array(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_collocation_converges_spectrally(name):
    coarse, fine = (errors(name, "newton-krylov", dto.Chebyshev(n), dto.Chebyshev(10)) for n in (10, 32))
    assert (fine < 1e-7).all()
    assert (fine < 1e-3 * coarse).all()


@pytest.mark.parametrize("name", [MODELS[1], *(pytest.param(name, marks=pytest.mark.slow) for name in MODELS[::2])])
def test_the_direct_route_converges_spectrally(name):
    coarse, fine = (errors(name, "ipopt", dto.Legendre(n), dto.Radau(1, s)) for n, s in ((10, 3), (18, 6)))
    assert (fine < 2e-3).all()
    assert (fine < coarse / 30).all()


def difference_orders(name, method, **options):
    coarse, fine = (errors(name, method, dto.FiniteDifference(n), dto.Radau(1, 4), norm=2, **options) for n in (17, 33))
    return np.log2(coarse / fine)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [*((name, "newton-krylov") for name in MODELS), ("exact-source", "ipopt")])
def test_finite_differences_have_order_two(name, method):
    assert (difference_orders(name, method) > 1.8).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS[:2])
def test_a_direct_flow_control_has_order_two_except_at_the_wall_nodes(name):
    """A wall node's control acts on one face only, so it takes the value half a cell away: order 1.5 in L²."""
    assert (difference_orders(name, "ipopt", walls=False) > 1.8).all()
    if name == "exact-flow-dirichlet":
        assert difference_orders(name, "ipopt") == pytest.approx([2, 2, 1.5], abs=0.1)


@pytest.mark.parametrize("beta", [1e-5, 1e-3, 1e-1])
def test_active_sets_find_the_bounded_optimum_in_a_few_steps(beta):
    assert dto.solve(dto.catalogue["exact-bounds"](beta=beta), "pdas").iterations <= 8
    assert (errors("exact-bounds", "pdas", dto.Chebyshev(40), beta=beta) < 1e-10).all()


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
def test_the_bounded_optimum_has_order_two_by_finite_differences(method):
    coarse, fine = (errors("exact-bounds", method, dto.FiniteDifference(n), beta=1e-3, norm=2) for n in (101, 401))
    assert np.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("method", ["ipopt", "pdas", dto.FixedPoint(tol=1e-7), dto.PDAS("fixed-point")], ids=str)
def test_the_bound_multiplier_is_the_same_function_on_both_routes(method):
    beta = 0.1
    multiplier = dto.solve(dto.catalogue["exact-bounds"](beta=beta), method).multiplier("u")
    wave = np.sin(np.pi * multiplier.points[:, 0])
    assert multiplier.values == pytest.approx(beta * (wave - np.clip(wave, -0.7, 0.7)), abs=1e-5 * beta)

"""`rtol` delivers the accuracy that it promises, or raises with its best answer."""

import pytest
from sympy import pi, sin

import dto
from tests.features.rods import rod

HEAT = 0.1240019  # with β = 0.1


def heat():
    return dto.catalogue["heat"](beta=0.1)


@pytest.mark.parametrize("method", [pytest.param("ipopt", marks=pytest.mark.slow), "newton-krylov"])
@pytest.mark.parametrize(
    ("space", "time", "rtol"),
    [("legendre:5", "radau:1x3", 1e-5), ("fd:9", "crank-nicolson:6", 3e-3), ("fe:6", "backward-euler:9", 3e-2)],
)
def test_the_true_error_is_below_the_estimate_and_that_below_the_request(method, space, time, rtol):
    solution = dto.solve(heat(), method, space=space, time=time, rtol=rtol)
    assert abs(solution.cost / HEAT - 1) <= solution.error_estimate + 4e-7  # the reference's rounding
    assert solution.error_estimate <= rtol
    assert solution.converged
    assert solution.cost in solution.grids["cost"].values


@pytest.mark.slow
def test_only_the_direction_that_limits_the_accuracy_is_refined():
    in_time = dto.solve(heat(), "newton-krylov", space="legendre:24", time="crank-nicolson:4", rtol=1e-3)
    assert (in_time.space.n, in_time.time.count > 4) == (24, True)
    in_space = dto.solve(heat(), "newton-krylov", space="fd:7", time="chebyshev:24", rtol=1e-3)
    assert (in_space.space.n > 7, in_space.time.count) == (True, 24)


@pytest.mark.parametrize("method", ["ipopt", "pdas"])
@pytest.mark.parametrize("space", ["legendre:12", "fd:15", pytest.param("fe:8", marks=pytest.mark.slow)])
def test_with_bounds_the_true_error_is_within_the_estimate(method, space):
    solution = dto.solve(dto.catalogue["exact-bounds"](), method, space=space, rtol=1e-3)
    assert abs(solution.cost / 0.0003845178 - 1) <= solution.error_estimate + 1.3e-7  # the reference's rounding
    assert solution.error_estimate <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
def test_a_spent_budget_raises_with_the_best_solution(method):
    with pytest.raises(dto.ConvergenceError, match=r"rtol=1e-06 was not reached.*budget.*Raise max_unknowns") as caught:
        dto.solve(heat(), method, space="fd:9", time="crank-nicolson:6", rtol=1e-6, max_unknowns=800)
    best = caught.value.solution
    assert (best.status, best.converged) == ("max_unknowns", False)
    assert best.grids["unknowns"].max() <= 800
    assert 1e-6 < abs(best.cost / HEAT - 1) < best.error_estimate < 0.1


def test_refinement_starts_below_a_budget_that_the_default_grid_exceeds():
    assert dto.solve(heat(), "newton-krylov", rtol=1e-2, max_unknowns=400).unknowns <= 400


def test_an_accuracy_beyond_rounding_is_not_vouched_for():
    with pytest.raises(dto.ConvergenceError, match="rounding allows no better"):
        dto.solve(rod(steady=True)[0], "newton-krylov", rtol=1e-15)


def test_an_optimal_cost_of_zero_ends_the_refinement():
    problem = rod(steady=True, cost=lambda y, u, x: (y - sin(pi * x)) ** 2 + (u - pi**2 * sin(pi * x)) ** 2)[0]
    assert dto.solve(problem, "newton-krylov", rtol=1e-4).cost < 1e-15


def test_rtol_does_not_vouch_for_collocation_on_the_direct_route():
    with pytest.raises(dto.UnsupportedError, match=r"rtol cannot vouch.*Legendre"):
        dto.solve(heat(), space=dto.Chebyshev(16), rtol=1e-3)


@pytest.mark.slow
def test_a_minimum_of_the_grid_alone_is_left_behind():
    """On so few points IPOPT walls the density in between two nodes, at a cost a quarter too low."""
    problem = dto.catalogue["ddft-flow-dirichlet-1d"]()
    grid = {"space": "legendre:16", "time": "radau:1x8"}
    assert dto.solve(problem, **grid).verify().error > 0.1
    assert dto.solve(problem, rtol=1e-2, **grid).cost == pytest.approx(0.035364, rel=1e-2)


def test_ctrl_c_keeps_the_best_grid_so_far():
    starts = []

    def press(row):
        starts.extend([row] * (row["iteration"] == 0))
        if len(starts) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        dto.solve(heat(), "newton-krylov", space="fd:9", time="crank-nicolson:6", rtol=1e-6, progress=press)
    assert caught.value.solution.status == "interrupted"
    assert abs(caught.value.solution.cost / HEAT - 1) < caught.value.solution.error_estimate < 1


@pytest.mark.parametrize("rtol", [0, -1e-3, 1, "fine", float("nan"), True])
def test_a_senseless_rtol_is_refused(rtol):
    with pytest.raises(dto.ProblemError, match="rtol is the relative error"):
        dto.solve(heat(), rtol=rtol)

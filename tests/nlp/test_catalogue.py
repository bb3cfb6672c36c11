"""The methods of the direct route on the catalogue's models, against IPOPT on the same grid."""

import pytest

import dto


def assert_agrees(name, method, **grid):
    problem = dto.catalogue[name]()
    solution = dto.solve(problem, method, **grid)
    assert solution.cost == pytest.approx(dto.solve(problem, **grid).cost, rel=1e-6)
    return solution


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["gradient-flow", dto.Parareal(executor="serial"), dto.ParaFlow(executor="serial"), "paraflows"]
)
def test_the_flows_on_semilinear(method):
    assert assert_agrees("semilinear", method, space=dto.FiniteElement(12)).iterations < 500


@pytest.mark.parametrize("name", ["heat", pytest.param("heat-bar", marks=pytest.mark.slow)])
def test_the_gradient_flow_in_time(name):
    assert_agrees(name, "gradient-flow")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson-lobes", "poisson-degenerate", "state-bound-square", "state-bound-disc"])
def test_the_barrier_on_finite_elements(name):
    assert_agrees(name, "barrier", space=dto.FiniteElement(16))


@pytest.mark.slow
def test_the_step_count_does_not_grow_with_the_grid():
    problem = dto.catalogue["semilinear"]()
    counts = [dto.solve(problem, "gradient-flow", space=dto.FiniteElement(n)).iterations for n in (16, 32, 128)]
    assert max(counts) == counts[0] < 500

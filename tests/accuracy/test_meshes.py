import numpy as np
import pytest
from sympy import Piecewise

import dto
from dto import FiniteElement, integral, laplace


def poisson(domain, target=lambda x: 1, **control):
    problem = dto.Problem(domain)
    y, u = problem.state("y"), problem.control("u", **control)
    problem.equation(-laplace(y), u)
    problem.dirichlet(y, 0)
    problem.minimize(integral((y - target(problem.x)) ** 2 + 0.01 * u**2) / 2)
    return problem


def l_shape(**control):
    grid = FiniteElement(4).on(dto.Box((-1, 1), (-1, 1)))
    centres = grid.points[grid.cells].mean(axis=1)
    return poisson(dto.Mesh(grid.points, grid.cells[(centres[:, 0] < 0) | (centres[:, 1] > 0)]), **control)


def check_honest(solution, truth, rtol):
    assert abs(solution.cost / truth - 1) <= solution.error_estimate <= rtol
    errors = (solution.grids["cost"] - truth).abs() / solution.grids["cost"]
    assert (errors <= solution.grids["estimate"]).all()
    assert solution.grids["unknowns"].is_monotonic_increasing
    assert len(errors) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "space", "rtol", "truth"),
    [
        ("poisson-lobes", "ipopt", "fe:8", 2e-3, 0.0958375),
        ("poisson-lobes", dto.PDAS(inner="multigrid"), "fe:8:cells=quadrilateral", 1e-3, 0.0958375),
        ("semilinear", "newton-krylov", "fe:4:degree=2", 2e-4, 1.178769),
        ("state-bound-disc", "ipopt", "fe:8", 5e-3, 0.09615611),
        ("exact-bounds", "pdas", "fe:8", 1e-3, 0.0003845178),
    ],
)
def test_the_estimate_bounds_the_error_on_every_mesh(name, method, space, rtol, truth):
    check_honest(dto.solve(dto.catalogue[name](), method, space=space, rtol=rtol), truth, rtol)


def test_a_target_that_jumps_across_the_cells():
    def build():
        return poisson(dto.Box((0, 1), (0, 1)), lambda x: Piecewise((1, x[0] < 1 / 3), (0, True)))

    truth = dto.solve(build(), "newton-krylov", space="fe:18:degree=2:cells=quadrilateral").cost  # fits the jump
    check_honest(dto.solve(build(), "newton-krylov", space="fe:8", rtol=1e-2), truth, 1e-2)


def test_the_mesh_gathers_at_a_corner_and_survives_saving(tmp_path):
    problem = l_shape(varies="constant")  # a field's own error would have the cells cut everywhere else too
    solution = dto.solve(problem, "newton-krylov", space=FiniteElement(degree=2), rtol=3e-4)
    grid = solution["y"].grid
    smallest = grid.dofs[grid.volumes < 1.01 * grid.volumes.min()]
    assert np.abs(grid.points[smallest]).max(axis=(1, 2)).min() < 0.05
    assert grid.volumes.min() < grid.volumes.max() / 50
    solution.save(tmp_path / "corner.nc")
    loaded = dto.load(tmp_path / "corner.nc")
    assert dto.solve(problem, space=loaded.space).cost == pytest.approx(solution.cost, rel=1e-7)


def test_a_spent_budget_raises_with_the_best_solution():
    with pytest.raises(dto.ConvergenceError, match="max_unknowns is 300") as caught:
        dto.solve(l_shape(), "newton-krylov", rtol=1e-6, space="fe", max_unknowns=300)
    best = caught.value.solution
    assert (best.status, best.converged) == ("max_unknowns", False)
    assert best.grids["unknowns"].iloc[-1] == best.unknowns <= 300
    assert best.error_estimate > 1e-6


@pytest.mark.slow
def test_a_singular_control_needs_far_fewer_nodes_than_a_uniform_mesh():
    solution = dto.solve(dto.catalogue["state-bound-square"](), space="fe:16", rtol=1e-2)
    check_honest(solution, 0.3334985, 1e-2)
    assert len(solution["y"].points) < 129**2 / 2

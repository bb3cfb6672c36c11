"""The cylinder against its published figures, and the diffuser against a method that shares no code with ours."""

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq
from skfem.helpers import ddot, div, dot, grad

import dto
from comparisons.timing.flows import PUBLISHED, simulated

pytestmark = pytest.mark.slow


def test_the_cylinder_meets_the_benchmark():
    for name, found in simulated(80).items():
        assert found == pytest.approx(PUBLISHED[name][0], rel=PUBLISHED[name][1])


def test_both_routes_lower_the_cylinders_drag_alike():
    problem = dto.catalogue["cylinder"](around=20)
    direct, indirect = (dto.solve(problem, method, refine=False).cost for method in ("ipopt", "newton-krylov"))
    assert direct == pytest.approx(indirect, rel=1e-6)
    assert direct < 0.99 * dto.simulate(problem, refine=False).cost


def alternating_diffuser(cells, sweeps, q=0.1, solid=2.5e4, free=2.5e-4):
    """The dissipation is a minimum over velocities and densities alike, and each is easy for the other held fixed."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    pressure = velocity.with_element(skfem.ElementTriP1())
    viscous = skfem.BilinearForm(lambda v, w, _: ddot(grad(v), grad(w))).assemble(velocity)
    spread = skfem.BilinearForm(lambda v, p, _: div(v) * p).assemble(velocity, pressure)
    walls, along = velocity.get_dofs().all(), velocity.get_dofs().all("u^1")
    (x, y), given = velocity.doflocs[:, along], np.zeros(velocity.N + pressure.N)
    given[along] = (x == 0) * 4 * y * (1 - y) + (x == 1) * 3 * np.maximum(0, 1 - (6 * y - 3) ** 2)
    density = np.full(velocity.dx.shape, 0.5)
    for _ in range(sweeps):
        drag = solid + (free - solid) * density * (1 + q) / (density + q)
        energy = viscous + skfem.BilinearForm(lambda v, w, at: at.drag * dot(v, w)).assemble(velocity, drag=drag)
        system = skfem.bmat([[energy, spread.T], [spread, None]], "csr")
        v = skfem.solve(*skfem.condense(system, 0 * given, x=given, D=np.append(walls, velocity.N)))[: velocity.N]
        speed = np.linalg.norm(velocity.interpolate(v), axis=0)
        scale = brentq(lambda s, a: np.sum(np.clip(s * a - q, 0, 1) * velocity.dx) - 0.5, 0, 1e6, args=(speed,))
        density = np.clip(scale * speed - q, 0, 1)
    return v @ energy @ v / 2


def test_the_diffuser_agrees_with_alternating_minimization():
    """Its walls are thinner than a cell. Our grids approach the limit from below, and the other method from above."""
    found = dto.solve(dto.catalogue["diffuser"](), space=dto.Legendre(3, edges=np.linspace(0, 1, 19))).cost
    assert 0.98 < found / alternating_diffuser(24, 60) < 1

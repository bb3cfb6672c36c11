"""A time scheme is one class and one entry. Gauss collocation, which dto does not have, shows that."""

from dataclasses import dataclass

import numpy as np
import pytest
from sympy import sin

import dto
from dto import dt, integral, laplace
from dto.grids import spelling
from dto.grids.polynomials import gauss, lobatto_nodes
from dto.grids.time.schemes import collocation
from dto.routes import INDIRECT

SPACE = "legendre:8"


@dataclass(frozen=True, repr=False)
class Gauss(dto.Radau):
    def __str__(self):
        return self._spelled(f"gauss:{self.elements}x{self.stages}")

    def over(self, breaks, route=INDIRECT):
        nodes, stages = lobatto_nodes(self.stages + 1), gauss(self.stages)[0]
        return collocation(self, self._cut(breaks, self.elements), nodes, stages)


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setitem(spelling._SCHEMES, "gauss", Gauss)
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=0), problem.control("u")
    problem.equation(dt(y) - laplace(y), u)
    problem.dirichlet(y, 0, on="left")
    problem.dirichlet(y, sin(3 * problem.t), on="right")
    problem.minimize(integral((y - problem.t) ** 2 + u**2))
    return problem


@pytest.mark.parametrize("method", ["ipopt", "newton-krylov"])
def test_it_has_its_order_with_dirichlet_data_in_time(problem, method):
    exact = dto.solve(problem, "newton-krylov", space=SPACE, time="radau:32x6").cost
    errors = [abs(dto.solve(problem, method, space=SPACE, time=f"gauss:{n}x2").cost - exact) for n in (16, 32)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_it_is_refined_verified_and_saved_as_its_own_kind(problem, tmp_path):
    solution = dto.solve(problem, "newton-krylov", space=SPACE, time="gauss:2x2", rtol=1e-4)
    assert isinstance(solution.time, Gauss) and solution.time.count > 4
    check, breaks = solution.verify(), [0, 1]
    assert check.error < 1e-4
    assert check.time.partition(breaks).edges == solution.time.partition(breaks).edges
    solution.save(tmp_path / "gauss.nc")
    assert dto.load(tmp_path / "gauss.nc").time == solution.time

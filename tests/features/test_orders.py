"""On the grids of low order, each kind of problem tends to its closed form at that order."""

import numpy as np
import pytest

import dto
from tests.features.cases import errors, solve
from tests.features.catalogue import case_named

GRIDS = {
    "fd-crank-nicolson": (2, lambda n: (dto.FiniteDifference(n + 1), dto.CrankNicolson(n))),
    "fe-radau": (2, lambda n: (dto.FiniteElement(n), dto.Radau(1, 8))),
    "chebyshev-backward-euler": (1, lambda n: (dto.Chebyshev(10), dto.BackwardEuler(2 * n))),
}
NAMES = [
    *("dirichlet-1d", "robin-1d", "radiation-1d", "radiation-2d-steady", "varies-time", "varies-space"),
    *("initial-field", "final-time", "wall-cost", "of-the-mass", "ode-state", "elliptic-state"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grids", "route"), [(g, r) for g in GRIDS for r in ("dto", "otd") if r == "otd" or "cheb" not in g]
)
@pytest.mark.parametrize("name", NAMES)
def test_the_error_falls_at_the_grids_order(name, grids, route):
    case, (order, family) = case_named(name), GRIDS[grids]
    if order == 1 and case.problem.time is None:
        order, family = 2, lambda n: (dto.FiniteElement(n // 2, degree=2), None)
    largest = []
    for space, time in map(family, (10, 20)):
        found = errors(case, solve(case, route, space=space, time=case.problem.time and time))
        largest.append(max(error for what, error in found.items() if what != "cost"))
    assert np.log2(largest[0] / largest[1]) > order - 0.3

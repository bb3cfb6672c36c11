"""`derive` prints, for each kind of problem, the equations that the cases' docstrings derive by hand."""

import re

import pytest

import dto
from tests.features.catalogue import CASES, case_named

# A line must hold the pieces between the dots, in their order. The dots stand for manufactured data.
EXPECTED = {
    "dirichlet-1d": ["y = u on right", "q = 0 on right", "-0.7*∂q/∂x … 0.3*u"],
    "neumann-1d": ["0.7*q + 0.3*u"],
    "robin-1d": ["-0.7*∂q/∂n = 1.4*q … on right", "1.4*q + 0.3*u"],
    "radiation-1d": ["-0.7*∂q/∂n = q*(-u + 4*y^3/5) … on right", "q*y + 0.3*u"],
    "dirichlet-disc": ["0.3*u - n·∇q - 0.84375 = 0 on the boundary"],
    "varies-time": ["-∂q/∂t - 0.7*Δq = -3*q*y^2 + y", "∫(1.5*q + 0.3*u … ) dx = 0"],
    "varies-space": ["∫(1.5*q + 0.3*u … ) dt = 0"],
    "varies-constant": ["∫∫(1.5*q + 0.3*u … ) dx dt = 0"],
    "initial-field": ["-2*∂q/∂t - 0.7*Δq = y", "(2*q + 0.3*u … )|(t=0.25) = 0"],
    "conductivity": ["-∂q/∂x*∂y/∂x + 0.3*u"],
    "final-time": ["-∂q/∂t - 0.7*Δq = 0", "q = y … at t = 1.75"],
    "inner-time": ["δ(t - 0.85)*(y", "q = 0 at t = 1.75"],
    "wall-cost": ["-0.7*∂q/∂n = -y … on right"],
    "sensor": ["Δq = δ(x - 1.25)*(y|(x=1.25)"],
    "of-an-integral": ["Δq = … exp(∫∫ y dx dt)"],
    "of-the-outflow": ["q = -1.42857*∂y/∂x … on right", "q = 0 on left"],
    "ode-state": ["Δq_y = -q_y*z + 2*q_z*y + y", "-1.5*∂q_z/∂t = -q_y*y - 2*q_z + z", "q_z = 0 at t = 1.75"],
    "elliptic-state": ["-0.4*Δq_z = -q_y*y - 2*q_z + z"],
    "algebraic-state": ["0 = -q_y*y - 2*q_z + z"],
    "through-a-wall": ["-0.7*∂q_y/∂n = 2*∂q_z/∂x on right", "q_z = 0 on right"],
    "periodic-box-2d": ["(1 - x1) ∗ (-q) … box of radius 0.45"],
    "supply": ["q + 0.3*u + mu - 0.3*x = 0"],
    "budget-active": ["mu = max(0, mu + ∫∫ u dx dt - 2)"],
    "control-bounds": ["u = P[1, x/2 + 2](-3.33333*q)"],
    "mixed-limited": ["Δq = mu + y - 3", "q + 0.3*u + mu = 0", "mu = max(0, u + mu + y - 1)"],
    "limit-on": ["-0.7*∂q/∂n = -mu on left"],
    "limit-at-midway": ["Δq = mu*δ(t - 0.85)", "mu = max(0, mu + y - 0.3) at t = 0.85"],
    "limit-on-at": ["∂q/∂n = 0 on the boundary", "q = mu*δ_left at t = 1.75"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_it_prints_the_equations(name):
    text = re.sub(" +", " ", str(dto.derive(case_named(name).problem)))
    for line in EXPECTED[name]:
        assert re.search(".*".join(map(re.escape, line.split(" … "))), text), line


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_shows_no_internal_name(name):
    derived = dto.derive(case_named(name).problem)
    assert not re.search("(state|control|adjoint|multiplier|nonlocal|dual):", f"{derived} {derived.latex()}")

"""The slips of someone new to SymPy get a cure, and never a wrong answer."""

import math

import numpy as np
import pytest
from sympy import Abs, DiracDelta, Eq, Max, sin

import dto
from dto import dt, integral, laplace
from dto.calculus.form import normal_form
from dto.cli.model import Model

GRID = {"space": dto.Legendre(8), "time": dto.Radau(2)}


def rod():
    problem = dto.Problem(dto.Box((0, 1)), time=(0, 1))
    y, u = problem.state("y", initial=0), problem.control("u")
    problem.equation(dt(y) - laplace(y), u)
    problem.dirichlet(y, 0)
    return problem, problem.x[0], y, u


SLIPS = {
    r"x = problem.x\[0\]": lambda p, x, y, u: p.state("z", initial=sin(p.x)),
    "not with == or Eq": lambda p, x, y, u: p.equation(dt(y) == u),
    "two arguments": lambda p, x, y, u: p.equation(Eq(dt(y), u)),
    r"Piecewise\(\(1, x < 0.5": lambda p, x, y, u: p.state("z", initial=x < 0.5),
    "Call it on those": lambda p, x, y, u: p.state("z", initial=lambda x: x),
    "read_field": lambda p, x, y, u: p.state("z", initial=np.zeros(8)),
    "an expression and a bound": lambda p, x, y, u: p.constrain(integral(u) <= 1),
    "narrow Gaussian": lambda p, x, y, u: p.state("z", initial=DiracDelta(x - 0.5)),
    "no grid can sample": lambda p, x, y, u: p.dirichlet(y, laplace(Abs(x - 0.5))),
}


@pytest.mark.parametrize("cure", SLIPS)
def test_a_slip_names_its_cure(cure):
    with pytest.raises(dto.Error, match=cure):
        SLIPS[cure](*rod())


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        ("numpy.sin(x)", "from SymPy"),
        ("math.sin(x)", "from SymPy"),
        ("1 if x < 0.5 else 0", "Piecewise"),
        ("x * (x < 0.5)", "Piecewise"),
        ("x ^ 2", "power"),
        ("x + dto.grad(x)", "columns"),
    ],
)
def test_the_command_line_explains_pythons_own_errors(slip, cure):
    names = {"x": rod()[1], "numpy": np, "math": math, "dto": dto}
    with pytest.raises(dto.ProblemError, match=cure):
        Model("model", lambda: eval(slip, names)).build(None)


def test_a_point_mass_without_weight_is_no_fault():
    problem = dto.Problem(dto.Box((-1, 1)))
    y, exact = problem.state("y"), Max(problem.x[0], 0) ** 3
    problem.equation(laplace(y), laplace(exact))
    problem.dirichlet(y, exact)
    assert dto.simulate(problem, space=dto.FiniteDifference(41))["y"](0.5) == pytest.approx(0.125, abs=1e-3)


def test_a_control_priced_at_one_instant_draws_a_warning():
    problem, _, y, u = rod()
    problem.minimize(integral((y - 1) ** 2 + u**2, at=1))
    with pytest.warns(dto.DtoWarning, match="one instant only"):
        dto.solve(problem, **GRID)


def test_a_kink_in_the_cost_is_named_when_the_solve_fails():
    problem, _, y, u = rod()
    problem.minimize(integral((y - 1) ** 2 + Max(u, -2 * u)))
    with pytest.raises(dto.ConvergenceError, match=r"kink in .*u.*round it off"):
        dto.solve(problem, dto.Ipopt(max_iterations=100), **GRID)


def test_a_solution_is_indexed_by_a_symbol_too():
    problem, _, y, u = rod()
    problem.minimize(integral((y - 1) ** 2 + u**2))
    solution = dto.solve(problem, "newton-krylov", **GRID)
    assert solution[u] is solution["u"]
    assert solution.adjoint(y) is solution.adjoint("y")


def test_a_coefficient_starts_at_the_geometric_mean_of_positive_bounds():
    problem = dto.Problem(dto.Box((0, 1)))
    y, k = problem.state("y"), problem.control("k", lower=0.01, upper=400)
    problem.equation(k * laplace(y), 1)
    problem.dirichlet(y, 0)
    form = normal_form(problem)
    assert float(form.guesses[form.controls[0]]) == pytest.approx(2)

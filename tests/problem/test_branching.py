"""Each function that jumps or bends has the same values for SymPy, on arrays, and in the Pyomo model."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from sympy import Heaviside, Rational, sign

import dto
from dto.calculus.form import normal_form
from dto.calculus.jumps import jumps
from dto.problem.branching import BRANCHING, levels_of
from dto.problem.evaluate import evaluate_data
from dto.problem.symbols import coordinates

(X,) = coordinates(1)
POINTS = np.arange(-10, 11) / 4  # exact in binary, and with every breakpoint among them
OF_TWO = (sympy.Rel, sympy.Max, sympy.Min, sympy.Mod)
CALLS = [kind(X, Rational(3, 2)) if issubclass(kind, OF_TWO) else kind(X) for kind in BRANCHING] + [Heaviside(X, 0)]


def exactly(call, point):
    value = call.subs(X, Rational(point))
    return float(bool(value) if call.is_Relational else value)


@pytest.mark.parametrize("call", CALLS, ids=str)
def test_the_values_are_sympy_s_also_at_the_breakpoints(call):
    wanted = [exactly(call, point) for point in POINTS]
    assert evaluate_data(call, [POINTS]).tolist() == wanted
    if by_cases := BRANCHING[type(call)].by_cases:
        arguments = np.transpose([evaluate_data(argument, [POINTS]) for argument in call.args])
        assert [by_cases(lambda holds, a, b: a if holds else b, *row) for row in arguments] == wanted


@pytest.mark.parametrize("call", CALLS, ids=str)
def test_a_function_is_straight_between_its_breakpoints(call):
    x, (level,) = np.linspace(-2.501, 2.503, 1001), levels_of(call)
    branches, values = BRANCHING[type(call)].branch(evaluate_data(level, [x])), evaluate_data(call, [x])
    assert len(set(branches)) > 1
    assert np.abs(np.diff(values, 2)[branches[2:] == branches[:-2]]).max() < 1e-12


@pytest.mark.filterwarnings("ignore::dto.DtoWarning")
@pytest.mark.parametrize(
    ("step", "value"), [(sign, 0), (Heaviside, 0.5), (lambda y: Heaviside(y, 0), 0), (lambda y: Heaviside(y, 1), 1)]
)
def test_both_routes_take_the_same_value_at_a_jump(step, value):
    problem = dto.Problem(time=(0, 1))
    y, u = problem.state("y", initial=0), problem.control("u")
    problem.equation(dto.dt(y), u)
    problem.minimize(dto.integral(u**2 + step(y)))
    assert pyo.value(dto.build(problem).cost) == pytest.approx(value) == dto.simulate(problem).cost


def test_each_level_of_a_function_counts_as_a_jump(monkeypatch):
    """Here sign stands for a function that has a level at −1/4 before its jump at 0."""
    monkeypatch.setitem(BRANCHING, sign, replace(BRANCHING[sign], levels=lambda x: [x + Rational(1, 4), x]))
    step = sign(X - 0.625)
    found = [jump.after[X] for jump in jumps(step, step, X, {X: (0.0, 1.0)})]
    assert found and found == pytest.approx([0.625] * len(found), abs=1e-3)

    problem = dto.Problem(time=(0, 1))
    y, end = problem.state("y", initial=0), problem.final_time("T", lower=0.9, upper=2)
    problem.equation(dto.dt(y), sign(problem.t - 0.625))
    problem.minimize(end)
    assert normal_form(problem).breaks == [0, 0.375, 0.625, 1]

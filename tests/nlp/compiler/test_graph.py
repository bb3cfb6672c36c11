"""The compiled functions against Pyomo's own values and derivatives."""

import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from dto.nlp.compiler.instance import Instance

UNARY = [
    *(pyo.sin, pyo.cos, pyo.atan, lambda a: -a, lambda a: a**2, lambda a: a**3, lambda a: a / 3, lambda a: a * 0.7),
    *(lambda a, f=f: f(pyo.sin(a) / 2) for f in (pyo.exp, pyo.tan, pyo.asin, pyo.acos)),
    *(lambda a, f=f: f(2 + pyo.cos(a)) for f in (pyo.log, pyo.log10, pyo.sqrt, lambda b: b**-1.5)),
    lambda a: 2 ** pyo.sin(a),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 0.5 * b + 1,
    lambda a, b: a * b,
    lambda a, b: a / (2 + pyo.sin(b)),
    lambda a, b: (2 + pyo.cos(a)) ** pyo.sin(b),
]


def random_model(seed):
    """Expressions drawn from a growing pool, so that they nest and share their parts."""
    draw = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(5), initialize=lambda *_: draw.uniform(-1, 1))
    model.x[4].fix()
    model.p = pyo.Param(range(2), initialize=lambda *_: draw.uniform(-1, 1), mutable=True)
    model.block = pyo.Block()
    model.block.named = pyo.Expression(pyo.Any)
    pool = [*model.x.values(), *model.p.values()]
    for k in range(14):
        a, b = draw.choice(pool), draw.choice(pool)
        pool.append(draw.choice(UNARY)(a) if draw.random() < 0.4 else draw.choice(BINARY)(a, b))
        if draw.random() < 0.2:
            model.block.named[k] = pool[-1]
            pool[-1] = model.block.named[k]
    model.block.rows = pyo.Constraint(range(3), rule=lambda _, i: (-1, pool[-1 - i] + model.x[i], 1))
    model.cost = pyo.Objective(expr=sum(draw.sample(pool, 5)) + model.x[3] * pool[-1])
    return model


def gradient_by_pyomo(expression, unknowns):
    return np.array(differentiate(expression, wrt_list=unknowns, mode=Modes.reverse_numeric))


def assert_consistent(program, x):
    """Derivatives match central differences, and lie within the patterns."""
    multipliers = np.linspace(-1, 2, program.row_lower.size)
    hessian = program.hessian(x, multipliers, 0.7).toarray()

    def functions(at):
        slope = 0.7 * program.gradient(at) + program.jacobian(at).T @ multipliers
        return np.concatenate([[program.objective(at)], program.constraints(at), slope])

    exact = np.vstack([program.gradient(x), program.jacobian(x).toarray(), hessian])
    differences = np.array([(functions(x + step) - functions(x - step)) / 2e-6 for step in 1e-6 * np.eye(x.size)])
    np.testing.assert_allclose(exact, differences.T, rtol=1e-6, atol=1e-7)
    for pattern, matrix in zip(program.patterns(), (program.jacobian(x).toarray(), hessian), strict=True):
        assert not matrix[pattern.toarray() == 0].any()


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_random_models_agree_with_pyomo(seed):
    model = random_model(seed)
    instance = Instance(model)
    program, x = pickle.loads(pickle.dumps(instance.program)), instance.program.start.x
    bodies = [row.body for row in model.block.rows.values()]
    assert program.objective(x) == pytest.approx(pyo.value(model.cost), rel=1e-12)
    np.testing.assert_allclose(program.constraints(x), [pyo.value(body) for body in bodies], atol=1e-12)
    ours = np.vstack([program.gradient(x), program.jacobian(x).toarray()])
    theirs = [gradient_by_pyomo(body, instance.unknowns) for body in [model.cost.expr, *bodies]]
    np.testing.assert_allclose(ours, theirs, atol=1e-11)
    assert_consistent(program, x)


SPECIAL = {
    "hyperbolic": lambda x, y: pyo.sinh(x * y) + pyo.cosh(x - y) * pyo.tanh(y),
    "inverse hyperbolic": lambda x, y: pyo.asinh(x * y) + pyo.acosh(2 + x) * pyo.atanh(y),
    "abs": lambda x, y: abs(x - y) ** 3 + abs(y),
    "steps": lambda x, y: pyo.ceil(3 * x) * y**2 + pyo.floor(3 * y) * x,
    "range": lambda x, y: pyo.Expr_if(pyo.inequality(0, x, y, strict=True), x**3, y**3),
    "and": lambda x, y: pyo.Expr_if(pyo.land(x >= 0, y >= 0, x <= y), x * y, pyo.exp(x - y)),
    "or, not": lambda x, y: pyo.Expr_if(pyo.lor(pyo.lnot(x >= 0), x == y), x * y, pyo.exp(x - y)),
    "xor": lambda x, y: pyo.Expr_if(pyo.xor(x >= 0, y >= 0), x * y, y**2 + x),
    "implies": lambda x, y: pyo.Expr_if(pyo.implies(x >= 0, y >= 0), x * y, y**2 + x),
    "max, min": lambda x, y: MaxExpression((x, y**2, 0.1)) * MinExpression((x, y)),
    "numpy numbers": lambda x, y: np.float64(2) * x ** np.int64(2) + y * np.float32(0.5),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions_and_conditions(name):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.cost = pyo.Objective(expr=SPECIAL[name](model.x, model.y))
    model.row = pyo.Constraint(expr=model.cost.expr * model.x <= 1)
    for model.x.value, model.y.value in [(0.3, 0.6), (-0.4, 0.2), (0.7, -0.5)]:
        program = Instance(model).program
        assert program.objective(program.start.x) == pytest.approx(pyo.value(model.cost))
        assert_consistent(program, program.start.x)


def test_a_branch_not_taken_may_be_undefined():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(initialize=-0.5)
    model.cost = pyo.Objective(expr=pyo.Expr_if(x > 0, pyo.sqrt(x) * pyo.log(x), x**3) ** 2)
    model.row = pyo.Constraint(expr=model.cost.expr <= 1)
    program = Instance(model).program
    assert program.objective(program.start.x) == 0.5**6
    assert_consistent(program, program.start.x)


def test_powers_are_differentiable_at_zero_and_below():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize={0: 0, 1: 0, 2: 0, 3: -2})
    model.p = pyo.Param(range(4), initialize=lambda _, i: i, mutable=True)
    model.cost = pyo.Objective(expr=sum(model.x[i] ** model.p[i] for i in range(4)) + pyo.sqrt(model.p[0]))
    program = Instance(model).program
    assert_consistent(program, program.start.x)


def test_depth_is_not_limited_by_recursion():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    expression, number, slope = model.x, 0.5, 1.0
    for _ in range(1100):
        expression, number, slope = pyo.sin(expression), np.sin(number), slope * np.cos(number)
    model.cost = pyo.Objective(expr=expression)
    program = Instance(model).program
    assert program.objective(program.start.x) == pytest.approx(number)
    assert program.gradient(program.start.x) == pytest.approx([slope])


def test_shared_sums_are_not_expanded():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=3.0)
    expression = model.x**2
    for _ in range(80):  # 2⁸⁰ paths lead to x
        expression = 0.25 * expression + 0.75 * expression
    model.cost = pyo.Objective(expr=expression)
    program = Instance(model).program
    assert program.hessian(program.start.x, np.zeros(0)).toarray() == pytest.approx(2)


def test_a_wide_sum_is_one_group_and_stays_sparse():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3000), initialize=1.0)
    shared = [pyo.exp((1 + i / 3000) * x) for i, x in model.x.items()]
    model.cost = pyo.Objective(expr=sum(shared))
    model.row = pyo.Constraint(expr=sum(2 * term for term in shared) <= 1)
    program = Instance(model).program
    ((group,),) = (layer.groups for layer in program.graph.layers)
    assert group.terms.stop - group.terms.start == 3000
    assert [pattern.nnz for pattern in program.patterns()] == [3000, 3000]

"""IPOPT through the bridge: known optima, multipliers, scaling, limits and failures."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

from dto.errors import ProblemError, UnsupportedError
from dto.nlp.ipopt.method import Ipopt
from tests.nlp.hock_schittkowski import PROBLEMS, hs71
from tests.nlp.solving import attempt, solve


@pytest.mark.parametrize(("build", "cost"), PROBLEMS)
def test_hock_schittkowski(build, cost, capfd):
    model = build()
    result, monitor = solve(model)
    assert result.cost == pytest.approx(cost, abs=1e-6)
    assert pyo.value(model.cost) == pytest.approx(result.cost, abs=1e-12)
    assert monitor.history[-1]["cost"] == pytest.approx(result.cost)
    assert [row["iteration"] for row in monitor.history] == list(range(monitor.iterations + 1))
    assert result.violations() == []
    assert capfd.readouterr() == ("", "")


def test_a_pyomo_dae_model():
    """min ∫ x² + u² with x′ = u and x(0) = 1 costs tanh 1."""
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.x, model.u, model.spent = pyo.Var(model.t), pyo.Var(model.t), pyo.Var(model.t)
    model.dx, model.rate = dae.DerivativeVar(model.x), dae.DerivativeVar(model.spent)
    model.motion = pyo.Constraint(model.t, rule=lambda m, t: m.dx[t] == m.u[t])
    model.spending = pyo.Constraint(model.t, rule=lambda m, t: m.rate[t] == m.x[t] ** 2 + m.u[t] ** 2)
    model.x[0].fix(1)
    model.spent[0].fix(0)
    model.cost = pyo.Objective(expr=model.spent[1])
    with pytest.raises(ProblemError, match="not discretized"):
        attempt(model)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=8, ncp=3)
    assert solve(model)[0].cost == pytest.approx(np.tanh(1), abs=1e-7)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scaled", [False, True])
def test_multipliers_are_sensitivities(sense, scaled):
    model = pyo.ConcreteModel()
    model.b = pyo.Param(range(5), initialize=dict(enumerate([1.0, 0.5, -1.0, 0.2, 3.0])), mutable=True)
    b = model.b
    model.x = x = pyo.Var(range(7), bounds=lambda _, i: {3: (None, b[3]), 4: (b[4], None)}.get(i, (None, None)))
    model.rows = pyo.ConstraintList()
    for row in (x[0] + x[5] == b[0], x[0] <= -9, (-4, x[1] ** 3, b[1]), b[2] >= x[2] + x[0]):
        model.rows.add(row)
    model.rows[2].deactivate()
    model.cost = pyo.Objective(expr=int(sense) * sum((x[i] - 2) ** 2 for i in range(6)), sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    if scaled:
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor.update([(model.cost, 30), (model.rows, 0.1), (model.rows[3], 7), (x, 5), (x[3], 0.2)])
    result, _ = solve(model)
    suffixes = [*(model.dual[model.rows[i]] for i in (1, 3, 4)), model.ipopt_zU_out[x[3]], model.ipopt_zL_out[x[4]]]

    slopes = []
    for parameter in b.values():
        costs = []
        for change in (1e-3, -2e-3):
            parameter.value += change
            costs.append(solve(model)[0].cost)
        parameter.value += 1e-3
        slopes.append((costs[0] - costs[1]) / 2e-3)
    assert suffixes == pytest.approx(slopes, abs=1e-4)
    assert result.duals(model.rows) == pytest.approx([slopes[0], 0, *slopes[1:3]], abs=1e-4)
    assert result.bound_multipliers(x) == pytest.approx([0, 0, 0, -slopes[3], -slopes[4], 0, 0], abs=1e-4)


def test_scaling_factors_make_units_irrelevant():
    def run(length, energy):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(2), bounds=(0, 2 * length), initialize=0)
        a, b = (x / length for x in model.x.values())
        model.row = pyo.Constraint(expr=length * (a**2 + b) == 3 * length)
        model.cost = pyo.Objective(expr=energy * ((a - 0.5) ** 2 + (b - 3) ** 4))
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor.update([(model.x, 1 / length), (model.row, 1 / length), (model.cost, 1 / energy)])
        result, monitor = solve(model)
        return result.cost / energy, model.x[0].value / length, monitor.iterations

    assert run(1e-9, 1e14) == pytest.approx(run(1, 1), rel=1e-10)
    assert run(1e7, 1e-13) == pytest.approx(run(1, 1), rel=1e-10)


def scalar_model(cost=None, row=None, **variable):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(**variable)
    if cost:
        model.cost = pyo.Objective(expr=cost(model.x))
    if row:
        model.row = pyo.Constraint(expr=row(model.x))
    return model


def test_no_objective_and_no_unknowns():
    model = scalar_model(row=lambda x: x**3 == 8, initialize=1)
    assert (solve(model)[0].cost, model.x.value) == pytest.approx((0, 2))
    model.x.fix(2)
    assert solve(model)[0].unknowns == 0
    model.x.fix(3)
    result, monitor = attempt(model)
    assert monitor.status == "infeasible" and "row has no free variable" in monitor.failure
    assert result.violations() == [(model.row, 19)]


@pytest.mark.parametrize(
    ("model", "status", "words"),
    [
        (scalar_model(lambda x: x, lambda x: x**2 <= -1, initialize=1), "infeasible", "infeasible"),
        (scalar_model(lambda x: -(x**2), initialize=1), "unbounded", "unbounded"),
        (scalar_model(pyo.log, initialize=-1), "non-finite", "objective cost"),
        (scalar_model(lambda x: x, lambda x: pyo.sqrt(x) >= 1, initialize=-1), "non-finite", "constraint row"),
        (scalar_model(lambda x: x, lambda x: pyo.sqrt(x) >= 1), "non-finite", "derivative of the constraint row"),
        (scalar_model(lambda x: -x, lambda x: x + x**1.5 <= 1), "non-finite", "second derivative of the constraint"),
    ],
)
def test_failures_say_why(model, status, words):
    _, monitor = attempt(model)
    assert monitor.status == status
    assert words in monitor.failure


def test_a_step_into_undefined_ground_is_shortened():
    model = scalar_model(lambda x: x - pyo.log(x), initialize=10)
    assert solve(model)[0].cost == pytest.approx(1)


def test_limits():
    needed = solve(hs71())[1].iterations
    assert solve(hs71(), Ipopt(max_iterations=needed))[1].iterations == needed
    _, monitor = attempt(hs71(), Ipopt(max_iterations=2))
    assert (monitor.status, monitor.iterations) == ("max_iterations", 2)
    assert attempt(hs71(), Ipopt(max_seconds=1e-9))[1].status == "max_seconds"
    loose = Ipopt({"acceptable_iter": 1, "acceptable_tol": 1e-2}, tol=1e-15)
    assert solve(hs71(), loose)[1].status == "acceptable"


def test_ctrl_c_keeps_the_iterate():
    model = hs71()
    result, monitor = attempt(model, progress=lambda row: row["iteration"] == 3 and signal.raise_signal(signal.SIGINT))
    assert (monitor.status, monitor.iterations) == ("interrupted", 3)
    assert pyo.value(model.cost) == pytest.approx(monitor.history[-1]["cost"]) == result.cost
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_options_take_any_sensible_type_and_bad_ones_are_refused(capfd):
    options = {"max_cpu_time": 100, "max_iter": "50", "tol": "1e-9", "mu_strategy": "adaptive", "sb": True}
    assert solve(hs71(), Ipopt(options))[0].cost == pytest.approx(17.0140173)
    for bad in ({"tolerance": 1e-3}, {"tol": -1}, {"mu_strategy": "guess"}, {"tol": None}):
        with pytest.raises(ProblemError, match=next(iter(bad))):
            attempt(hs71(), Ipopt(bad))
    assert capfd.readouterr().out == ""


def test_what_cannot_be_solved_is_refused():
    model = scalar_model(lambda x: x**2, domain=pyo.Integers)
    with pytest.raises(UnsupportedError, match="x is an integer"):
        attempt(model)
    model.x.fix(2)
    assert solve(model)[0].cost == 4
    model.other = pyo.Objective(expr=model.x)
    with pytest.raises(ProblemError, match="2 active objectives"):
        attempt(model)
    with pytest.raises(ProblemError, match="bounds of x"):
        attempt(scalar_model(lambda x: x, bounds=(2, 1)))
    model = hs71()
    model.either = pyo.SOSConstraint(var=model.x, sos=1)
    with pytest.raises(UnsupportedError, match="either is a SOSConstraint"):
        attempt(model)
    model = hs71()
    model.f = pyo.ExternalFunction(lambda a: a)
    model.row = pyo.Constraint(expr=model.f(model.x[1]) <= 3)
    with pytest.raises(UnsupportedError, match="cannot differentiate"):
        attempt(model)

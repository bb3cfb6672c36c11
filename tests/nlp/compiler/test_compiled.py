"""The compiled model is reused when only numbers change, and never when it would be stale."""

import gc
import pickle
import weakref

import pyomo.environ as pyo
import pytest

from dto.nlp.compiler.compiled import compile_model
from tests.nlp.hock_schittkowski import hs71
from tests.nlp.solving import solve


def editable():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=1.0)
    model.x[3].fix(0.5)
    model.p = pyo.Param(initialize=2.0, mutable=True)
    model.named = pyo.Expression(expr=model.x[0] + model.x[1])
    model.part = pyo.Block()
    model.part.row = pyo.Constraint(expr=model.named + model.x[3] ** 2 == model.p)
    model.cost = pyo.Objective(expr=sum((x + model.p) ** 2 for x in model.x.values()))
    return model


def extend_named(model):
    model.named += model.x[2]


def extend_cost(model):
    model.cost.expr += model.x[2]


def maximise(model):
    model.cost.sense = pyo.maximize
    for i in range(3):
        model.x[i].bounds = (-2, 4)
    model.part.deactivate()
    model.x.set_values(dict.fromkeys(range(3), 1))


NUMBERS = {
    "bound": lambda m: m.x[2].setlb(0),
    "fixed value": lambda m: m.x[3].fix(1),
    "parameter": lambda m: m.p.set_value(3),
    "fix": lambda m: m.x[0].fix(0),
    "unfix": lambda m: m.x[3].unfix(),
    "domain": lambda m: setattr(m.x[2], "domain", pyo.NonNegativeReals),
}
STRUCTURE = {
    "new row": lambda m: m.add_component("cap", pyo.Constraint(expr=m.x[0] <= 0)),
    "deleted row": lambda m: m.part.del_component("row"),
    "inactive row": lambda m: m.part.row.deactivate(),
    "inactive block": lambda m: m.part.deactivate(),
    "other row": lambda m: m.part.row.set_value(m.x[0] == 3),
    "other cost": lambda m: m.cost.set_value(m.x[0] ** 2 + m.x[1] ** 2),
    "other expression": lambda m: m.named.set_value(m.x[0]),
    "longer expression": extend_named,
    "longer cost": extend_cost,
    "sense": maximise,
}


@pytest.mark.parametrize("name", [*NUMBERS, *STRUCTURE])
def test_an_edit_gives_the_answer_of_a_fresh_model(name):
    model, fresh = editable(), editable()
    before, compiled = solve(model)[0].cost, compile_model(model)
    for each in (model, fresh):
        {**NUMBERS, **STRUCTURE}[name](each)
    after = solve(model)[0].cost
    assert after == pytest.approx(solve(fresh)[0].cost, abs=1e-6)
    assert abs(after - before) > 0.1
    assert (compile_model(model) is compiled) == (name in NUMBERS)


def test_a_second_solve_starts_warm():
    model = hs71()
    cold = solve(model)[1].iterations
    model.x[0].setlb(1.01)
    assert solve(model)[1].iterations <= cold / 2


def test_a_solved_model_can_be_cloned_pickled_and_written(tmp_path):
    model = editable()
    cost = solve(model)[0].cost
    assert b"dto.nlp" not in pickle.dumps(model)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        copy.p = 5
        assert solve(copy)[0].cost == pytest.approx(pyo.value(copy.cost))
        assert pyo.value(model.cost) == pytest.approx(cost) != pyo.value(copy.cost)
    model.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").stat().st_size


def test_a_solved_model_is_freed():
    model = editable()
    solve(model)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None

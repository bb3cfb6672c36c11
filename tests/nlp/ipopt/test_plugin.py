"""`SolverFactory("dto.ipopt")` behaves as Pyomo's other solvers do."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest

from dto.errors import DtoWarning, ProblemError
from dto.nlp.ipopt.registration import install
from tests.nlp.hock_schittkowski import hs71

install()


def test_solve_and_tee(capfd):
    model = hs71()
    with pyo.SolverFactory("dto.ipopt") as solver:
        assert solver.available()
        pyo.assert_optimal_termination(solver.solve(model, tee=True))
    assert pyo.value(model.cost) == pytest.approx(17.0140173)
    assert "Optimal Solution Found" in capfd.readouterr().out


def test_loading_later():
    model = hs71()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("dto.ipopt").solve(model, load_solutions=False)
    assert pyo.value(model.cost) == 16
    model.solutions.load_from(results)
    assert pyo.value(model.cost) == pytest.approx(17.0140173)
    assert [model.dual[row] for row in model.rows.values()] == pytest.approx([0.55229366, -0.16146856])
    assert model.ipopt_zL_out[model.x[0]] == pytest.approx(1.08787121)


def test_options_and_termination_conditions():
    solver = pyo.SolverFactory("dto.ipopt")
    solver.options["max_iter"] = 2
    with pytest.warns(DtoWarning, match="max_iterations=2"):
        assert solver.solve(hs71()).solver.termination_condition == pyo.TerminationCondition.maxIterations
    model = hs71()
    model.cap = pyo.Constraint(expr=sum(model.x.values()) <= 5)
    with pytest.warns(DtoWarning, match="infeasible"):
        results = solver.solve(model, options={"max_iter": 500})
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    with pytest.raises(ProblemError, match="does not take tol"):
        solver.solve(model, tol=1e-3)


@pytest.mark.parametrize(
    "imports",
    ["import dto, sys; assert 'pyomo' not in sys.modules; import pyomo.environ", "import pyomo.environ, dto"],
)
def test_importing_dto_registers_it_in_either_order(imports):
    script = f"{imports}; assert pyomo.environ.SolverFactory('dto.ipopt').version() >= (3,)"
    subprocess.run([sys.executable, "-c", script], check=True)

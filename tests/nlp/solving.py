"""Short ways to run the optimizers on a Pyomo model."""

from dto.monitor import Monitor
from dto.nlp.ipopt.method import Ipopt
from dto.nlp.solve import solve_model


def attempt(model, method=None, progress=None):
    monitor = Monitor(method or Ipopt(), progress)
    return solve_model(model, monitor.method, monitor), monitor


def solve(model, method=None):
    result, monitor = attempt(model, method)
    assert monitor.failure is None, monitor.failure
    return result, monitor

"""A semilinear control problem by finite differences, scaled and weighted as `dto.build` does it."""

import itertools

import pyomo.environ as pyo


def elliptic(cells=8, y_upper=None, u_bounds=(None, None), nu=0.01, unit=1.0):
    """−Δy + eʸ = u on (−1, 1)², tracking y = 1. The control is measured in `unit`."""
    h, model = 2 / cells, pyo.ConcreteModel()
    nodes = list(itertools.product(range(1, cells), repeat=2))
    model.y = y = pyo.Var(nodes, initialize=0, bounds=(None, y_upper))
    model.u = u = pyo.Var(nodes, initialize=0, bounds=u_bounds)

    def equation(_, i, j):
        around = sum(y[k] for k in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)] if k in y)
        return (4 * y[i, j] - around) / h**2 + pyo.exp(y[i, j]) == u[i, j] * unit

    model.state = pyo.Constraint(nodes, rule=equation)
    model.cost = pyo.Objective(expr=h**2 / 2 * sum((y[k] - 1) ** 2 + nu * (u[k] * unit) ** 2 for k in nodes))
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.cost, 1 / h**2), (u, unit)])
    model.metric_weight = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.metric_weight.update((v, h**2) for v in (*y.values(), *u.values()))
    return model

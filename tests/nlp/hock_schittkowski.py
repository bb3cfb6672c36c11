"""Problems from Hock and Schittkowski's "Test examples for nonlinear programming codes" (1981), with their optima."""

import pyomo.environ as pyo


def _model(start, cost, rows=lambda *_: (), bounds=(None, None)):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=bounds)
    model.cost = pyo.Objective(expr=cost(*model.x.values()))
    model.rows = pyo.Constraint(pyo.Any)
    for i, row in enumerate(rows(*model.x.values())):
        model.rows[i] = row
    return model


def hs6():
    return _model([-1.2, 1], lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2) == 0])


def hs7():
    return _model([2, 2], lambda a, b: pyo.log(1 + a**2) - b, lambda a, b: [(1 + a**2) ** 2 + b**2 == 4])


def hs35():
    def cost(a, b, c):
        return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c

    return _model([0.5] * 3, cost, lambda a, b, c: [a + b + 2 * c <= 3], (0, None))


def hs38():
    def cost(a, b, c, d):
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)

    return _model([-3, -1, -3, -1], cost, bounds=(-10, 10))


def hs39():
    return _model([2] * 4, lambda a, *_: -a, lambda a, b, c, d: [b == a**3 + c**2, a**2 - b == d**2])


def hs71():
    def rows(a, b, c, d):
        return [a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40]

    return _model([1, 5, 5, 1], lambda a, b, c, d: a * d * (a + b + c) + c, rows, (1, 5))


PROBLEMS = [(hs6, 0), (hs7, -(3**0.5)), (hs35, 1 / 9), (hs38, 0), (hs39, -1), (hs71, 17.0140173)]

"""The sweeps whose files, as dto 0.1 wrote them with Python 3.11, lie beside this one. Edit nothing in them."""

from datetime import date

import numpy as np
import pyomo.environ as pyo
import sympy
from scipy.interpolate import CubicSpline

import dto

CURVE = CubicSpline([0, 1], [1, 2])


def constant(setting):
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.cost = pyo.Objective(expr=model.x**2 + (float(setting(0.5)) if isinstance(setting, CubicSpline) else 1))
    return model


def curved(shift):
    return constant(CubicSpline([0, 1], CURVE([0, 1]) + shift))


VALUES = [
    1,
    2.5,
    "a",
    None,
    (1, 2),
    {"k": [3]},
    {1, 2},
    np.arange(3.0),
    np.sin,
    date(2020, 1, 2),
    sympy.pi / 2,
    constant,
]
METHODS = [dto.Ipopt({"mu_init": 0.5}), dto.Barrier(), dto.NewtonKrylov(tol=1e-6), dto.PDAS(), dto.FixedPoint()]
METHODS += [dto.Shooting(), dto.Multigrid(), dto.SteepestDescent(), dto.ConjugateGradient(), dto.GradientFlow()]
METHODS += [dto.Parareal(), dto.ParaFlow(), dto.ParaFlowS(fine=dto.Adam(0.1))]
GRIDS = [dto.Legendre(5), dto.Chebyshev((4, 5)), dto.FiniteDifference(9), dto.FiniteElement(4, degree=2)]
GRIDS += [dto.Radau(2, 3), dto.CrankNicolson(4), dto.BackwardEuler(4)]
DOMAINS = [
    dto.Box((0, 1), (0, 2), periodic=(True, False)),
    dto.Disc(1.0),
    dto.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]),
]
BUILDERS = [dto.catalogue["heat"], dto.catalogue["semilinear"]]
SPLINES = [CubicSpline([0, 1], [k, k]) for k in (2, 3)]

STUDIES = {
    "catalogue": {
        "build": "heat",
        "grid": {"beta": [0.1, 1]},
        "methods": ["ipopt", dto.NewtonKrylov(tol=1e-6), dto.PDAS(inner=dto.FixedPoint())],
        "space": [dto.Legendre(6), "fd:7"],
        "time": [dto.Radau(1, 2), dto.CrankNicolson(3)],
    },
    "objects": {"build": constant, "grid": {"setting": [*VALUES, *METHODS, *GRIDS, *DOMAINS, *BUILDERS, *SPLINES]}},
    "curved": {"build": curved, "grid": {"shift": [0, 1]}},
}

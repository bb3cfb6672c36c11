"""The gradient-flow methods on the discrete problem of Artioli (2024), beside the published costs and step counts.

    python comparisons/published_flow.py [largest number of cells per axis, 32 by default]

Bilinear elements on (−1, 1)², with the stiffness and mass matrices K and M restricted to the interior nodes:
minimise ½(y − 1)ᵀM(y − 1) + ½ν·uᵀMu subject to Ky + γM·exp(y) = Mu. The cost leaves out a strip along the boundary,
so it lies well below the optimum of the catalogue's `semilinear`.
"""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

import dto

OPTIONS: dict[str, Any] = {"metric": "euclidean", "tol": {"y": 5e-5, "u": 1e-4}}
COUNTS = {
    (1.0, 0.01, 4): {"euler": 1949, "parareal": 5303, "paraflow": 672, "paraflows": 346},
    (1.0, 0.01, 8): {"euler": 4889, "parareal": 11915, "paraflow": 1644, "paraflows": 581},
    (1.0, 0.01, 16): {"euler": 14421, "parareal": 33331, "paraflow": 4857, "paraflows": 669},
    (1.0, 0.01, 32): {"euler": 45202, "adam": 242, "parareal": 99034, "paraflow": 15252, "paraflows": 427},
    (0.8, 0.05, 32): {"euler": 11785, "adam": 259, "parareal": 27340, "paraflow": 3966, "paraflows": 559},
}
"""The published steps in series, by γ, ν and cells per axis."""
COSTS = {(1.0, 0.01, 32): 1.076377, (0.8, 0.05, 32): 1.665669}
OFFSET = 14 / 256
"""The constant that the published costs add on 32² cells."""


def build(gamma: float = 1.0, nu: float = 0.01, cells: int = 32) -> pyo.ConcreteModel:
    """The discrete problem, started at zero."""
    h, shape = 2 / cells, (cells - 1, cells - 1)
    line_mass = sparse.diags_array([h / 6, 2 * h / 3, h / 6], offsets=[-1, 0, 1], shape=shape)
    line_stiffness = sparse.diags_array([-1 / h, 2 / h, -1 / h], offsets=[-1, 0, 1], shape=shape)
    mass = sparse.kron(line_mass, line_mass, "csr")
    stiffness = sparse.kron(line_stiffness, line_mass, "csr") + sparse.kron(line_mass, line_stiffness, "csr")

    def times(matrix: sparse.csr_array, vector: Any, i: int) -> Any:
        row = slice(*matrix.indptr[i : i + 2])
        return sum(a * vector[j] for a, j in zip(matrix.data[row].tolist(), matrix.indices[row].tolist(), strict=True))

    model = pyo.ConcreteModel()
    nodes = range(mass.shape[0])
    model.y, model.u = y, u = pyo.Var(nodes, initialize=0), pyo.Var(nodes, initialize=0)
    source, misfit = [gamma * pyo.exp(y[i]) - u[i] for i in nodes], [y[i] - 1 for i in nodes]
    model.state = pyo.Constraint(nodes, rule=lambda _, i: times(stiffness, y, i) + times(mass, source, i) == 0)
    terms = (misfit[i] * times(mass, misfit, i) + nu * u[i] * times(mass, u, i) for i in nodes)
    model.cost = pyo.Objective(expr=sum(terms) / 2)
    return model


def published_method(name: str, nu: float = 0.01, executor: Any = "serial") -> Any:
    """A method with the published settings."""
    step = dto.Euler(1.5)
    return {
        "euler": dto.GradientFlow(step, **OPTIONS),
        "adam": dto.GradientFlow(dto.Adam(0.5 if nu == 0.01 else 0.2), **OPTIONS),
        "parareal": dto.Parareal(step, dto.Euler(1.0), slices=4, window=100, executor=executor, **OPTIONS),
        "paraflow": dto.ParaFlow(step, step, slices=4, fine_steps=20, executor=executor, **OPTIONS),
        "paraflows": dto.ParaFlowS(step, step, slices=8, fine_steps=15, **OPTIONS),
    }[name]


def table(largest: int = 32) -> pd.DataFrame:
    rows = []
    for case, counts in COUNTS.items():
        gamma, nu, cells = case
        for name, count in counts.items() if cells <= largest else ():
            solution = dto.solve(build(*case), published_method(name, nu))
            cost = solution.cost + (OFFSET if cells == 32 else 0)
            rows.append((gamma, nu, cells, name, solution.iterations, count, cost, COSTS.get(case), solution.seconds))
    columns = ["gamma", "nu", "cells", "method", "steps", "published steps", "cost", "published cost", "seconds"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])).to_string(index=False))

"""Solutions made of known functions, with every kind of field, to test files and figures without a solver."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import sympy

from dto.domains.box import Box
from dto.grids.box.spaces import Legendre
from dto.grids.time.schemes import Radau
from dto.io.tables.read import read_field
from dto.problem.symbols import TIME, coordinates
from dto.results.field import Field, Trace
from dto.results.solution import Solution
from dto.routes import route_of


def wave(points, t):
    return np.sin(points.sum(axis=-1) + t) + points[..., 0] * t


def sample_solution(domain=None, space=None, time=Radau(2, 2), name="y", route="dto"):  # noqa: B008
    domain, space = domain or Box((0, 2)), space or Legendre(7)
    grid, x = space.on(domain), coordinates(domain.dimension)
    time_grid = time and time.over([0.5, 2.0], route_of(SimpleNamespace(route=route)))
    nodes, stages = (time_grid.nodes, time_grid.stages) if time_grid else (None, None)

    def values(carrier, timeline, components=1):
        points = np.zeros((1, 1)) if carrier is None else carrier.points
        t = np.zeros((1, 1)) if timeline is None else timeline.times[:, None]
        return np.stack([wave(points, t + 2 * k) for k in range(components)])

    ceiling = read_field(np.array([0.9, 0.7, 1.1]), x=np.array([-3.0, 0.3, 3.0]), name="ceiling")
    upper = sympy.Min(ceiling(x[0]), sympy.Rational(4, 3) - (TIME / 3 if time else 0), sympy.pi)
    lower = sympy.Piecewise((-0.1 * sympy.exp(x[0]), (x[0] > 0.1) & (x[0] < 1)), (-sympy.oo, True))
    controls = {
        "u": Field("u", values(grid, stages), grid, stages, lower=(lower,), upper=(upper,)),
        "w": Field("w", values(grid, stages, len(x)), grid, stages, vector=True),
        "k": 0.25,
        "drift": np.arange(1.0, len(x) + 1),
    }
    if domain.parts:
        side = Trace(grid, domain.parts[-1:])
        controls["g"] = Field("g", values(side, stages), side, stages)
    if time:
        controls["rate"] = Field("rate", values(None, stages), None, stages, upper=(sympy.Float(0.9),))
        controls["shape"] = Field("shape", values(grid, None), grid)
    history = {"iteration": [0, 1, 2], "cost": [3.0, 1.1, 1 / 3], "residual": [1, 1e-3, 1e-9], "kind": ["a", "b", "c"]}
    return Solution(
        *("ipopt", route, 1 / 3, "optimal", 2, 99, 0.5, pd.DataFrame(history)),
        states={name: Field(name, values(grid, nodes), grid, nodes)},
        controls=controls,
        adjoints={name: Field(name, -values(grid, stages), grid, stages)},
        multipliers={"u": Field("u", values(grid, stages) ** 2, grid, stages), "mass / volume": -1.5},
        space=space,
        time=time,
        arguments={"beta": 1e-3, "upper": None, "ends": (0, np.inf), "periodic": False, "label": name},
    )

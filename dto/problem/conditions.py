"""Conditions on x and t that say where and when something holds, and the named regions of a mesh among them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr
from sympy.logic.boolalg import Boolean

from dto.domains.domain import Domain
from dto.grids.grid import Quadrature
from dto.linalg.maps import Array
from dto.problem.evaluate import evaluate_data

_RIM = 1e-6  # of the domain: how far outside a condition a point on its edge may lie, which covers a mesh's slack


def indicator(condition: Boolean) -> Expr:
    """1 where a condition holds, and 0 elsewhere."""
    return sympy.Piecewise((1, condition), (0, True))


def closure(condition: Boolean, domain: Domain, x: Sequence[Array]) -> Array:
    """Which points meet a condition in x, or lie on the edge of those that do."""
    steps = _RIM * np.ptp(domain.extent, axis=1)
    offsets = itertools.product(*((0.0, -step, step) for step in steps))
    return np.any([evaluate_data(indicator(condition), list(map(np.add, x, each))) > 0 for each in offsets], axis=0)


def share(condition: Boolean, domain: Domain, quadrature: Quadrature) -> Array:
    """1 for each point of a quadrature that meets a condition in x, as seen from its own element; else 0."""
    x = quadrature.points
    if quadrature.below is not None:
        x = x + _RIM * np.ptp(domain.extent, axis=1) * np.nan_to_num(1 - 2 * quadrature.below)
    return evaluate_data(indicator(condition), list(x.T))

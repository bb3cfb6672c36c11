"""Preconditioners that treat the controls and the multipliers point by point, around a solver for the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from dto.discrete.system import Values
from dto.indirect.jacobian import Jacobian
from dto.linalg.maps import Array

# Of the typical curvature: a control without extent that has less of its own is judged by what the states give it.
_THROUGH_STATES = 1e-6
_FLAT = 1e-12  # of the typical curvature: less is rounding

Inverse = Callable[[Mapping[str, Array]], Values]
"""From rows to the change of the unknowns that would cause them, or nearly so."""


def pivots(jacobian: Jacobian, curvature: Mapping[str, float]) -> Values:
    """A diagonal that stands for each control's and multiplier's own block, never zero.

    `curvature` is what a control without a cost of its own gets instead.
    """
    system, point = jacobian.system, jacobian.point
    result: Values = {}
    for key in jacobian.role("control"):
        total = np.zeros(system.shape(key)) + jacobian.shift(key)
        for piece in system.pieces(key):
            for column, jet, coefficient in point.coefficients(piece):
                if column == key and jet.derivative is None and piece.term.derivative is None:
                    total += piece.tester(np.broadcast_to(coefficient, piece.station.shape))
        least = _FLAT if system.variables[key].support else _THROUGH_STATES
        result[key] = np.where(total > least * curvature[key], total, curvature[key])
    for key in jacobian.role("multiplier"):
        # The Schur complement of the controls, probed with a constant. It vanishes for a constraint on states alone.
        ones = {key: np.ones(system.shape(key))}
        response = {name: rows / result[name] for name, rows in jacobian(ones, jacobian.role("control")).items()}
        total = jacobian.shift(key) - np.abs(jacobian(response, [key])[key])
        result[key] = np.where(total < 0, total, -1 / curvature[key])
    for key in result.keys() & jacobian.rules.keys():
        result[key] = np.where(jacobian.rules[key].pinned, 1.0, result[key])
    return result


def condensed(jacobian: Jacobian, diagonal: Values, inner: Inverse) -> Inverse:
    """Eliminate the pointwise unknowns, with `inner` for the Schur complement in the states and adjoints."""
    fields = jacobian.role("state", "adjoint")
    if not diagonal:
        return inner

    def inverse(rows: Mapping[str, Array]) -> Values:
        local = {key: rows[key] / pivot for key, pivot in diagonal.items()}
        pushed = jacobian(local, fields)
        change = inner({key: rows[key] - pushed[key] for key in fields})
        pulled = jacobian(change, diagonal)
        return change | {key: local[key] - pulled[key] / pivot for key, pivot in diagonal.items()}

    return inverse


def sweeps(jacobian: Jacobian, one_way: Callable[[Jacobian], Inverse]) -> Inverse:
    """The states forward, then the adjoints backward, each by a solver from `one_way`.

    What is left to the Krylov method is the reduced Hessian: its steps grow as the regularization shrinks, but
    not with the grid.
    """
    states, adjoints = jacobian.role("state"), jacobian.role("adjoint")
    forward, backward = one_way(jacobian.part(states)), one_way(jacobian.part(adjoints))

    def inverse(rows: Mapping[str, Array]) -> Values:
        change = forward({key: rows[key] for key in states})
        sources = jacobian(change, adjoints)
        return change | backward({key: rows[key] - sources[key] for key in adjoints})

    return inverse

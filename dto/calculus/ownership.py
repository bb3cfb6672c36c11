"""Which equation is whose, and whether the algebraic ones can be solved for their states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from dto.errors import ProblemError, UnsupportedError
from dto.problem.operators import Divergence
from dto.problem.parts import Equation
from dto.problem.statement import Problem
from dto.problem.symbols import TIME


def owners(problem: Problem) -> dict[str, Equation]:
    """Each state's equation: the one named for it, or with its time derivative, its diffusion, or just itself."""
    states = {name: unknown.symbols[0] for name, unknown in problem._states.items()}
    if len(states) != len(problem._equations) or not (states or problem._controls):
        raise ProblemError(
            f"The problem has {len(states)} states ({', '.join(states) or 'none'}) and {len(problem._equations)} "
            "equations. It needs at least one state or control, and one call of problem.equation for each state."
        )

    def candidates(equation: Equation) -> list[str]:
        residual = equation.lhs - equation.rhs
        derivatives = residual.atoms(sympy.Derivative)
        diffusing = [each for flux in residual.atoms(Divergence) for each in flux.atoms(sympy.Derivative)]
        evidence = (
            [each.expr for each in derivatives if TIME in each.variables],
            [each.expr for each in derivatives if each.derivative_count > 1 or each in diffusing],
            [symbol for symbol in states.values() if residual.has(symbol)],
        )
        names = ([name for name, symbol in states.items() if symbol in found] for found in evidence)
        return [equation.state] if equation.state else next(filter(None, names), [])

    result: dict[str, Equation] = {}
    waiting = list(problem._equations)
    while waiting:
        options = [[name for name in candidates(equation) if name not in result] for equation in waiting]
        settled = next((k for k, names in enumerate(options) if len(names) == 1), None)
        left = [name for name in states if name not in result]
        if settled is not None:
            result[options[settled][0]] = waiting.pop(settled)
        elif any(problem._states[name].space for name in left) or any(each.state for each in waiting):
            raise ProblemError(
                f"It is not evident whose equation {waiting[0].lhs} = {waiting[0].rhs} is. States still without one: "
                f"{', '.join(left)}. Say so with state=."
            )
        else:  # lumped equations differ in nothing but their names, so any pairing will do
            partners = _matching(options, left)
            spare = iter([name for name in left if name not in partners])
            result |= {name or next(spare): equation for name, equation in zip(partners, waiting, strict=True)}
            break
    return {name: result[name] for name in states}


def _matching(options: Sequence[Sequence[str]], names: Sequence[str]) -> list[str | None]:
    """A different name for as many rows as possible, each from that row's options."""
    table = np.array([[name in row for name in names] for row in options], dtype=np.int8)
    return [names[k] if k >= 0 else None for k in maximum_bipartite_matching(sparse.csr_matrix(table), "column")]


def require_index_one(holds: Mapping[str, Sequence[str]]) -> None:
    """Raise unless the algebraic equations determine the algebraic states, given the states that each `holds`."""
    for name, partner in zip(holds, _matching(list(holds.values()), list(holds)) if holds else (), strict=True):
        if partner is None:
            raise UnsupportedError(
                f"The algebraic equation of {name} does not determine {name}, or any other state without dt, from the "
                "states that evolve: its index is above 1. Differentiate it in time, and put in the other equations, "
                "until it does. Or make it a constraint, with a control in place of that state."
            )

"""Naming the term and the point behind a value that is not finite, and the state that nothing determines."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import sympy
from sympy import Basic

from dto.calculus.form import Form
from dto.calculus.kinks import Kink
from dto.calculus.terms import Term, Timing, jets, ordered_jets, partial
from dto.discrete.station import Station
from dto.discrete.system import Point
from dto.errors import DataError, Error, ProblemError, UnsupportedError
from dto.linalg.maps import Array
from dto.printing.presentation import plain
from dto.problem.symbols import Data

_UNMET = 1e-3  # of its typical size: a residual that neither a tolerance nor a change of grid explains


def floating(form: Form) -> str | None:
    """A sentence about a steady state that its equation does not determine, as under pure Neumann conditions.

    Either the state's level enters no equation, or no state enters the integral of its equation.
    """
    terms = [term for equation in form.equations for term in (*equation.terms, *equation.essential)]
    reached = form.reaches(terms)
    terms += [term for each in form.definitions if each.variable.key in reached for term in each.terms]
    for equation in form.equations:
        state, name = equation.variable, equation.variable.name
        if state.time_basis == Timing.NODES or equation.essential or not equation.elliptic:
            continue
        total = form.reaches([term for term in equation.terms if term.derivative is None])
        if not any(state.jet() in jets(term.expr) for term in terms) or not total & {each.key for each in form.states}:
            return (
                f"{name} is steady and has only Neumann, flux or periodic conditions, so its equation leaves a "
                "constant free, and has no solution unless its sources balance. Give it a Dirichlet or Robin "
                f"condition, or add integral({name}) to the equation to fix its mean. ipopt, newton-krylov and pdas "
                "optimize such a problem as it stands"
            )
    return None


def first_fault(point: Point, terms: Iterable[Term]) -> tuple[Basic, str] | None:
    """The innermost expression that is not finite in the first such term, and a sentence about it."""
    system = point.system
    wholes = ((each, system.station(each.place, each.derivative)) for each in terms)
    for term, station in ((each, slab) for each, whole in wholes for slab in system.slabs(whole, each.expr)):
        finite = np.isfinite(point.evaluate(term.expr, station))
        if not finite.all() and len(bad := np.flatnonzero(np.broadcast_to(~finite, station.shape))):
            culprit = _culprit(term.expr, point, station, bad[0])
            value = "NaN" if np.isnan(_value(culprit, point, station, bad[0])) else "infinite"
            where = f" at {place}" if (place := station.where(bad[0])) else ""
            return culprit, f"{term.label} holds {plain(culprit, point.system.variables)}, which is {value}{where}"
    return None


def slope_fault(point: Point, terms: Iterable[Term], order: int = 1) -> str | None:
    """A sentence about the first derivative, up to the second `order`, that is not finite."""
    for name in ("derivative", "second derivative")[:order]:
        terms = [replace(term, expr=partial(term.expr, jet)) for term in terms for jet in ordered_jets(term.expr)]
        if fault := first_fault(point, terms):
            sentence = fault[1].replace(" holds ", f" has a {name} that holds ", 1)
            return f"{sentence}. Give guess= values or bounds that keep away from there, or smooth the term"
    return None


def require_finite(point: Point, terms: Iterable[Term]) -> None:
    """Raise if the data, or the terms at the starting values, are not finite."""
    if fault := first_fault(point, terms):
        raise _error(*fault)


def positive_weight(point: Point, kink: Kink) -> Array:
    """The weight of an absolute value in the cost, at its term's points. Where it is negative there is no minimum."""
    station = point.system.station(kink.term.place)
    weight = point.sampled(kink.weight, station)
    for index in np.flatnonzero(weight < 0)[:1]:
        raise UnsupportedError(
            f"The cost holds {plain(kink.term.expr, point.system.variables)}, whose weight is negative at "
            f"{station.where(index)}. Keep it positive, or round the kink off, as in sqrt(u**2 + 1e-6)."
        )
    return weight


def _error(culprit: Basic, sentence: str) -> Error:
    if isinstance(culprit, Data):
        field = culprit.args[0].field
        origin = f" from {field.origin}" if getattr(field, "origin", None) else ""
        return DataError(f"{sentence}: the data{origin} do not cover that point. Extend them, or shrink the problem.")
    if jets(culprit):
        return ProblemError(f"{sentence} for the starting values. Give guess= values at which it is finite.")
    return ProblemError(f"{sentence}. Make the data finite throughout the domain, with Piecewise or Max if need be.")


def _value(expr: Basic, point: Point, station: Station, index: int) -> float:
    return point.sampled(expr, station).flat[index]


def _culprit(expr: Basic, point: Point, station: Station, index: int) -> Basic:
    parts = () if isinstance(expr, Data) else expr.args
    if isinstance(expr, sympy.Piecewise):
        parts = [value for value, condition in expr.args if _value(condition, point, station, index)][:1]
    for part in parts:
        if not np.isfinite(_value(part, point, station, index)):
            return _culprit(part, point, station, index)
    return expr


def unmet_equation(point: Point, sizes: Mapping[str, float]) -> str | None:
    """Words for the state equation that is farthest from holding, and for where. None if they all hold.

    `sizes` are the typical ones of the equations, by the keys of their states.
    """
    form = point.system.layout.form
    shares = {state: np.nan_to_num(np.abs(point.residual(state.key) / sizes[state.key])) for state in form.states}
    state = max(shares, key=lambda state: shares[state].max(), default=None)
    if state is None or shares[state].max() < _UNMET:
        return None
    station = point.system.station(state.place)
    place = station.where(int(shares[state][-station.shape[0] :].argmax()), form.end_at(point.values))
    return f"the equation of {state.name}" + (f", which is farthest from holding at {place}" if place else "")

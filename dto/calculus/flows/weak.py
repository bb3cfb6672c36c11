"""The weak forms of all equations together, since a condition on one state may act in the equation of another."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr

from dto.calculus.equations import Pde, balance, orientation
from dto.calculus.flows.characteristics import Family, families
from dto.calculus.flows.pressure import Level, velocities
from dto.calculus.flows.samples import Samples
from dto.calculus.flows.slip import aligned, by_side, nitsche
from dto.calculus.flows.waves import rate_of, require_real_speeds
from dto.calculus.lowering import Lowering
from dto.calculus.terms import Balance, Bounds, Constraint, Kind, Place, Region, Term, Variable
from dto.errors import ProblemError
from dto.problem.parts import Condition, ConditionKind
from dto.problem.symbols import TIME

_HELD = 1e6  # times an equation's own size: more would drown its other terms in rounding


@dataclass(frozen=True)
class Imposed:
    """A condition that acts through boundary terms: an inflow, or a wall that is not perpendicular to an axis."""

    kind: ConditionKind
    state: Variable
    value: Expr
    parts: tuple[str, ...]


@dataclass(frozen=True)
class Weak:
    balances: list[Balance]
    constraints: list[Constraint]  # those that the equations imply
    imposed: list[Imposed]
    families: list[Mapping[Variable, int]]  # the states of first order that carry each other, with their signs


def weak_forms(
    pdes: Sequence[Pde], lower: Lowering, guesses: Mapping[Variable, Expr], bounds: Mapping[Variable, Bounds]
) -> Weak:
    """The balance of each equation, with its boundary conditions checked and put in."""
    samples = Samples(lower, guesses, bounds)
    require_real_speeds(pdes, samples)
    stated = [each for each in lower.problem._conditions if f"state:{each.state}" in lower.variables]
    conditions = _without_repeats(aligned(by_side(stated, samples), pdes, samples), pdes)
    signs = {pde.state: orientation(pde, lower, guesses) for pde in pdes if any(pde.diffuses)}
    carried = [Family(each, pdes, conditions, signs, samples) for each in families(pdes, samples.axes)]
    taken = {(state.label, part) for each in carried for state in each.states for part in each.parts}
    taken |= {(each.state, part) for each in conditions if each.kind == ConditionKind.SLIP for part in each.parts}
    _refuse_on_pressures(conditions, pdes, taken)
    added = [pair for each in carried for pair in each.terms()]
    added += _slip_terms(pdes, conditions, signs, samples)
    added += _axis_terms(pdes, signs, samples)
    constraints = []
    for level in (Level(pde, pdes, conditions, samples) for pde in pdes if pde.state.is_pressure):
        if level.floats:
            term, implied = level.fixed()
            added.append((level.pde.state, term))
            constraints += implied
    ordinary, imposed = (_confined(conditions, taken, inside=inside) for inside in (False, True))
    balances = []
    for pde in pdes:
        parts = [part for part in samples.domain.parts if (pde.state.label, part) not in taken]
        weak = balance(pde, lower, ordinary, signs.get(pde.state, 1), parts)
        more = (term for state, term in added if state == pde.state and term.expr != 0)
        balances.append(replace(weak, terms=(*weak.terms, *more)))
    weakly = [
        Imposed(each.kind, lower.variables[f"state:{each.state}"], lower(each.value, "A condition"), each.parts)
        for each in imposed
    ]
    return Weak(balances, constraints, weakly, [each.signs for each in carried if not each.seeps])


def _confined(conditions: Iterable[Condition], pairs: set[tuple[str, str]], *, inside: bool) -> list[Condition]:
    """The conditions on those of their sides that are among some pairs of a state and a side, or on the others."""
    confined = (
        replace(each, parts=tuple(part for part in each.parts if ((each.state, part) in pairs) == inside))
        for each in conditions
    )
    return [each for each in confined if each.parts]


def _without_repeats(conditions: list[Condition], pdes: Sequence[Pde]) -> list[Condition]:
    """Less the Dirichlet values of a wave's rate that follow from those of the wave."""
    rates = {pde.state.label: rate.state.label for pde in pdes if (rate := rate_of(pde, pdes))}
    walls = [each for each in conditions if each.kind == ConditionKind.DIRICHLET]
    implied = {
        (other.state, part)
        for each, other in itertools.product(walls if rates else (), walls)
        if rates.get(each.state) == other.state and sympy.expand(each.value.diff(TIME) - other.value) == 0
        for part in each.parts
    }
    return _confined(conditions, implied, inside=False)


def _refuse_on_pressures(conditions: Sequence[Condition], pdes: Sequence[Pde], taken: set[tuple[str, str]]) -> None:
    for pde, each in itertools.product((pde for pde in pdes if pde.state.is_pressure), conditions):
        if each.state == pde.state.label and (each.state, each.parts[0]) not in taken:
            velocity = velocities(pde, pdes)[0].state.name
            raise ProblemError(
                f"The pressure {each.state} takes no boundary condition, as it belongs to the flux of {velocity}. "
                f"For a side at the pressure p0, write problem.flux({velocity}, p0 * problem.normal, on=...). In a "
                "closed domain its mean is zero."
            )


def _axis_terms(
    pdes: Sequence[Pde], signs: Mapping[Variable, int], samples: Samples
) -> Iterable[tuple[Variable, Term]]:
    """A penalty on a vector's radial component at r = 0, where no node lies. Quadrature is exact for v/r only then."""
    power = samples.domain.coordinates.power
    if not power or samples.domain.extent[0][0] > 0:
        return
    driven = [each for pde in pdes if pde.state.is_pressure for each in velocities(pde, pdes)]
    for pde in (pde for pde in pdes if pde.state.component == 0 and (pde.state in signs or pde in driven)):
        factor = signs.get(pde.state, 1) * _HELD * samples.resistance(pde) * samples.domain.extent[0][1] ** (1 + power)
        place = Place(Region(Kind.AXIS), samples.lower.always)
        yield pde.state, Term(place, factor * pde.state.jet(), label=f"The equation of {pde.state.name}")


def _slip_terms(
    pdes: Sequence[Pde], conditions: Sequence[Condition], signs: Mapping[Variable, int], samples: Samples
) -> Iterable[tuple[Variable, Term]]:
    for first in (pde for pde in pdes if pde.state.component == 0 and pde.state in signs):
        velocity = [pde for pde in pdes if pde.state.name == first.state.name]
        pressures = [pde for pde in pdes if pde.state.is_pressure and first in velocities(pde, pdes)]
        for wall in (
            each for each in conditions if each.kind == ConditionKind.SLIP and each.state == first.state.label
        ):
            there = _confined(conditions, {(pde.state.label, wall.parts[0]) for pde in velocity}, inside=True)
            yield from nitsche(velocity, pressures, there, signs[first.state], samples)

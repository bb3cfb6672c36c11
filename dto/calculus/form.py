"""A whole statement in normal form, checked for completeness. Both routes start from here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal
from weakref import WeakKeyDictionary

import sympy
from sympy import Expr

from dto.calculus.equations import Law, balance, normalize, orientation, owners
from dto.calculus.lowering import COST, Lowering
from dto.calculus.terms import NODES, Balance, Jet, Place, Region, Term, Variable, jets, keys, partial
from dto.domains.box import Box
from dto.domains.domain import Domain
from dto.errors import ProblemError
from dto.problem.operators import Reduction
from dto.problem.parts import Restriction, Unknown
from dto.problem.statement import Problem
from dto.problem.symbols import TIME


@dataclass(frozen=True)
class Bounds:
    """Data in x and t, or infinite."""

    lower: Expr = -sympy.oo
    upper: Expr = sympy.oo

    @staticmethod
    def of(lower: Expr | None, upper: Expr | None) -> Bounds:
        return Bounds(-sympy.oo if lower is None else lower, sympy.oo if upper is None else upper)


@dataclass(frozen=True)
class Constraint:
    """bounds.lower ≤ term.expr ≤ bounds.upper at each point of the term's place, where the multiplier lives."""

    multiplier: Variable
    term: Term
    bounds: Bounds


@dataclass(frozen=True, eq=False)
class Form:
    domain: Domain
    interval: tuple[float, float] | None
    variables: Mapping[str, Variable]  # states, controls and non-local terms, by key
    laws: tuple[Law, ...]
    equations: tuple[Balance, ...]  # the laws in weak form
    definitions: tuple[Balance, ...]  # of the non-local terms; each uses only earlier ones
    cost: tuple[Term, ...]
    constraints: tuple[Constraint, ...]
    bounds: Mapping[Variable, Bounds]
    guesses: Mapping[Variable, Expr]

    @property
    def states(self) -> list[Variable]:
        return [law.state for law in self.laws]

    @property
    def controls(self) -> list[Variable]:
        return [variable for variable in self.variables.values() if variable.role == "control"]

    @property
    def terms(self) -> list[Term]:
        """All that the user wrote."""
        balances = (*self.definitions, *self.equations)
        stated = [term for each in balances for term in (*each.initial, *each.essential, *each.terms)]
        return [*stated, *self.cost, *(constraint.term for constraint in self.constraints)]

    @property
    def breaks(self) -> list[float]:
        """The ends of the horizon, and the instants at which the adjoint may jump."""
        return sorted({*(self.interval or ()), *(t for term in self.terms if isinstance(t := term.place.time, float))})

    def reaches(self, terms: list[Term]) -> set[str]:
        """The keys of the variables that some terms depend on, directly or through non-local terms."""
        found = keys(terms)
        for definition in reversed(self.definitions):
            if definition.variable.key in found:
                found |= keys(definition.terms)
        return found


_FORMS: WeakKeyDictionary[Problem, tuple[object, Form]] = WeakKeyDictionary()


def normal_form(problem: Problem) -> Form:
    """The form of the problem as it stands now."""
    if not isinstance(problem, Problem):
        hint = " Call the builder to get one." if callable(problem) else ""
        raise ProblemError(f"Expected a dto.Problem, not {problem!r}.{hint}")
    # A statement only ever grows, so these counts tell whether it has changed.
    records = (problem._states, problem._controls, problem._equations, problem._conditions, problem._restrictions)
    revision = (*map(len, records), problem._cost is None, problem.domain, problem.time)
    if problem not in _FORMS or _FORMS[problem][0] != revision:
        _FORMS[problem] = (revision, _normal_form(problem))
    return _FORMS[problem][1]


def require_optimization(form: Form) -> None:
    if not form.controls:
        raise ProblemError("The problem has no control. Declare one with problem.control, or call dto.simulate.")
    if not form.cost:
        raise ProblemError("The problem has no cost. Give one with problem.minimize, or call dto.simulate.")


def _normal_form(problem: Problem) -> Form:
    equations = owners(problem)
    variables: dict[Expr, Variable] = {}
    for unknown in (*problem._states.values(), *problem._controls.values()):
        equation = equations.get(unknown.name)
        evolves = equation is not None and (equation.lhs - equation.rhs).has(unknown.symbols[0].diff(TIME))
        if problem.domain.dimension == len(unknown.on or ()) == 1 and isinstance(problem.domain, Box):
            unknown = replace(unknown, space=False)  # one end of an interval is a single point
        variables |= _variables(unknown, "state" if equation else "control", evolves and unknown.time)
    initial = {
        variables[each.symbols[0]]: each.initial for each in problem._states.values() if each.initial is not None
    }
    lower = Lowering(problem, variables, initial)
    laws = [normalize(equation, lower.variables[f"state:{name}"], lower) for name, equation in equations.items()]
    starts = {law.state: _initial_value(law, initial.get(law.state), lower) for law in laws}
    bounds, guesses = _data(problem, variables, lower)
    _complete_guesses(guesses, laws, starts, bounds, lower)
    balances = []
    for law in laws:
        weak = balance(law, lower, problem._conditions, orientation(law, lower, guesses) if law.flux else 1)
        balances.append(_with_start(weak, starts[law.state], lower))
    cost = () if problem._cost is None else _cost(problem._cost, lower)
    constraints = tuple(_constraint(restriction, lower) for restriction in problem._restrictions)
    form = Form(
        domain=problem.domain,
        interval=problem.time,
        variables=lower.variables,
        laws=tuple(laws),
        equations=tuple(balances),
        definitions=tuple(lower.definitions),
        cost=cost,
        constraints=constraints,
        bounds=bounds,
        guesses=guesses,
    )
    _check_controls_act(form)
    return pruned(form)


def pruned(form: Form) -> Form:
    """Without the non-local terms that nothing uses, such as those that are needed at one time only."""
    used = form.reaches(replace(form, definitions=()).terms)
    return replace(
        form,
        variables={key: each for key, each in form.variables.items() if each.role != "nonlocal" or key in used},
        definitions=tuple(each for each in form.definitions if each.variable.key in used),
    )


def _variables(unknown: Unknown, role: Literal["state", "control"], evolves: bool) -> dict[Expr, Variable]:
    support = Region("nodes", unknown.on or ()) if unknown.space else None
    clock: Literal["nodes", "stages"] | None = "nodes" if evolves else "stages" if unknown.time else None
    return {
        symbol: Variable(role, unknown.name, support, clock, k if unknown.vector else None)
        for k, symbol in enumerate(unknown.symbols)
    }


def _data(
    problem: Problem, variables: Mapping[Expr, Variable], lower: Lowering
) -> tuple[dict[Variable, Bounds], dict[Variable, Expr]]:
    bounds, guesses = {}, {}
    for unknown in (*problem._states.values(), *problem._controls.values()):
        for k, variable in enumerate(variables[symbol] for symbol in unknown.symbols):
            low, high, guess = (
                None if given is None else _datum(given[k], variable, f"The {what} of {unknown.name}", lower)
                for what, given in (
                    ("lower bound", unknown.lower),
                    ("upper bound", unknown.upper),
                    ("guess", unknown.guess),
                )
            )
            if low is not None or high is not None:
                bounds[variable] = Bounds.of(low, high)
            if guess is not None:
                guesses[variable] = guess
    return bounds, guesses


def _datum(expr: Expr, variable: Variable, what: str, lower: Lowering) -> Expr:
    expr = lower(expr, what)
    in_space, in_time = lower.depends(expr)
    if jets(expr):
        raise ProblemError(f"{what} holds an integral. Evaluate it first, or use constrain.")
    if (in_space and variable.support is None) or (in_time and variable.clock is None):
        raise ProblemError(f"{what} varies where {variable.name} does not. Check its `varies`.")
    return expr


def _initial_value(law: Law, value: Expr | None, lower: Lowering) -> Expr | None:
    name, what = law.state.name, f"The initial value of {law.state.name}"
    if law.state.clock != "nodes":
        if value is not None:
            raise ProblemError(
                f"{name} has an initial value, but its equation has no dt({name}). Add one or the other."
            )
        return None
    if value is None:
        raise ProblemError(f"{name} has no initial value. Give one, as in problem.state({name!r}, initial=0).")
    value = lower(value, what)
    for variable in (lower.variables[jet.key] for jet in jets(value)):
        if variable.clock is not None:
            raise ProblemError(
                f'{what} holds {variable.name}, which varies in time. Use a control with varies="space" or "constant".'
            )
    return value.xreplace({TIME: sympy.Float(lower.problem.time[0])}) if lower.problem.time else value


def _complete_guesses(
    guesses: dict[Variable, Expr],
    laws: list[Law],
    starts: Mapping[Variable, Expr | None],
    bounds: Mapping[Variable, Bounds],
    lower: Lowering,
) -> None:
    """A state starts from its initial value, or else from a constant Dirichlet value.

    A coefficient that would switch a derivative off at zero starts inside its bounds.
    """
    for law in laws:
        for coefficient in law.leading:
            controls = [jet for jet in jets(coefficient) if lower.variables[jet.key].role == "control"]
            if coefficient.xreplace(dict.fromkeys(controls, sympy.S.Zero)) in (0, sympy.zoo, sympy.nan):
                for control in (lower.variables[jet.key] for jet in controls):
                    limits = bounds.get(control, Bounds())
                    low, high = limits.lower, limits.upper
                    middle = sympy.sqrt(low * high) if low.is_positive else (low + high) / 2  # they may span decades
                    guesses.setdefault(control, sympy.S.One if middle.has(sympy.oo, -sympy.oo, sympy.nan) else middle)
    for condition in lower.problem._conditions:  # far better than zero for a temperature in kelvin
        state = lower.variables[f"state:{condition.state}"]
        if condition.kind == "dirichlet" and starts[state] is None and condition.value.is_number:
            guesses.setdefault(state, condition.value)
    for state, start in starts.items():
        if start is not None:
            given = {jet: guesses.get(lower.variables[jet.key], sympy.S.Zero) for jet in jets(start)}
            if all(lower.variables[jet.key].role == "control" for jet in given):
                guesses.setdefault(state, start.xreplace(given))


def _with_start(equation: Balance, value: Expr | None, lower: Lowering) -> Balance:
    """Add the initial condition. On a boundary with Dirichlet data, those data hold from the start."""
    if value is None or lower.problem.time is None:
        return equation
    state, start = equation.variable, lower.problem.time[0]
    given = [term for term in equation.essential if jets(term.expr) == {state.jet()}]
    walls = tuple(part for term in given if term.place.region for part in term.place.region.parts)
    what = f"The initial value of {state.name}"
    lower.term(Place(NODES, None), value, what)
    inside = Term(Place(Region("nodes", without=walls), start), state.jet() - value, label=what)
    # Each wall's nodes go to one condition, also those that a later condition with a control takes over afterwards.
    taken: tuple[str, ...] = ()
    terms = [inside]
    for term in given:
        assert term.place.region is not None
        terms.append(replace(term, place=Place(replace(term.place.region, without=taken), start)))
        taken += term.place.region.parts
    return replace(equation, initial=tuple(terms))


def _cost(cost: Expr, lower: Lowering) -> tuple[Term, ...]:
    """The integrals that the cost adds up with constant weights, and the rest as one number."""
    what = COST
    outermost = {
        reduction: Jet(f"integral:{k}|", real=True)
        for k, reduction in enumerate(sorted(cost.atoms(Reduction), key=str))
        if not reduction.free_symbols & {*lower.x, TIME}
    }
    skeleton = cost.xreplace(outermost)
    merged: dict[Place, Expr] = {}
    for reduction, symbol in outermost.items():
        weight = partial(skeleton, symbol)
        if weight.is_number and weight != 0:
            skeleton = skeleton.xreplace({symbol: sympy.S.Zero})
            for term in lower.integrands(reduction, what):
                merged[term.place] = merged.get(term.place, 0) + weight * term.expr
    rest = lower(skeleton.xreplace({symbol: reduction for reduction, symbol in outermost.items()}), what)
    in_space, in_time = lower.depends(rest)
    if in_space or in_time:
        cure = "integral(...)" if in_space else "time_integral(...), or give its probe a time with at="
        raise ProblemError(f"The cost must be one number, but varies in {'space' if in_space else 'time'}. Use {cure}.")
    if rest != 0:
        merged[Place(None, None)] = merged.get(Place(None, None), 0) + rest
    return tuple(Term(place, expr, label=what) for place, expr in merged.items())


def _constraint(restriction: Restriction, lower: Lowering) -> Constraint:
    what = f"The constraint {restriction.name}"
    expr = lower(restriction.expr, what)
    bounds = Bounds.of(
        *(None if each is None else lower(each, what) for each in (restriction.lower, restriction.upper))
    )
    if not jets(expr):
        raise ProblemError(f"{what} holds no state and no control. Remove it.")
    if jets(bounds.lower) | jets(bounds.upper):
        raise ProblemError(f"{what} has an integral in its bound. Move it into the expression.")
    in_space, in_time = lower.depends(expr, bounds.lower, bounds.upper)
    parts = restriction.on
    if parts is None:  # an expression in a boundary control exists on that boundary alone
        used = [lower.variables[jet.key] for jet in jets(expr)]
        sides = [lower.problem._controls[each.name].on for each in used if each.role == "control"]
        parts = min(filter(None, sides), default=())
    region = Region("nodes", parts) if in_space else None
    time = lower.instant(restriction.at, what) if in_time or restriction.at is not None else None
    multiplier = Variable("multiplier", restriction.name, region, "stages" if time == "all" else None)
    return Constraint(multiplier, lower.term(Place(region, time), expr, what), bounds)


def _check_controls_act(form: Form) -> None:
    acting = form.reaches([term for term in form.terms if term.label != COST])
    acting |= {  # a control may also be compared with a state in the cost alone
        jet.key
        for term in form.terms
        for jet in jets(term.expr)
        if jet.key not in acting
        and any(other.key.startswith(("state", "nonlocal")) for other in jets(partial(term.expr, jet)))
    }
    for name in dict.fromkeys(control.name for control in form.controls):
        if not any(control.key in acting for control in form.controls if control.name == name):
            raise ProblemError(
                f"The control {name} is unused: it is in no equation, boundary condition, initial value or "
                "constraint. Put it where it acts, or remove it."
            )

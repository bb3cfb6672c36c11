"""A whole statement in normal form, checked for completeness. Both routes start from here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal
from weakref import WeakKeyDictionary

from sympy import Expr

from dto.calculus.equations import Pde, balance, normalize, orientation, owners
from dto.calculus.initial_data import bounds_and_guesses, complete_guesses, initial_value, with_start
from dto.calculus.lowering import COST, Lowering
from dto.calculus.objective import constraint_of, cost_terms
from dto.calculus.terms import (
    Balance,
    Bounds,
    Constraint,
    Pieces,
    Region,
    Term,
    Timing,
    Variable,
    jets,
    keys,
    partial,
)
from dto.domains.box import Box
from dto.domains.domain import Domain
from dto.errors import ProblemError
from dto.grids.partition import merged
from dto.problem.parts import Unknown
from dto.problem.statement import Problem
from dto.problem.symbols import TIME


@dataclass(frozen=True, eq=False)
class Form:
    domain: Domain
    interval: tuple[float, float] | None
    variables: Mapping[str, Variable]  # states, controls and non-local terms, by key
    pdes: tuple[Pde, ...]
    equations: tuple[Balance, ...]  # the PDEs in weak form
    definitions: tuple[Balance, ...]  # of the non-local terms; each uses only earlier ones
    cost: tuple[Term, ...]
    constraints: tuple[Constraint, ...]
    bounds: Mapping[Variable, Bounds]
    guesses: Mapping[Variable, Expr]

    @property
    def states(self) -> list[Variable]:
        return [pde.state for pde in self.pdes]

    @property
    def controls(self) -> list[Variable]:
        return [variable for variable in self.variables.values() if variable.role == "control"]

    @property
    def identifies(self) -> bool:
        """Whether a control stands in the coefficient of a highest derivative, as a conductivity does."""
        return any(
            self.variables[jet.key].role == "control" for pde in self.pdes for each in pde.leading for jet in jets(each)
        )

    @property
    def terms(self) -> list[Term]:
        """All that the user wrote."""
        balances = (*self.definitions, *self.equations)
        stated = [term for each in balances for term in (*each.initial, *each.essential, *each.terms)]
        return [*stated, *self.cost, *(constraint.term for constraint in self.constraints)]

    @property
    def breaks(self) -> list[float]:
        """The times that need an edge: the ends of the horizon, and where an adjoint or a control may jump."""
        instants = [term.place.time for term in self.terms if isinstance(term.place.time, float)]
        steps = [t for each in self.controls if isinstance(each.time_basis, Pieces) for t in each.time_basis.edges]
        return merged(self.interval, [*instants, *steps]).tolist() if self.interval else []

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
    pdes = [normalize(equation, lower.variables[f"state:{name}"], lower) for name, equation in equations.items()]
    starts = {pde.state: initial_value(pde, initial.get(pde.state), lower) for pde in pdes}
    bounds, guesses = bounds_and_guesses(problem, variables, lower)
    complete_guesses(guesses, pdes, starts, bounds, lower)
    balances = []
    for pde in pdes:
        weak = balance(pde, lower, problem._conditions, orientation(pde, lower, guesses) if pde.flux else 1)
        balances.append(with_start(weak, starts[pde.state], lower))
    cost = () if problem._cost is None else cost_terms(problem._cost, lower)
    constraints = tuple(constraint_of(restriction, lower) for restriction in problem._restrictions)
    form = Form(
        domain=problem.domain,
        interval=problem.time,
        variables=lower.variables,
        pdes=tuple(pdes),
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
    time_basis = Timing.NODES if evolves else Timing.STAGES if unknown.time else None
    return {
        symbol: Variable(role, unknown.name, support, time_basis, k if unknown.vector else None)
        for k, symbol in enumerate(unknown.symbols)
    }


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

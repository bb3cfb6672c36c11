"""Given controls as data of the statement, so that every grid sees them as they are, jumps included."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from sympy import Expr

from dto.calculus.form import Form
from dto.calculus.terms import Balance, Jet, Term, Variable, jets
from dto.problem.symbols import TIME, coordinates


def closed(form: Form, controls: Mapping[Variable, Expr]) -> Form:
    """The form with an expression in x and t in place of each control. It has no constraints or bounds."""
    values = {control.key: value for control, value in controls.items()}

    def value(jet: Jet) -> Expr:
        if (along := jet.derivative) is None:
            return values[jet.key]
        return values[jet.key].diff(TIME if along == "t" else coordinates(form.domain.dimension)[along])

    def put(expr: Expr) -> Expr:
        return expr.xreplace({jet: value(jet) for jet in jets(expr) if jet.key in values})

    def terms(stated: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(replace(term, expr=put(term.expr)) for term in stated)

    def balance(each: Balance) -> Balance:
        return replace(each, terms=terms(each.terms), essential=terms(each.essential), initial=terms(each.initial))

    guesses = {state: guess for state, guess in form.guesses.items() if state.key not in values}
    for equation in form.equations:  # an initial value that holds a control was guessed with the control's guess
        for term in equation.initial[:1]:
            if jets(term.expr) & {control.jet() for control in controls}:
                start = equation.variable.jet() - put(term.expr)
                guesses |= {} if jets(start) else {equation.variable: start}
    return replace(
        form,
        variables={key: each for key, each in form.variables.items() if key not in values},
        pdes=tuple(
            replace(pde, mass=put(pde.mass), flux=tuple(map(put, pde.flux)), source=put(pde.source))
            for pde in form.pdes
        ),
        equations=tuple(map(balance, form.equations)),
        definitions=tuple(map(balance, form.definitions)),
        cost=terms(form.cost),
        constraints=(),
        bounds={},
        guesses=guesses,
    )

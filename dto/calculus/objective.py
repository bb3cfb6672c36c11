"""The cost and the constraints, as pointwise terms."""

from __future__ import annotations

import sympy
from sympy import Expr

from dto.calculus.lowering import COST, Lowering
from dto.calculus.terms import (
    Bounds,
    Constraint,
    Jet,
    Place,
    Region,
    Term,
    Timing,
    Variable,
    jets,
    partial,
)
from dto.errors import ProblemError
from dto.problem.operators import Reduction
from dto.problem.parts import Restriction
from dto.problem.symbols import TIME


def cost_terms(cost: Expr, lower: Lowering) -> tuple[Term, ...]:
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


def constraint_of(restriction: Restriction, lower: Lowering) -> Constraint:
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
    multiplier = Variable("multiplier", restriction.name, region, Timing.STAGES if time == "all" else None)
    return Constraint(multiplier, lower.term(Place(region, time), expr, what), bounds)

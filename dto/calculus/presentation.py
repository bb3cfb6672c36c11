"""A problem and its optimality system, written out as text and LaTeX."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy
from sympy import Basic, Expr

from dto.calculus.form import Bounds, Constraint, Form, normal_form
from dto.calculus.notation import Notation, Words, joined, prose
from dto.calculus.optimality import Optimality, optimality
from dto.calculus.terms import DOMAIN, NODES, Balance, Place, Region, Term, Variable, jets, partial
from dto.problem.statement import Problem
from dto.problem.symbols import NORMAL

_EQUALS, _SPACE = Words(" = ", " = "), Words("    ", r"\quad ")
_BELOW = Words(" ≤ ", r" \le ")


@dataclass(frozen=True)
class Writeup:
    """Labelled equations. It prints as text, has `latex()`, and renders in a notebook."""

    rows: tuple[tuple[str, Words], ...]

    def lines(self) -> list[tuple[str, str, str]]:
        """Rows of a label, plain text and LaTeX."""
        return [(label, words.text, words.latex) for label, words in self.rows]

    def _headed(self) -> list[tuple[str, Words]]:
        """Each label only where it changes."""
        groups = itertools.groupby(self.rows, key=lambda row: row[0])
        return [(label * (k == 0), words) for label, rows in groups for k, (_, words) in enumerate(rows)]

    def __repr__(self) -> str:
        return "\n".join(f"{label}\n" * bool(label) + f"    {words.text}" for label, words in self._headed())

    def latex(self) -> str:
        rows = (rf"&{prose(label).latex} && {words.latex}" for label, words in self._headed())
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"


def plain(expr: Basic, variables: Mapping[str, Variable]) -> str:
    """An expression in the user's names, for a message."""
    dimension = 1 + max((jet.derivative for jet in jets(expr) if isinstance(jet.derivative, int)), default=0)
    dimension = max([dimension, *(1 + (variable.component or 0) for variable in variables.values())])
    return Notation(variables.values(), dimension)(expr).text


def present_problem(problem: Problem) -> Writeup:
    form = normal_form(problem)
    return Writeup(tuple(_Writer(form, form.variables, form.definitions).statement()))


def derive(problem: Problem) -> Writeup:
    """The continuous optimality system: state, adjoint and gradient equations, with their conditions.

    The Lagrangian is J − ∫ q·(lhs − rhs) + ∫ μ·expr. The result prints as text, has `latex()`, and renders in a
    notebook.
    """
    system = optimality(normal_form(problem))
    writer = _Writer(system.form, system.variables, system.definitions)
    return Writeup((*writer.statement(), *writer.optimality(system)))


def _vectors(definitions: Sequence[Balance], dimension: int) -> list[list[Variable]]:
    """Runs of `dimension` convolutions of one function, which are a vector kernel's components, and their duals."""
    runs = itertools.groupby(definitions, key=lambda each: (each.kernel is not None, each.terms))
    found = [[each.variable for each in run] for (convolved, _), run in runs if convolved]
    groups = [run for run in found if len(run) == dimension > 1 and run[0].role == "nonlocal"]
    defined = {each.variable for each in definitions}
    duals = [[replace(variable, role="dual") for variable in group] for group in groups]
    return groups + [group for group in duals if set(group) <= defined]


def _solved(lhs: Expr, rhs: Expr) -> tuple[Expr, Expr]:
    """An equation without the number that multiplies its left side, unless that would clutter the right."""
    factor, rest = lhs.as_coeff_Mul()
    return (rest, rhs / factor) if rhs == 0 or abs(factor) == 1 else (lhs, rhs)


class _Writer:
    def __init__(self, form: Form, variables: Mapping[str, Variable], definitions: Sequence[Balance]) -> None:
        self.form, self.axes = form, range(form.domain.dimension)
        self.walls = [each for each in definitions if each.varied is not None]
        shown = [each for each in variables.values() if each not in [wall.variable for wall in self.walls]]
        shown.sort(key=lambda each: int(each.name) if each.role in ("nonlocal", "dual") else 0)
        self.say = Notation(shown, len(self.axes), _vectors(definitions, len(self.axes)))
        self.always: Any = None if form.interval is None else "all"
        for each in form.definitions:
            if each.kernel is None and each.variable.support is None:
                self.say.spell(each.variable, self.strong(each.terms, each.variable.place))

    def equation(self, lhs: Expr, rhs: Any, where: str = "") -> Words:
        return self.placed(self.say(lhs) + _EQUALS + self.say(sympy.sympify(rhs)), where)

    @staticmethod
    def placed(words: Words, where: str) -> Words:
        return words + _SPACE + prose(where) if where else words

    def where(self, place: Place) -> str:
        parts = place.region.parts if place.region else ()
        side = "on the boundary" if parts == self.form.domain.parts else f"on {', '.join(parts)}"
        return " ".join([side] * bool(parts) + ([f"at t = {place.time:g}"] if isinstance(place.time, float) else []))

    def statement(self) -> Iterable[tuple[str, Words]]:
        say, form = self.say, self.form
        if form.cost:
            total = sympy.Add(*(self.integrated(term.expr, term.place, Place(None, None)) for term in form.cost))
            yield "Minimize", Words("J = ", "J = ") + say(total)
        for law, balance in zip(form.laws, form.equations, strict=True):
            label = f"State equation of {law.state.name}"
            lhs = [law.mass * law.state.jet("t"), *(say.divergence(law.flux) if law.flux else ())]
            yield label, say.in_order(*lhs) + _EQUALS + say(law.source) if any(lhs) else self.equation(-law.source, 0)
            if law.flux:
                yield label, self.placed(Words("F = ", "F = ") + say(say.vector(law.flux)), "is its flux")
            yield from ((label, words) for words in self.conditions(balance, say.symbol(Words("F·n", r"F\cdot n"))))
            for term in balance.initial[:1]:
                yield label, self.equation(law.state.jet(), law.state.jet() - term.expr, self.where(term.place))
        yield from (("Non-local terms", self.definition(each)) for each in form.definitions if each.variable.support)
        for variable, bounds in form.bounds.items():
            yield "Constraints", self.bounded(variable.jet(), bounds, variable.place)
        for constraint in form.constraints:
            yield "Constraints", self.bounded(constraint.term.expr, constraint.bounds, constraint.term.place)

    def bounded(self, expr: Expr, bounds: Bounds, place: Place) -> Words:
        if bounds.lower == bounds.upper:
            return self.equation(expr, bounds.upper, self.where(place))
        chain = [each for each in (bounds.lower, expr, bounds.upper) if not each.is_infinite]
        return self.placed(joined(map(self.say, chain), _BELOW), self.where(place))

    def integrated(self, expr: Expr, place: Place, own: Place) -> Expr:
        """A term, integrated over what a variable at `own` does not vary with, and a Dirac mass in what it does."""
        region, say = place.region, self.say
        marks: list[tuple[str, str]] = []
        limits: list[tuple[str, str]] = []
        if region is not None and own.region is None and len(self.axes) == len(region.parts) == 1:
            normal = self.form.domain.normal(region.parts[0])  # an interval's end is a point
            region = Region("point", point=(self.form.domain.extent[0][normal[0] > 0],)) if normal else region
        if region is not None and region.kind == "point":
            point = ", ".join(f"{each:g}" for each in region.point)
            point = f"({point})" if "," in point else point
            (marks if own.region else limits).append(("x", point))
        if isinstance(place.time, float):
            (marks if own.time else limits).append(("t", f"{place.time:g}"))
        signs = []
        if place.time == "all" and own.time is None:
            signs.append((Words("∫", r"\int "), Words(" dt", r"\,dt")))
        if region is not None and region.kind != "point" and own.region is None:
            side = prose(",".join(region.parts)).within("∫_% ", r"\int_{%} ")
            signs.append(
                (side, Words(" ds", r"\,ds")) if region.parts else (Words("∫", r"\int_\Omega "), Words(" dx", r"\,dx"))
            )
        elif region is not None and region.parts and own.region is not None and not own.region.parts:
            expr *= say.symbol(prose(",".join(region.parts)).within("δ_%", r"\delta_{%}"))
        for name, value in marks:
            expr *= say.symbol(Words(f"δ({name} - {value})", rf"\delta({name} - {value})"))
        if not signs and not limits:
            return expr
        words = (
            say(expr).within("(%)", r"\left(%\right)") if expr.is_Add or (limits and not expr.is_Symbol) else say(expr)
        )
        words = Words(" ", "") + words if signs and not words.text.startswith("(") else words
        for sign, measure in reversed(signs):
            words = sign + words + measure
        if limits:
            at = ", ".join(f"{name}={value}" for name, value in limits)
            words = words.within(f"%|({at})", rf"\left.%\right|_{{{at}}}")
        return say.symbol(words)

    def strong(self, terms: Iterable[Term], own: Place) -> Expr:
        """The sum of some weak terms, with the test function's derivatives moved over by parts."""
        total = sympy.S.Zero
        listed = list(terms)
        for place in dict.fromkeys(term.place for term in listed):
            by = {term.derivative: term.expr for term in listed if term.place == place}
            inside = by.get(None, sympy.S.Zero) - (self.say.rate(by["t"]) if "t" in by else 0)
            flux = [-by.get(k, sympy.S.Zero) for k in self.axes]
            if place.region not in (DOMAIN, NODES):
                flux = [self.integrated(entry, place, own) if entry != 0 else entry for entry in flux]
                total += sum(self.say.divergence(flux))
            else:
                inside += sum(self.say.divergence(flux))
            total += self.integrated(inside, place, own) if inside != 0 else 0
        return total

    def definition(self, balance: Balance) -> Words:
        value = self.strong(balance.terms, balance.variable.place)
        if (kernel := balance.kernel) is None:
            return self.equation(balance.variable.jet(), value)
        factors = (
            self.say(each).within(*(("%", "%") if each.is_Symbol else ("(%)", r"\left(%\right)")))
            for each in (kernel.expr, value)
        )
        words = self.say(balance.variable.jet()) + _EQUALS + joined(factors, Words(" ∗ ", r" \ast "))
        shape = "ball" if kernel.norm == 2 else "box"
        cut = f"with the kernel cut to the {shape} of radius {kernel.radius:g}" if math.isfinite(kernel.radius) else ""
        return self.placed(words, cut)

    def outflow(self, balance: Balance, part: str) -> Expr:
        """F·n of a balance's own flux."""
        flux = {term.derivative: -term.expr for term in balance.terms if term.place == Place(DOMAIN, self.always)}
        normal = self.form.domain.normal(part) or NORMAL
        return sympy.Add(*(normal[k] * flux.get(k, 0) for k in self.axes))

    def on_part(self, balance: Balance, part: str) -> Expr:
        terms = [term for term in balance.terms if term.place.region and part in term.place.region.parts]
        return self.strong(terms, Place(Region("nodes", (part,)), self.always))

    def conditions(self, balance: Balance, outflow: Expr) -> Iterable[Words]:
        """The boundary conditions, with sides that read the same taken together."""
        fixed = set()
        for term in reversed(balance.essential):
            fixed |= set(term.place.region.parts if term.place.region else ())
            yield self.equation(balance.variable.jet(), balance.variable.jet() - term.expr, self.where(term.place))
        values: dict[Expr, list[str]] = {}
        for part in self.form.domain.parts if balance.elliptic else ():
            if part not in fixed:
                values.setdefault(self.on_part(balance, part), []).append(part)
        for value, parts in values.items():
            yield self.equation(*_solved(outflow, value), self.where(Place(Region("nodes", tuple(parts)), None)))

    def optimality(self, system: Optimality) -> Iterable[tuple[str, Words]]:
        for balance in system.adjoints:
            yield from (
                (f"Adjoint equation of {balance.variable.name}", words) for words in self.adjoint(self.spelled(balance))
            )
        duals = [each for each in system.definitions if each.variable.role == "dual" and each not in self.walls]
        for each in sorted(duals, key=lambda each: int(each.variable.name)):
            yield "Non-local adjoint terms", self.definition(self.spelled(each))
        for name, group in itertools.groupby(system.gradients, key=lambda balance: balance.variable.name):
            yield from ((f"Gradient equation of {name}", words) for words in self.gradients(list(group)))
        for constraint in system.constraints:
            yield f"Multiplier of {constraint.multiplier.name}", self.complementarity(constraint)

    def adjoint(self, balance: Balance) -> Iterable[Words]:
        """Written with the opposite sign, so that it reads as the state equation run backward."""
        say, own = self.say, Place(NODES, self.always)
        end = self.form.interval[1] if self.form.interval else None
        evolves = any(term.derivative == "t" for term in balance.terms)
        final = [term for term in balance.terms if evolves and term.place.time == end]
        flipped = replace(
            balance,
            terms=tuple(replace(term, expr=-term.expr) for term in balance.terms if term not in final),
            essential=tuple(each for term in balance.essential for each in self.wall_values(balance, term)),
        )
        inside = [
            term
            for term in balance.terms
            if term not in final and not (balance.elliptic and term.place.region and term.place.region.parts)
        ]
        leading = [term for term in inside if term.place == Place(DOMAIN, self.always) and term.derivative is not None]
        sources = [term for term in inside if term not in leading]
        by = {term.derivative: term.expr for term in leading}
        flux = [by.get(k, sympy.S.Zero) for k in self.axes]
        lhs = say.in_order(say.rate(by["t"]) if "t" in by else sympy.S.Zero, *say.divergence(flux))
        yield lhs + _EQUALS + say(self.strong(sources, own))
        if balance.elliptic:
            yield from self.conditions(flipped, say.outflow(flux))
        if evolves:
            factor, rate = (-sympy.Add(*(term.expr for term in inside if term.derivative == "t"))).as_coeff_Mul()
            value = self.strong([replace(term, place=Place(term.place.region, None)) for term in final], own)
            yield self.equation(rate, value / factor, f"at t = {end:g}")

    def wall_values(self, balance: Balance, essential: Term) -> list[Term]:
        """On a Dirichlet wall q = 0, unless the Lagrangian has a term g·∇y there. Then (n·Dn) q + g·n = 0."""
        adjoint, values = balance.variable, {}
        for part in essential.place.region.parts if essential.place.region else ():
            normal, own = self.form.domain.normal(part) or NORMAL, Place(Region("nodes", (part,)), self.always)
            there = [term for term in balance.terms if term.place.region and part in term.place.region.parts]
            pull = [Term(t.place, t.expr * normal[t.derivative]) for t in there if isinstance(t.derivative, int)]
            diffusion = sum(normal[k] * partial(self.outflow(balance, part), adjoint.jet(k)) for k in self.axes)
            values[own] = sum(self.integrated(term.expr, term.place, own) for term in pull) / diffusion if pull else 0
        if not any(value != 0 for value in values.values()):
            return [essential]
        return [Term(place, adjoint.jet() + value) for place, value in values.items()]

    def spelled(self, balance: Balance) -> Balance:
        """With the multipliers of Dirichlet conditions written out, as where one state gives another its value."""
        return replace(balance, terms=tuple(self.unwalled(term, "") for term in balance.terms))

    def gradients(self, balances: list[Balance]) -> Iterable[Words]:
        """Those of one control's components, as one vector equation where that is pointwise."""
        control = balances[0].variable
        plain = all(
            term.place == Place(DOMAIN, self.always) and term.derivative is None
            for each in balances
            for term in each.terms
        )
        if (
            len(balances) > 1
            and plain
            and control.place == Place(NODES, self.always)
            and control not in self.form.bounds
        ):
            yield self.equation(self.say.vector([self.strong(each.terms, control.place) for each in balances]), 0)
        else:
            yield from (words for balance in balances for words in self.gradient(balance))

    def gradient(self, balance: Balance) -> Iterable[Words]:
        control, say = balance.variable, self.say
        parts = control.support.parts if control.support else ()
        sides: dict[Expr, list[str]] = {}
        for part in parts or ("",):
            terms = [self.unwalled(term, part) for term in balance.terms]
            here = [term for term in terms if not part or (term.place.region and part in term.place.region.parts)]
            sides.setdefault(self.strong(here, control.place), []).append(part)
        for value, names in sides.items():
            where = self.where(Place(Region("nodes", tuple(filter(None, names))), None))
            if (bounds := self.form.bounds.get(control)) is None:
                yield self.equation(value, 0, where)
                continue
            curvature = partial(value, control.jet())
            explicit = curvature.is_number and curvature > 0
            target = -value.xreplace({control.jet(): sympy.S.Zero}) / curvature if explicit else control.jet() - value
            ends = joined(map(say, (bounds.lower, bounds.upper)), Words(", ", ", ")).within("P[%]", "P_{[%]}")
            multiplier = say.name(control).within("mu_%", r"\mu_{%}")
            yield self.equation(value + say.symbol(multiplier), 0, where)
            projected = ends + say(target).within("(%)", r"\left(%\right)")
            yield self.placed(say(control.jet()) + _EQUALS + projected, "the projection onto the bounds")
        if any(term.place.region == DOMAIN and isinstance(term.derivative, int) for term in balance.terms):
            flux = {term.derivative: term.expr for term in balance.terms if term.place.region == DOMAIN}
            yield self.equation(
                *_solved(say.outflow([flux.get(k, sympy.S.Zero) for k in self.axes]), sympy.S.Zero), "on the boundary"
            )

    def unwalled(self, term: Term, part: str) -> Term:
        """Put in a Dirichlet condition's multiplier: what is left of the adjoint's boundary terms, where q = 0."""
        for wall in self.walls:
            if wall.variable.jet() in jets(term.expr) and wall.variable.support and wall.varied:
                sides = wall.variable.support.parts
                side = part if part in sides else sides[0]
                value = self.on_part(wall, side) - self.outflow(wall, side)
                if len(sides) > 1 and not part:  # one formula for several sides needs the general normal
                    general = {t.derivative: t.expr for t in wall.terms if t.place == Place(DOMAIN, self.always)}
                    value = self.on_part(wall, side) + sympy.Add(*(NORMAL[k] * general.get(k, 0) for k in self.axes))
                adjoint = replace(wall.varied, role="adjoint").jet()
                expr = term.expr.xreplace({wall.variable.jet(): value.xreplace({adjoint: sympy.S.Zero})})
                term = self.unwalled(replace(term, expr=expr), part)
        return term

    def complementarity(self, constraint: Constraint) -> Words:
        say, bounds, expr = self.say, constraint.bounds, constraint.term.expr
        multiplier = constraint.multiplier.jet()
        if bounds.lower == bounds.upper:
            return self.placed(say(multiplier), "is free, as the constraint is an equality")
        sides = [
            say(multiplier + expr - bound).within(f"{name}(0, %)", rf"\{name}\left(0, %\right)")
            for name, bound in (("max", bounds.upper), ("min", bounds.lower))
            if not bound.is_infinite
        ]
        words = say(multiplier) + _EQUALS + joined(sides, Words(" + ", " + "))
        return self.placed(words, self.where(constraint.term.place))

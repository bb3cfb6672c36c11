"""A PDE-constrained optimization problem, as its user states it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy
from sympy import Expr, MatrixBase

from dto.domains.box import interval
from dto.domains.domain import Domain, On
from dto.errors import ProblemError
from dto.problem.columns import column
from dto.problem.expressions import Coefficient, components, expression, number, scalar, unknowns
from dto.problem.parts import Condition, Equation, Restriction, Unknown
from dto.problem.symbols import TIME, coordinates

_VARIES = {"both": (True, True), "space": (True, False), "time": (False, True), "constant": (False, False)}


class Problem:
    """States, controls, equations, conditions and a cost on a domain. Without `time` the problem is steady.

    Expressions are SymPy's, in the column `x` and the symbol `t`.
    """

    def __init__(self, domain: Domain, time: Sequence[float] | None = None) -> None:
        if not isinstance(domain, Domain):
            raise ProblemError(f"The domain must be a Box, a Disc or a Mesh, such as Box((0, 1)), not {domain!r}.")
        self.domain = domain
        self.time = None if time is None else interval(time, "time")
        self.x = column(coordinates(domain.dimension))
        self.t = TIME
        self.arguments: dict[str, Any] = {}  # those of the builder, kept with saved solutions
        self._states: dict[str, Unknown] = {}
        self._controls: dict[str, Unknown] = {}
        self._equations: list[Equation] = []
        self._conditions: list[Condition] = []
        self._restrictions: list[Restriction] = []
        self._cost: Expr | None = None
        self._suggested: dict[str, tuple[Any, Any]] = {}

    def state(self, name: str, initial: Any = None, lower: Any = None, upper: Any = None, guess: Any = None) -> Expr:
        """A field that an equation determines. Bounds and the guess are data in x and t."""
        if initial is not None and self.time is None:
            raise ProblemError(f"{name} has an initial value, but the problem is steady. Pass time=(0, T) to Problem.")
        start = None if initial is None else scalar(initial, f"The initial value of {name}")
        unknown = self._declare(name, False, True, True, (lower, upper, guess), initial=start)
        self._states[name] = unknown
        return unknown.symbols[0]

    def control(
        self,
        name: str,
        lower: Any = None,
        upper: Any = None,
        guess: Any = None,
        vector: bool = False,
        on: On = None,
        varies: str = "both",
    ) -> Any:
        """What the optimizer chooses: in the domain, or `on` a part of the boundary.

        It `varies` in "both" space and time, in "space", in "time", or is "constant".
        """
        if varies not in _VARIES:
            raise ProblemError(f"varies must be one of {', '.join(map(repr, _VARIES))}, not {varies!r}.")
        if varies == "time" and self.time is None:
            raise ProblemError(f'{name} varies in time, but the problem is steady. Use varies="constant".')
        parts = None if on is None else self.domain.resolve(on)
        space, time = _VARIES[varies]
        unknown = self._declare(name, bool(vector), space, time, (lower, upper, guess), on=parts)
        self._controls[name] = unknown
        return column(unknown.symbols) if vector else unknown.symbols[0]

    def _declare(self, name: str, vector: bool, space: bool, time: bool, data: Sequence[Any], **more: Any) -> Unknown:
        self._claim(name)
        time = time and self.time is not None
        arguments = [*(self.x if space else ()), *([TIME] if time else ())]
        labels = [f"{name}[{k}]" for k in range(self.domain.dimension)] if vector else [name]
        symbols = tuple(
            sympy.Function(label, real=True)(*arguments) if arguments else Coefficient(label, real=True)
            for label in labels
        )
        lower, upper, guess = (
            None if value is None else _data(value, len(symbols), f"The {what} of {name}")
            for what, value in zip(("lower bound", "upper bound", "guess"), data, strict=True)
        )
        lower, upper = _bounds(lower, upper, name)
        return Unknown(name, symbols, vector, space, time, lower, upper, guess, **more)

    def _claim(self, name: str) -> None:
        if not isinstance(name, str) or not name.strip() or set(name) & set("[]|"):
            raise ProblemError(f"A name must be some text without brackets or a bar, such as 'rho', not {name!r}.")
        if name in {*self._states, *self._controls, *(each.name for each in self._restrictions)}:
            raise ProblemError(f"The name {name!r} is taken by another state, control or constraint. Choose another.")

    def _state_name(self, state: Any) -> str:
        for name, unknown in self._states.items():
            if state == (name if isinstance(state, str) else unknown.symbols[0]):
                return name
        raise ProblemError(f"{state} is not a state of this problem. Its states: {', '.join(self._states) or 'none'}.")

    def equation(self, lhs: Any, rhs: Any = 0, state: Any = None) -> None:
        """lhs = rhs in the domain. `state` says whose equation it is, where that is not evident."""
        owner = None if state is None else self._state_name(state)
        sides = scalar(lhs, "The left side of an equation"), scalar(rhs, "The right side of an equation")
        self._equations.append(Equation(*sides, owner))

    def dirichlet(self, y: Any, value: Any, on: On = None) -> None:
        """y = value on the boundary. Where two such conditions meet, the later one holds."""
        self._condition("dirichlet", y, value, on)

    def neumann(self, y: Any, value: Any, on: On = None) -> None:
        """∂y/∂n = value on the boundary, along the outward normal."""
        self._condition("neumann", y, value, on)

    def flux(self, y: Any, value: Any, on: On = None) -> None:
        """F·n = value: the total outward flux of y's equation m·∂y/∂t + div F = S."""
        self._condition("flux", y, value, on)

    def _condition(self, kind: str, y: Any, value: Any, on: On) -> None:
        name, parts = self._state_name(y), self.domain.resolve(on)
        if not parts and kind != "dirichlet" and value == 0:
            return  # nothing crosses a boundary that is not there
        if not parts:
            raise ProblemError(f"Every axis is periodic, so there is no boundary. Remove the condition on {name}.")
        for earlier in self._conditions:
            if earlier.state == name and (doubled := [part for part in parts if part in earlier.parts]):
                raise ProblemError(
                    f"{name} has two boundary conditions on {', '.join(doubled)}: {earlier.kind} and {kind}. "
                    "Remove one, or confine each to its own sides with on=."
                )
        self._conditions.append(Condition(kind, name, scalar(value, f"The {kind} value of {name}"), parts))

    def minimize(self, cost: Any) -> None:
        """Set the cost: a number made of integrals, probes at a time, and constant controls."""
        if self._cost is not None:
            raise ProblemError("The problem has a cost already. Add the terms up, and call minimize once.")
        self._cost = scalar(cost, "The cost")

    def constrain(
        self,
        expr: Any,
        lower: Any = None,
        upper: Any = None,
        equals: Any = None,
        on: On = None,
        at: float | None = None,
        name: str | None = None,
    ) -> None:
        """Bound an expression: at every point for a field, at every time for a function of t, once for a number.

        `on` and `at` confine it to a boundary or a time. `solution.multiplier(name)` is its multiplier; the names
        are constraint_1, constraint_2 and so on unless given. A column's components get the suffixes _1, _2, _3.
        """
        name = f"constraint_{len(self._restrictions) + 1}" if name is None else name
        if isinstance(expr, sympy.Rel):
            raise ProblemError(f"Give {name} as an expression and a bound, as in constrain(y - 2*u, upper=1).")
        if (equals is None) == (lower is None and upper is None):
            raise ProblemError(f"The constraint {name} needs either equals=, or one or both of lower= and upper=.")
        converted = expression(expr, f"The constraint {name}")
        entries = list(converted) if isinstance(converted, MatrixBase) else [converted]
        names = [name] if len(entries) == 1 else [f"{name}_{k + 1}" for k in range(len(entries))]
        low, high = (
            None if value is None else _data(value, len(entries), f"A bound of {name}")
            for value in ((lower, upper) if equals is None else (equals, equals))
        )
        low, high = _bounds(low, high, name)
        parts, when = None if on is None else self.domain.resolve(on), None if at is None else number(at, "`at`")
        for each in names:
            self._claim(each)
        for k, (each, entry) in enumerate(zip(names, entries, strict=True)):
            self._restrictions.append(Restriction(each, entry, low and low[k], high and high[k], parts, when))

    def suggest(self, route: str, space: Any = None, time: Any = None) -> None:
        """The default grid for the direct ("dto") or the indirect ("otd") route."""
        if route not in ("dto", "otd"):
            raise ProblemError(f'route must be "dto" or "otd", not {route!r}.')
        self._suggested[route] = (space, time)

    def __repr__(self) -> str:
        horizon = "steady" if self.time is None else f"t from {self.time[0]:g} to {self.time[1]:g}"
        names = f"states {', '.join(self._states) or 'none'}; controls {', '.join(self._controls) or 'none'}"
        return f"<Problem on {self.domain!r}, {horizon}; {names}>"

    def _written(self) -> Any:
        from dto.printing.presentation import present_problem

        return present_problem(self)

    def lines(self) -> list[tuple[str, str, str]]:
        """The statement in normal form, as rows of a label, plain text and LaTeX."""
        return self._written().lines()

    def latex(self) -> str:
        return self._written().latex()

    def _repr_html_(self) -> str | None:
        from dto.io.markup import formulas_html

        try:
            return formulas_html(self.lines())
        except ProblemError:  # the statement is not complete yet, so a notebook falls back on `repr`
            return None

    def __str__(self) -> str:
        try:
            return str(self._written())
        except ProblemError:  # the statement is not complete yet
            return repr(self)


def _data(value: Any, count: int, what: str) -> tuple[Expr, ...]:
    entries = components(value, count, what)
    if any(map(unknowns, entries)):
        raise ProblemError(f"{what} holds a state or a control, but must be data. Move it into constrain's expression.")
    if any(entry.has(sympy.nan) for entry in entries):
        raise ProblemError(f"{what} is NaN. Give a number or an expression in x and t, or leave it out.")
    return entries


def _bounds(lower: Any, upper: Any, name: str) -> tuple[Any, Any]:
    """Reject numbers that cross, and drop infinite bounds. Expressions are compared on the grid."""
    for low, high in zip(lower or (), upper or (), strict=False):
        if low.is_comparable and high.is_comparable and low > high:
            raise ProblemError(
                f"The bounds of {name} cross: lower {float(low):g} is above upper {float(high):g}. Correct them."
            )
    return (
        None if lower is None or all(each == -sympy.oo for each in lower) else lower,
        None if upper is None or all(each == sympy.oo for each in upper) else upper,
    )

"""A problem cut in time. Each leg is a problem of its own, tied to its neighbours by values at the joints."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
from sympy import Add

from dto.calculus.form import Form, pruned
from dto.calculus.optimality import optimality
from dto.calculus.terms import DOMAIN, NODES, Place, Role, Term, Variable, jets
from dto.discrete.layout import Layout
from dto.discrete.system import Point, Values
from dto.grids.time.schemes import TimeGrid
from dto.grids.time.timeline import Timeline
from dto.indirect.active_sets.sets import equality_rules
from dto.indirect.jacobian import Jacobian
from dto.indirect.methods.newton_krylov import NewtonKrylov
from dto.indirect.task import Task
from dto.linalg.maps import Array
from dto.monitor import Monitor
from dto.problem.symbols import TIME
from dto.rounding import ROUNDING

_STEPS = 40  # of Newton's method on a leg: a trial that needs more is better shortened
_RESPONSE = 1e-7  # the accuracy of a product that GMRES takes for exact


def joint(state: Variable, end: int) -> Variable:
    """What a leg is given: a state's value s at its start (0), or that state's price p at its end (1)."""
    return Variable(Role.CONTROL, f"{state.name} at the {('start', 'end')[end]}", NODES, None)


def summands(form: Form) -> list[Term]:
    """The cost's terms, with the one outside time split up, since its parts may belong to different times."""
    parts = [(term, Add.make_args(term.expr) if term.place.time is None else [term.expr]) for term in form.cost]
    return [replace(term, expr=expr) for term, each in parts for expr in each]


def reached_times(form: Form, term: Term) -> set[Hashable]:
    """Those at which a term is taken, and those that its integrals and probes look at: "whole" is the horizon."""
    reached = form.reaches([term])
    fixed = [each for each in form.definitions if each.variable.key in reached and each.variable.time_basis is None]
    times = {"whole" if (time := each.terms[0].place.time) == "all" else time for each in fixed}
    return {time for time in (*times, term.place.time) if time is not None}


class Leg:
    """min J + ∫ p·y(t₁) over some time elements, from y(t₀) = s.

    Its optimality system runs the state forward from s, and the adjoint backward from m·q = p. Posing s and p as
    controls that are never solved for has the calculus derive what the leg hands on: the gradient by p is y(t₁),
    and that by s is m·q(t₀).
    """

    def __init__(self, whole: Task, first: int, last: int) -> None:
        outer, width = whole.layout, whole.layout.time_grid.width
        layout = Layout(_part(outer, *outer.time_grid.nodes.edges[[first, last]].tolist()), outer.space, None)
        layout.grid, layout.time_grid = outer.grid, _elements(outer.time_grid, first, last)
        self.joints = tuple(each.key for each in layout.form.controls if each.key not in whole.controls)
        task = self.task = Task(layout, optimality(layout.form), tick=whole.tick, held=self.joints)
        self.keys, self.rules = tuple(whole.start.values), equality_rules(task)
        self.rows = {
            key: slice(first * width, last * width + (task.system.variables[key].time_basis == "nodes"))
            for key in self.keys
        }
        self.start = task.start.updated({key: whole.start[key][rows] for key, rows in self.rows.items()})

    def solved(self, point: Point, given: Mapping[str, Array], monitor: Monitor, tol: float) -> Point:
        method = NewtonKrylov(max_iterations=_STEPS)
        inner = monitor.inner(method)
        method.descend(self.task, point.updated(given), self.rules, inner, tol)
        return inner.iterate

    def response(self, point: Point, change: Mapping[str, Array]) -> Values:
        """To first order, how the leg's unknowns follow a change of what it is given."""
        rows = {key: -row for key, row in point.product(change, self.keys).items()}
        rows |= {key: np.where(rule.pinned, 0.0, rows[key]) for key, rule in self.rules.items()}
        jacobian = Jacobian(point, self.keys, self.rules)
        return {**self.task.solver(self.keys)(jacobian, rows, self.task.sizes(point, self.keys), _RESPONSE), **change}


def _part(layout: Layout, start: float, end: float) -> Form:
    form = layout.form
    assert form.interval is not None
    opens, closes = (
        bool(np.isclose(t, edge, 0, ROUNDING * np.ptp(form.interval)))
        for t, edge in zip((start, end), form.interval, strict=True)
    )

    def within(term: Term) -> bool:
        time = next(iter(reached_times(form, term)), None)
        return time == "all" or (start < time <= end if isinstance(time, float) and time > start else opens)

    cost, equations, joints = list(filter(within, summands(form))), [], []
    guesses = dict(form.guesses)
    for equation in form.equations:
        state = equation.variable
        value, price = joint(state, 0), joint(state, 1)
        if state.time_basis == "nodes" and not opens:
            initial = Term(Place(NODES, start), state.jet() - value.jet(), label=equation.initial[0].label)
            equation = replace(equation, initial=(initial,))
            joints.append(value)
            if state in guesses and not jets(guesses[state]):
                guesses[value] = guesses[state].subs(TIME, start)
        if state.time_basis == "nodes" and not closes:
            # Collocation keeps a term over the domain out of the boundary rows. Elsewhere p is a load at the nodes.
            cost.append(Term(Place(DOMAIN if layout.grid.strong else NODES, end), price.jet() * state.jet()))
            joints.append(price)
        equations.append(equation)
    variables = {**form.variables, **{each.key: each for each in joints}}
    return pruned(
        replace(
            form,
            interval=(start, end),
            variables=variables,
            equations=tuple(equations),
            cost=tuple(cost),
            guesses=guesses,
        )
    )


def _elements(time_grid: TimeGrid, first: int, last: int) -> TimeGrid:
    """The time grid of the elements from `first` up to `last`."""
    start, stop = first * time_grid.width, last * time_grid.width
    stages, nodes = slice(start, stop), slice(start, stop + 1)
    edges, weights, value = (
        time_grid.nodes.edges[first : last + 1],
        time_grid.stages.weights[stages],
        time_grid.value[stages, nodes],
    )
    node_line = Timeline(
        time_grid.nodes.times[nodes], value.T @ weights, edges, time_grid.nodes.members[first:last] - start
    )
    if time_grid.width == 1:
        stage_line = Timeline.linear(time_grid.stages.times[stages], weights, node_line.interval)
    else:
        stage_line = Timeline(
            time_grid.stages.times[stages], weights, edges, time_grid.stages.members[first:last] - start
        )
    rate, mass = time_grid.derivative[stages, nodes], time_grid.mass[stages, stages]
    return replace(time_grid, nodes=node_line, stages=stage_line, value=value, derivative=rate, mass=mass)

"""Where a simulation starts: its first grid, the times that its steps must respect, and what it may spend."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dto.accuracy.simulation.norm import Norm
from dto.accuracy.simulation.spaces import has_kinks, monotone
from dto.calculus.form import Form
from dto.calculus.terms import DOMAIN, Kind, Place, Region, Timing, jets
from dto.discrete.values import final_time
from dto.grids.elements.space import FiniteElement
from dto.grids.partition import Partition
from dto.indirect.forward import Forward
from dto.indirect.marching.stepping import Pace
from dto.indirect.task import Task
from dto.linalg.maps import Array
from dto.planning.budget import STORED, Budget
from dto.planning.features import AxisFeatures, features_of
from dto.planning.layers import layers_of
from dto.planning.limits import Plan
from dto.planning.starting import Free
from dto.problem.branching import switches
from dto.problem.parts import ConditionKind
from dto.problem.symbols import TIME, Coordinate
from dto.results.solution import Solution
from dto.routes import FORWARD

_VANISHING = 1e-6  # of its largest value: a diffusivity below this lets a front stay sharp
_UNKNOWN = 1e-2  # of a state's typical size: its range may well be as small as this
_STAGES = 4
_AT_KINKS = 3  # stages: where kinks sweep over the nodes, order does not pay
_LUMPED_STAGES = 5  # without a field a step costs its overhead alone. More would lose digits in the stages' modes


@dataclass(frozen=True, eq=False)
class Outset:
    plan: Plan
    free: Free
    norm: Norm
    pace: Pace | None  # None unless the steps in time adapt
    guess: Solution | None
    budget: Budget


def outset_of(forward: Forward, task: Task, free: Free, guess: Solution | None, budget: Budget) -> Outset:
    """From the task on the starting grid."""
    form, space = forward.closed, task.layout.space
    free = replace(free, space=free.space and any(state.support for state in form.states))
    degenerate = _degenerate(task)
    sizes = {each.name: max(forward.sizes[k.key] for k in form.states if k.name == each.name) for each in form.states}
    sharp = degenerate | {pde.state.name for pde in form.pdes if 0 in (pde.leading[1:] or [0]) or _has_events(form)}
    jumps = np.array(sorted(features_of(form).axes[TIME].jumps) if form.interval else [])
    norm = Norm(form.domain.dimension, *_in_true_time(forward, jumps), sizes, frozenset(sharp), _jumping(task))
    pace = None
    if forward.marches and free.time:
        in_time = features_of(form).axes[TIME]
        is_smooth_ode = not (any(state.support for state in form.states) or _has_events(form) or len(in_time.kinks))
        stages = _AT_KINKS if degenerate or has_kinks(form) else _LUMPED_STAGES if is_smooth_ode else _STAGES
        pace = _pace(task, in_time, norm, stages, budget.max_unknowns or STORED)
    budget = replace(budget, marches=pace is not None)
    outset = Outset(Plan(form, FORWARD, space, task.layout.scheme), free, norm, pace, guess, budget)
    if not free.space:
        return outset
    if isinstance(space, FiniteElement):
        space = replace(space, degree=2, parent=None)  # degree 1 would need ten times the nodes
    elif degenerate and form.interval:
        space = monotone(space, form)
    plan = replace(outset.plan, space=space.in_weak_form())
    return replace(outset, plan=plan) if budget.fits(plan) else outset


def _jumping(task: Task) -> frozenset[str]:
    """The states that nothing smooths, if the data jump or the boundary values do not continue the initial ones."""
    form, features = task.form, features_of(task.form)
    waves = {pde.state.name for pde in form.pdes if pde.state.time_basis == Timing.NODES and pde.mass == 0}
    carried = waves | {state.name for family in form.families for state in family}
    if not carried:
        return frozenset()
    walls = [(each.variable, term.place.region, term.expr) for each in form.equations for term in each.essential]
    walls += [
        (each.state, Region(Kind.NODES, each.parts), each.state.jet() - each.value)
        for each in form.imposed
        if each.kind == ConditionKind.DIRICHLET
    ]
    gaps = (
        np.abs(task.start.evaluate(gap, task.system.station(Place(region, form.interval[0])))).max()
        > _UNKNOWN * task.scales.variables[state.key]
        for state, region, gap in walls
        if form.interval and state.name in carried
    )
    if not (features.oblique or any(axis.jumps for axis in features.axes.values()) or any(gaps)):
        return frozenset()
    return frozenset(carried | {pde.state.name for pde in form.pdes if not (pde.flux or pde.state.is_pressure)})


def _in_true_time(forward: Forward, jumps: Array) -> tuple[Array, float]:
    """The start and the jumps; and the horizon, or the time in which a single state diffuses if that is far shorter."""
    form = forward.closed
    if form.interval is None:
        return jumps, 0.0
    times = form.true_times(np.array([form.interval[0], *jumps, form.interval[1]]), final_time(form, forward.controls))
    span = times[-1] - times[0]
    diffusion = 10 * layers_of(form)[TIME].after if len(form.pdes) == 1 else span
    return times[:-1], float(np.clip(diffusion, span / 100, span))


def _pace(task: Task, data: AxisFeatures, norm: Norm, stages: int, unknowns: float) -> Pace:
    """Steps end where the starting grid's elements do, and sample the data at least as densely."""
    grid, jumps = task.layout.time_grid, np.array(sorted(data.jumps))
    starting = Partition.of(grid.nodes.edges, grid.width)
    edges = data.merged(data.merged(starting.edges, jumps), [*data.kinks, *data.seams])
    longest = starting.widths[starting.element(edges[1:])] * min(1.0, (stages + 2) / grid.width)
    always = np.array([3 * norm.share(state.name) for state in task.form.states])
    ranges = _UNKNOWN * np.array([norm.sizes[state.name] for state in task.form.states])
    pace = Pace(edges, longest, jumps, 0.0, ranges, norm.grace, 3 * norm.layers, always, data.knots, stages)
    return replace(pace, unknowns=unknowns)


def _has_events(form: Form) -> bool:
    """Whether a term jumps at times and places that no grid can have edges on: with a state, or along a path."""
    found = (
        each
        for equation in form.equations
        for term in (*equation.terms, *equation.essential)
        for each in switches(term.expr)
    )
    return form.interval is not None and any(jets(each) or (each.has(TIME) and each.has(Coordinate)) for each in found)


def _degenerate(task: Task) -> set[str]:
    """The states whose diffusivity depends on the states, and vanishes somewhere at the start or on a wall."""
    system, form, found = task.system, task.form, set[str]()
    diffusivities = [(pde.state.name, each) for pde in form.pdes for each in pde.leading[1:]]
    for name, diffusivity in diffusivities:
        if not any(jet.key in task.states for jet in jets(diffusivity)):
            continue
        held = {each.variable.key: ~system.layout.free_nodes(each) for each in form.equations if each.essential}
        walled = task.start.moved({key: np.where(held[key], task.start.residual(key), 0.0) for key in held}, -1.0)
        station = system.station(Place(DOMAIN, "all" if form.interval else None))
        values = np.abs(np.append(task.start.evaluate(diffusivity, station), walled.evaluate(diffusivity, station)))
        found |= set() if values.min() > _VANISHING * values.max() else {name}
    return found

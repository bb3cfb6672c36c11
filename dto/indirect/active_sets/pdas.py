"""The primal-dual active-set method."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dto.calculus.form import Form
from dto.calculus.optimality import Optimality, optimality
from dto.choices import note_choice
from dto.discrete.layout import Layout
from dto.errors import ConvergenceError, ProblemError
from dto.grids.grid import Space
from dto.indirect.active_sets.crossover import follow_path
from dto.indirect.active_sets.epigraph import started_on_epigraphs, with_epigraphs
from dto.indirect.active_sets.obstacles import driver, obstacles, relaxed
from dto.indirect.active_sets.semismooth import semismooth, suits_semismooth
from dto.indirect.active_sets.sets import Sets, changes, count, initial_sets, rules_of, updated_sets
from dto.indirect.method import IndirectMethod, InnerMethod, has_linear_cost, unregularized
from dto.indirect.methods.newton_krylov import NewtonKrylov, Strayed
from dto.indirect.task import Task
from dto.monitor import Monitor, Status

_LEVELS = 22  # of the path of relaxations, each ten times tighter: beyond them all is rounding
_ROUGH = 1e-2  # the accuracy of an inner solve while the sets still change
_LOOSE = 100  # times `tol`: how closely a relaxed problem can be made to agree with the true one
_CLOSE, _STEADY = 1e-3, 0.05  # the violation, and the share by which the sets still grow, at which the bound is tried
_NO_COST = 1e-3  # of its typical size: a cost below this is not asked to settle to its own digits
_FEW_SETS, _MANY_SETS = 8, 12  # updates within which sets settle from nearby, and from afar, unless they struggle
_RETREATS = 3  # from sets that cannot be solved with, each to a third of the changes


class StateBounds(StrEnum):
    NODAL, MOREAU_YOSIDA, LAVRENTIEV = "nodal", "moreau-yosida", "lavrentiev"


class _Wary(NewtonKrylov):
    """Gives up where the state equation is unstable, as the central path does not need it solved."""

    setbacks = 2


@dataclass(frozen=True)
class PDAS(IndirectMethod):
    """Primal-dual active sets: hold the active bounds as equalities, solve the rest, update the sets, repeat.

    Choose it for bounds and inequality constraints on the indirect route. Where the sets do not settle by
    themselves, as with a bound on a state or a control without a cost, an interior path finds them first.

    Parameters
    ----------
    inner : NewtonKrylov, FixedPoint, Multigrid or the name of one
        Solves each equality-constrained problem.
    state_bounds : {"nodal", "moreau-yosida", "lavrentiev"}
        "nodal" meets a state's bound exactly at the nodes. "moreau-yosida" penalizes the violation instead, and
        "lavrentiev" bounds εu + y; both are tightened until they are within 100·`tol` of the bound.

    Notes
    -----
    "nodal" holds to `tol` only, where more nodes are active than the controls can serve. "lavrentiev" needs a
    distributed source control. `FixedPoint` inside is slow on state bounds, as the penalty makes it stiff.
    """

    name: ClassVar[str] = "pdas"

    inner: InnerMethod | str = field(default_factory=NewtonKrylov)
    state_bounds: str = "nodal"
    max_iterations: int = field(default=300, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.inner, str):
            known = {each.name: each for each in _inner_methods()}
            object.__setattr__(self, "inner", known[self.inner]() if self.inner in known else self.inner)
        if not isinstance(self.inner, InnerMethod):
            names = ", ".join(each.name for each in _inner_methods())
            raise ProblemError(f"PDAS: inner must be one of {names}, not {self.inner!r}.")
        if self.state_bounds not in list(StateBounds):
            raise ProblemError(
                f"PDAS: state_bounds must be one of {', '.join(StateBounds)}, not {self.state_bounds!r}."
            )

    def objection(self, form: Form, space: Space) -> str | None:
        assert isinstance(self.inner, InnerMethod)
        drivers = [driver(form, each) for each in obstacles(form)]
        if self.state_bounds == StateBounds.LAVRENTIEV and drivers and not any(drivers):
            return 'needs a distributed source control for state_bounds="lavrentiev". Use "nodal" or "moreau-yosida"'
        # The inner method never sees an inequality.
        reason = self.inner.objection(replace(form, bounds={}, constraints=()), space)
        return reason and f"has {self.inner.name} inside, which {reason}"

    def arranged(self, layout: Layout) -> Layout:
        form = with_epigraphs(layout.form)
        return layout if form is layout.form else Layout(form, layout.space, layout.scheme)

    def conditions(self, form: Form) -> Optimality:
        return optimality(form, shrink=True)

    def run(self, task: Task, monitor: Monitor) -> None:
        task = started_on_epigraphs(task)
        keys = [each.multiplier.key for each in obstacles(task.form)]
        free, limited = unregularized(task.form), {*task.bounds, *task.shrinkage}
        flat = [each.key for each in task.form.controls if each.name in free]
        flat = [key for key in flat if key in limited and task.start[key].size > 1]  # constants curve through the state
        ways: list[partial[None]] = []
        if type(self.inner) is NewtonKrylov and (self.state_bounds == StateBounds.NODAL or not keys):
            wary = _Search(replace(self, inner=_Wary(**vars(self.inner))), task, monitor)
            if suits_semismooth(task):
                reached = semismooth(task, monitor, self.tol)
                note_choice("pdas", "semismooth", failed=not reached.solved)
                if reached.solved:
                    return
                wary.point, wary.sets = reached.point, reached.sets
            ways += [] if keys or flat else [partial(wary.settle, task, {}, final=True, patience=_MANY_SETS)]
            ways += [partial(follow_path, task, monitor, self.tol)] * all(
                each.price.min() >= 0 for each in task.shrinkage.values()
            )
            if has_linear_cost(task.form):  # with too few active constraints, an inner problem has no minimum
                ways.reverse()
        for way in ways:
            succeeds = _succeeds(way, monitor)
            note_choice("pdas", "interior path" if way.func is follow_path else "active sets", failed=not succeeds)
            if succeeds:
                return
        self._relax(task, monitor, keys, flat)
        note_choice("pdas", "relaxation")

    def _relax(self, task: Task, monitor: Monitor, keys: list[str], flat: list[str]) -> None:
        """Penalize the constraints of `keys` and give the `flat` controls a cost, both ever closer to the truth."""
        search = _Search(self, task, monitor)
        if not keys and not flat:
            search.settle(task, {}, final=True)
            return
        lavrentiev = self.state_bounds == StateBounds.LAVRENTIEV
        penalized = [
            each.multiplier.key for each in obstacles(task.form) if not (lavrentiev and driver(task.form, each))
        ]
        cost, gap = np.inf, 0.0
        for level in range(_LEVELS):
            stage, before = task, count(search.sets)
            if lavrentiev and keys:
                stage = Task(task.layout, relaxed(task, 0.1 ** (1 + level / 2)), tick=task.tick)
            added = {key: 10.0**level / task.curvature[key] for key in flat}
            penalty = {key: task.curvature[key] * 10.0 ** (level + 1) for key in penalized}
            search.settle(stage, penalty | added, level=level)
            gap, drift, cost = search.gap(keys), abs(search.point.cost - cost), search.point.cost
            if flat and (level < 2 or drift > _LOOSE * self.tol * max(abs(cost), _NO_COST * task.scales.cost)):
                continue
            # While the path still moves the sets, the exact problem would need many steps of its own.
            steady = abs(count(search.sets) - before) <= _STEADY * before or gap <= self.tol
            if (
                self.state_bounds == StateBounds.NODAL
                and keys
                and gap < _CLOSE
                and steady
                and search.tries_exactly(added)
            ):
                return
            if gap <= (self.tol if self.state_bounds == StateBounds.NODAL else _LOOSE * self.tol):
                search.settle(search.stage, search.penalty, final=True, level=level)
                return
        if gap <= _LOOSE * self.tol:
            raise ConvergenceError("its cost does not settle as the added regularization vanishes")
        raise monitor.stop(Status.INFEASIBLE, "the bounds on the states stay violated however hard they are penalized")


def _succeeds(way: Callable[[], None], monitor: Monitor) -> bool:
    try:
        way()
    except ConvergenceError:
        if monitor.status is not Status.OPTIMAL:  # a limit was reached
            raise
        return False
    return True


class _Search:
    """The iterate and its active sets, carried along the path of relaxed problems."""

    def __init__(self, method: PDAS, task: Task, monitor: Monitor) -> None:
        assert isinstance(method.inner, InnerMethod)
        self.inner, self.tol, self.task, self.monitor = method.inner, method.tol, task, monitor
        self.point, self.sets = task.start, initial_sets(task)
        self.stage, self.penalty = task, dict[str, float]()

    def gap(self, keys: list[str]) -> float:
        """How far some constraints are from holding with equality on their active sets, relative to their sizes."""
        point, rules = self.task.system.at(self.point.values), rules_of(self.task, self.sets)
        distances = {key: np.abs(point.residual(key) - rules[key].offset)[self.sets[key] != 0] for key in keys}
        return max((each.max(initial=0) / self.task.constraint_size(key) for key, each in distances.items()), default=0)

    def tries_exactly(self, added: dict[str, float]) -> bool:
        """Whether the unrelaxed problem is solved from here. With too many active bounds it is singular."""
        kept = self.point, self.sets, self.stage, self.penalty
        if _succeeds(partial(self.settle, self.task, added, final=True, patience=_FEW_SETS), self.monitor):
            return True
        self.point, self.sets, self.stage, self.penalty = kept
        return False

    def descend(self, accuracy: float) -> tuple[Monitor, bool]:
        """Solve with the present sets. A rough solve is cut short, as beyond the bounds there may be no minimum."""
        steps = min(self.inner.max_iterations, self.inner.rough_steps)
        method = self.inner if accuracy <= self.tol else replace(self.inner, max_iterations=steps)
        inner = self.monitor.inner(method)
        try:
            method.descend(self.stage, self.point, rules_of(self.stage, self.sets, self.penalty), inner, accuracy)
        except ConvergenceError as error:
            if not isinstance(error, Strayed) and (accuracy <= self.tol or inner.status is not Status.MAX_ITERATIONS):
                raise
            return inner, False
        return inner, True

    def settle(
        self, task: Task, penalty: dict[str, float], *, final: bool = False, patience: float = np.inf, **figures: Any
    ) -> None:
        """Update the active sets until they repeat. Solves are rough until then, and accurate only if `final`."""
        self.stage, self.penalty = task, penalty
        if self.point.system is not task.system:
            self.point = task.system.at(self.point.values)
        seen: set[int] = set()
        update, made, retreats = partial(_most_urgent, self.sets, self.sets, {}), 0, _RETREATS
        accuracy, share = self.tol if task.is_linear(tuple(self.point.values)) else _ROUGH, 1.0
        for _ in itertools.takewhile(lambda done: done < patience, itertools.count()):
            previous = self.point
            try:
                inner, solved = self.descend(accuracy)
            except ConvergenceError:
                # Bounds that are violated together, such as one on u and one on u + y, may not hold together.
                self.monitor.check_clock()
                if made <= 1 or not retreats or np.isfinite(patience):
                    raise
                made, retreats = -(-made // 3), retreats - 1
                self.sets = update(made)
                continue
            self.point = point = inner.iterate
            new, urgency = updated_sets(task, point, self.sets, rules_of(task, self.sets, penalty))
            changed = changes(self.sets, new)
            cycles = changed > 0 and _fingerprint(new) in seen
            # A point whose bound and multiplier both vanish may come and go without changing anything.
            moves = {key: point[key] - previous[key] for key in (*task.states, *task.controls)}
            settled = not changed or (cycles and task.relative(moves, point) <= _LOOSE * self.tol)
            if accuracy > self.tol and (cycles or (settled and (final or not solved))):
                accuracy, seen = self.tol, set()
                continue
            shown = point.updated(task.clipped({key: point[key] for key in task.controls}))
            counts: dict[str, Any] = {"active": count(self.sets), "changed": changed, "inner": inner.iterations}
            self.monitor.record(shown, done=settled and final, cost=shown.cost, **counts, **figures)
            if settled:
                return
            if cycles:
                if share * changed < 1:
                    raise ConvergenceError("its active sets cycle. Use ipopt, or a larger regularization")
                share, seen = share / 3, set()
            seen.add(_fingerprint(self.sets))
            update, made = partial(_most_urgent, self.sets, new, urgency), int(np.ceil(share * changed))
            self.sets = update(made)
        raise ConvergenceError("its active sets do not settle")


def _fingerprint(sets: Sets) -> int:
    return hash(b"".join(side.tobytes() for side in sets.values()))


def _most_urgent(old: Sets, new: Sets, urgency: Sets, count: int) -> Sets:
    """The old sets with only the `count` most urgent of the changes, which breaks a cycle."""
    threshold = np.sort(np.concatenate([urgency[key][new[key] != old[key]] for key in old]))[-count]
    return {key: np.where(urgency[key] >= threshold, new[key], old[key]) for key in old}


def _inner_methods() -> list[type[InnerMethod]]:
    from dto.indirect.methods.fixed_point import FixedPoint
    from dto.indirect.methods.multigrid import Multigrid

    return [NewtonKrylov, FixedPoint, Multigrid]

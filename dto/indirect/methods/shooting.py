"""Multiple shooting: solve each interval of time by itself, then make the pieces meet."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from dto.calculus.form import Form
from dto.discrete.layout import Layout
from dto.discrete.system import Point, Values
from dto.errors import ConvergenceError
from dto.grids.grid import Space
from dto.indirect.method import IndirectMethod, inequalities, unregularized
from dto.indirect.methods.shooting_legs import Leg, joint, reached_times, summands
from dto.indirect.task import NOISE, Task
from dto.linalg import krylov
from dto.linalg.factorization import Singular
from dto.linalg.line_search import line_search
from dto.linalg.maps import Array
from dto.linalg.newton import Step, newton
from dto.monitor import Monitor, require_positive

_KRYLOV_STEPS = 300  # each solves on every interval, so a rough Newton step is cheaper than more of them
_FINER = 1e-2  # the legs and the linearized gaps are solved this much better than the gaps that they close
_DECREASE, _TRIALS = 0.1, 10  # Armijo's share of the predicted gain, and the halvings before it is given up


@dataclass(frozen=True)
class Shooting(IndirectMethod):
    """Solve the optimality system on intervals of time, and close the gaps at the joints by Newton–GMRES.

    Choose it where no linear system may couple more than one interval. It is slower than `NewtonKrylov`.

    Parameters
    ----------
    intervals : int
        Their joints lie on edges of the time grid, which gets more edges if it has too few.
    tol : float
        Bounds the gaps, relative to the fields.
    """

    name: ClassVar[str] = "shooting"

    intervals: int = 4
    tol: float = field(default=1e-7, kw_only=True)
    max_iterations: int = field(default=40, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "intervals", whole=True)

    def objection(self, form: Form, space: Space) -> str | None:
        if not any(state.time_basis == "nodes" for state in form.states):
            return "needs a state that evolves in time"
        if any(state.support is None for state in form.states):
            return "takes no lumped states"
        if spanning := [each.name for each in form.controls if each.time_basis not in (None, "stages")]:
            return f"cannot cut {spanning[0]}, which has pieces or a rate, into independent intervals"
        if bounded := inequalities(form):
            return f"takes no inequalities, but there are some on {', '.join(bounded)}"
        if free := unregularized(form):
            return f"needs a cost with curvature in each control, and {', '.join(free)} has none"
        lasting = [*form.controls, *(each.multiplier for each in form.constraints)]
        if names := dict.fromkeys(each.name for each in lasting if each.time_basis is None):
            return f"takes controls and constraints that are local in time, which {', '.join(names)} is not"
        others = [term for term in form.terms if term not in form.cost and term.place.time == "all"]
        if any(len(times := reached_times(form, term)) > 1 or "whole" in times for term in (*others, *summands(form))):
            return "needs terms that are local in time, but one holds an integral over time, or joins different times"
        return None

    def arranged(self, layout: Layout) -> Layout:
        if len(layout.time_grid.nodes.edges) > self.intervals or layout.scheme is None:
            return layout
        breaks = np.array(layout.form.breaks)
        even = np.linspace(breaks[0], breaks[-1], self.intervals + 1)
        apart = np.abs(even[:, None] - breaks).min(axis=1) > (even[1] - even[0]) / 4
        split = Layout(layout.form, layout.space, layout.scheme)
        split.time_grid = layout.scheme.over(sorted([*breaks.tolist(), *even[apart].tolist()]))
        return split

    def run(self, task: Task, monitor: Monitor) -> None:
        chain = _Chain(task, self.intervals, monitor, _FINER * self.tol)

        def recorded(points: list[Point], steps: int) -> float:
            gap, whole = _largest(chain.gaps(points) / chain.scale(points)), chain.joined(points)
            monitor.record(
                whole, steps=steps, done=gap <= self.tol, cost=whole.cost, residual=gap, krylov=chain.products
            )
            return gap

        def attempt(points: list[Point], *_: float) -> Step[list[Point]] | None:
            """A step is measured by the gaps that it leaves."""
            reached = chain.advanced(points, self.tol)
            return Step(reached, recorded(reached, 1)) if reached else None

        first = chain.first()
        if recorded(first, 0) > self.tol and not newton(attempt, first, self.tol):
            raise ConvergenceError("no step narrows the gaps at the joints. Try other intervals, or newton-krylov")


def _largest(gaps: Array) -> float:
    return float(np.sqrt(np.mean(gaps**2, axis=-1)).max(initial=0))


class _Chain:
    """The legs together. Values at the joints have the shape (joints, 2, states, points): the states, then prices."""

    def __init__(self, task: Task, intervals: int, monitor: Monitor, tol: float) -> None:
        self.task, self.monitor, self.tol = task, monitor, tol
        elements = len(task.layout.time_grid.nodes.edges) - 1
        cuts = np.unique(np.round(np.linspace(0, elements, intervals + 1)).astype(int)).tolist()
        self.legs = [Leg(task, first, last) for first, last in itertools.pairwise(cuts)]
        self.states = [state for state in task.form.states if state.time_basis == "nodes"]
        self.starts, self.ends = ([joint(state, end).key for state in self.states] for end in (0, 1))
        self.shape = len(self.legs) - 1, 2, len(self.states), len(task.layout.grid.weights)
        self.products = 0
        """GMRES steps for the last Newton step."""

    def first(self) -> list[Point]:
        """Each leg starts where the one before ends. The prices come from the starting adjoints, zero unless warm."""
        points: list[Point] = []
        for leg, following in itertools.zip_longest(self.legs, self.legs[1:]):
            given: Values = {}
            for start, end in zip(self.starts, self.ends, strict=True):
                given |= {start: points[-1].residual(end)} if points else {}
                given |= {end: following.start.residual(start)} if following else {}
            points.append(leg.solved(leg.start, given, self.monitor, self.tol))
        return points

    def _gather(self, values: list[Values], keys: tuple[list[str], list[str]], sides: tuple[int, int]) -> Array:
        """At each joint, some keys of the leg before it (0) or after it (1): for the states, and for the prices."""
        parts = [
            [[values[k + side][key] for key in own] for own, side in zip(keys, sides, strict=True)]
            for k in range(self.shape[0])
        ]
        return np.reshape(parts, self.shape)

    def _given(self, values: list[Values]) -> Array:
        return self._gather(values, (self.starts, self.ends), (1, 0))

    def _handed_on(self, rows: list[Values]) -> Array:
        return self._gather(rows, (self.ends, self.starts), (0, 1))

    def _reached(self, points: list[Point]) -> Array:
        pairs = zip(self.legs, points, strict=True)
        return self._handed_on([{key: point.residual(key) for key in leg.joints} for leg, point in pairs])

    def gaps(self, points: list[Point]) -> Array:
        return self._given([point.values for point in points]) - self._reached(points)

    def scale(self, points: list[Point]) -> Array:
        """The size of each state and each price over all joints, unless that is rounding."""
        sizes = np.array([self.task.scales.variables[state.key] for state in self.states])
        typical = np.array([sizes, self.task.scales.cost / sizes / self.task.layout.grid.weights.sum()])
        present = np.sqrt(np.mean(self._reached(points) ** 2, axis=-1)).max(axis=0, initial=0)
        return np.maximum(present, NOISE * typical)[..., None]

    def _responses(self, points: list[Point], change: Array) -> list[Values]:
        given: list[Values] = [{} for _ in self.legs]
        for k, (states, prices) in enumerate(change):
            given[k + 1] |= zip(self.starts, states[:, None], strict=True)
            given[k] |= zip(self.ends, prices[:, None], strict=True)
        try:
            return [leg.response(point, each) for leg, point, each in zip(self.legs, points, given, strict=True)]
        except Singular:
            raise ConvergenceError("the system on one interval is singular. Try more intervals") from None

    def newton_step(self, points: list[Point], gaps: Array, scale: Array, rtol: float) -> list[Values]:
        """The change of each leg's unknowns that closes the linearized gaps."""

        def product(vector: Array) -> Array:
            self.products += 1
            change = vector.reshape(self.shape) * scale
            responses = zip(self.legs, points, self._responses(points, change), strict=True)
            reached = self._handed_on([point.product(each, leg.joints) for leg, point, each in responses])
            return ((change - reached) / scale).ravel()

        self.products = 0
        try:
            step = krylov.solve(product, -gaps.ravel(), rtol, _KRYLOV_STEPS)
        except krylov.Stalled as stalled:  # any step that lowers the linearized gaps descends; the search judges it
            step = stalled.best
        return self._responses(points, step.reshape(self.shape) * scale)

    def advanced(self, points: list[Point], tol: float) -> list[Point] | None:
        """The legs after the longest of the halved Newton steps that narrows the gaps, which are to reach `tol`."""
        scale = self.scale(points)
        gaps = self.gaps(points) / scale
        gap, largest = np.linalg.norm(gaps), _largest(gaps)
        step = self.newton_step(points, gaps, scale, float(np.clip(largest, 0.1 * tol / largest, _FINER)))

        def attempt(length: float) -> list[Point] | None:
            moves = zip(self.legs, points, step, strict=True)
            trials = [
                leg.solved(point.moved(change, length), {}, self.monitor, self.tol) for leg, point, change in moves
            ]
            return trials if np.linalg.norm(self.gaps(trials) / scale) < (1 - _DECREASE * length) * gap else None

        found = line_search(attempt, 1.0, _TRIALS)
        return found and found[0]

    def joined(self, points: list[Point]) -> Point:
        """The legs as one point of the whole problem. A state at a joint is the one that arrives there."""
        values = {key: each.copy() for key, each in self.task.start.values.items()}
        for leg, point in reversed(list(zip(self.legs, points, strict=True))):
            for key, rows in leg.rows.items():
                values[key][rows] = point[key]
        return self.task.system.at(values)

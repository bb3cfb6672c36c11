"""The fixed-point iteration, or forward-backward sweep."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral
from typing import ClassVar

import numpy as np

from dto.calculus.form import Form
from dto.discrete.system import Point, Values
from dto.errors import ConvergenceError, ProblemError
from dto.grids.grid import Space
from dto.indirect.active_sets.iteration import ActiveSetIteration
from dto.indirect.active_sets.sets import initial_sets
from dto.indirect.jacobian import Jacobian, Rules, pinned, residual
from dto.indirect.method import InnerMethod, unregularized
from dto.indirect.preconditioners.pointwise import pivots
from dto.indirect.task import NEWTON_STEPS, TRIAL_STEPS, Task
from dto.linalg.line_search import line_search
from dto.linalg.maps import Array
from dto.linalg.packing import Packing
from dto.monitor import Monitor, attempted, require_positive

_DECREASE, _CURVATURE, _TRIALS = 0.3, 0.5, 10  # δ and σ of the Armijo–Wolfe rule, and its budget
_LEAST_MIXING = 1e-14  # a smaller one is lost in rounding
_FIRST_MIXING = 0.2  # stable for a moderate regularization; the rule adapts it
_DIVERGED, _WORSE, _DEARER = 1e6, 10, 0.02  # growth of the residual that ends a run; of it and the cost that is harm
_MARGIN, _LOOSEST = 1e-4, 1e-2  # the solves are this much more accurate than the residual, counted as at most that
_ROUNDING = 1e-8  # relative: the gradient equation is solved, and Anderson's history is independent, to this
_ROUNDS = 100  # of active sets on the gradient equation, which settle in a few where they settle at all


@dataclass(frozen=True)
class FixedPoint(InnerMethod):
    """Solve the state forward and the adjoint backward, get w⁺ from the gradient equation, move to w + λ(w⁺ − w).

    Choose it for its simplicity; it is slow when the regularization is small. w⁺ is projected onto the bounds.

    Parameters
    ----------
    mixing : float, optional
        λ. Without it, an Armijo–Wolfe rule chooses.
    anderson : int
        The earlier iterates that Anderson acceleration combines; 20 or so saves most of the steps.
    tol : float
        Bounds ‖w⁺ − w‖ / ‖w⁺‖.

    Notes
    -----
    The rule for λ is Aduamoah's (2022). `compare` runs this method with `anderson=40`.
    """

    name: ClassVar[str] = "fixed-point"

    mixing: float | None = None
    anderson: int = 0
    tol: float = field(default=1e-4, kw_only=True)
    max_iterations: int = field(default=20_000, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "mixing")
        if not isinstance(self.anderson, Integral) or self.anderson < 0:
            raise ProblemError(f"FixedPoint: anderson must be a number of iterates, such as 20, not {self.anderson!r}.")

    def objection(self, form: Form, space: Space) -> str | None:
        if free := unregularized(form):
            return f"needs a cost with curvature in each control, and {', '.join(free)} has none"
        if free := unregularized(form, slopes=False):
            return f"needs a cost on each control's own size, and {', '.join(free)} has one on its derivatives only"
        if form.is_constrained:
            return "takes bounds on controls, but no other constraint"
        return None

    def run(self, task: Task, monitor: Monitor) -> None:
        self._iterate(_Map(task, task.start, {}, self.tol, project=True), monitor, self.tol)

    def descend(self, task: Task, point: Point, rules: Rules, monitor: Monitor, tol: float) -> None:
        tol = max(tol, _LOOSEST * self.tol)
        self._iterate(_Map(task, point, rules, tol, project=False), monitor, tol)

    def _iterate(self, sweep: _Map, monitor: Monitor, tol: float) -> None:
        current, mixing = sweep(sweep.start), self.mixing or _FIRST_MIXING
        if self.anderson and self.mixing is None:  # a wild first trial can take longer than all the rest
            mixing = min(mixing, sweep.reach / (current.size or 1.0))
        # At a saddle point no mixing need lower the residual. A search would shrink it until Anderson's steps stall.
        fixed = self.mixing is not None or (self.anderson and sweep.task.multipliers)
        first, earlier, steps = current.size, [current], 0
        while True:
            done = current.error <= tol
            figures = {"residual": current.error, "mixing": mixing, "evaluations": sweep.evaluations}
            point = sweep.finished(current) if done else current.point
            monitor.record(point, steps=steps, done=done, cost=current.point.cost, **figures)
            if done:
                return
            if not current.size < _DIVERGED * first:
                raise ConvergenceError(f"it diverges with mixing={mixing:g}. Choose a smaller one, or leave it out")
            following = _accelerated(sweep, earlier, mixing) if len(earlier) > 1 else None
            earlier = earlier if following else earlier[-1:]
            if following is None and fixed:
                following = sweep(current.vector + mixing * current.change, current)
            elif following is None:
                following, mixing = _armijo_wolfe(sweep, current, mixing)
            current, earlier, steps = following, [*earlier, following][-1 - self.anderson :], 1


@dataclass(frozen=True)
class _Sweep:
    """One evaluation of the map. Vectors are scaled so that their dot product is the L² one."""

    point: Point
    vector: Array  # w
    change: Array  # w⁺ − w
    error: float

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.change))


class _Map:
    """w → w⁺, for the controls and for the multipliers of the active constraints."""

    def __init__(self, task: Task, point: Point, rules: Rules, tol: float, project: bool) -> None:
        self.task, self.rules, self.tol, self.project = task, rules, tol, project
        self.keys = (*task.controls, *task.multipliers)
        self.point = point.updated(pinned(point.values, rules))
        self.pivots = pivots(Jacobian(self.point, self.keys, rules), task.curvature)
        # With its curvature as a weight, each unknown counts by its effect on the cost, whatever its unit.
        self.roots = {key: np.sqrt(self._curvature(key) * task.weights(key)) for key in self.keys}
        self.packing = Packing({key: point[key].shape for key in self.keys}, {k: 1 / r for k, r in self.roots.items()})
        self.start, self.evaluations = self.packing.pack(self.point.values), 0
        self.projection = _Projection(task, point, initial_sets(task) if project else {})

    def _curvature(self, key: str) -> float:
        free = ~self.rules[key].pinned if key in self.rules else np.ones(self.pivots[key].shape, dtype=bool)
        return float(np.abs(self.pivots[key][free]).mean()) if free.any() else 1.0

    @property
    def reach(self) -> float:
        """The length of a change by a few typical sizes of the controls."""
        sizes = self.task.scales.variables
        return 3 * float(np.linalg.norm([sizes[key] * np.linalg.norm(self.roots[key]) for key in self.task.controls]))

    def __call__(self, vector: Array, near: _Sweep | None = None, steps: int = NEWTON_STEPS) -> _Sweep:
        task, values = self.task, pinned(self.packing.unpack(vector), self.rules)
        values = task.clipped(values) if self.project else values
        accuracy = _MARGIN * max(self.tol, min(near.error, _LOOSEST) if near else 0)
        point = task.forward((near.point if near else self.point).updated(values), accuracy, steps)
        point = task.backward(point, accuracy)
        self.evaluations += 1
        target = self._target(point)
        before, after = self.packing.pack(values), self.packing.pack(target)
        error = task.relative({key: target[key] - values[key] for key in self.keys}, point.updated(target))
        return _Sweep(point, before, after - before, error)

    def _target(self, point: Point) -> Values:
        """One Newton step on the gradient equation, which solves it if the cost is quadratic in the controls."""
        if self.project and self.task.bounds:
            return self.projection.of(point)
        rows = residual(point, self.task.multipliers, self.rules)
        uzawa = {key: point[key] - rows[key] / self.pivots[key] for key in rows}
        return _stationary(self.task, point, self.rules) | uzawa

    def finished(self, sweep: _Sweep) -> Point:
        """Mixing only ever nears a bound. Where w⁺ is on it, put the control there."""
        task, point = self.task, sweep.point
        if not self.project or not task.bounds:
            return point
        target = self._target(point)
        held = {key: (target[key] <= lower) | (target[key] >= upper) for key, (lower, upper) in task.bounds.items()}
        return task.backward(
            task.forward(point.updated({key: np.where(held[key], target[key], point[key]) for key in held}))
        )


def _stationary(task: Task, point: Point, rules: Rules) -> Values:
    """The controls after one Newton step on the gradient equation."""
    if (step := task.newton_step(Jacobian(point, task.controls, rules), _ROUNDING)) is None:
        raise ConvergenceError("the gradient equation does not determine the control. Add a regularization")
    return {key: point[key] + step[key] for key in task.controls}


class _Projection(ActiveSetIteration):
    """That step's end within the bounds, by active sets on the gradient equation alone.

    Clipping is right at once only if that equation is pointwise. A mass matrix, or a cost on ∇u, makes the free nodes
    depend on those that are held.
    """

    def of(self, point: Point) -> Values:
        self._origin = point
        with np.errstate(all="ignore"):  # beyond its bounds, a control's terms need not be defined
            self.settle(_ROUNDS)
        return self.task.clipped({key: self.point[key] for key in self.task.controls})

    def solve(self, rules: Rules) -> bool:
        self.point = self._origin.updated(pinned(_stationary(self.task, self._origin, rules), rules))
        return True


def _armijo_wolfe(sweep: _Map, current: _Sweep, mixing: float) -> tuple[_Sweep, float]:
    """With r = w − w⁺ and d = −r(0): ‖r(λ)‖² − ‖r(0)‖² < δλ⟨r(0), d⟩ and ⟨r(λ), d⟩ > σ⟨r(0), d⟩."""
    square, cheapest = current.size**2, (current, 0.0)

    def attempt(length: float) -> _Sweep | None:
        nonlocal cheapest
        trial = sweep(current.vector + length * current.change, current, TRIAL_STEPS)
        cheapest = min(cheapest, (trial, length), key=lambda each: each[0].point.cost)
        return trial if trial.size**2 - square < -_DECREASE * length * square else None

    found = line_search(attempt, mixing, _TRIALS, lambda trial: trial.change @ current.change >= _CURVATURE * square)
    if found or cheapest[1]:  # where the problem is not convex, the residual may grow on the way to a lower cost
        return found or cheapest
    if mixing / 2**_TRIALS < _LEAST_MIXING:
        raise ConvergenceError("no mixing lowers the residual or the cost")
    return _armijo_wolfe(sweep, current, mixing / 2**_TRIALS)


def _accelerated(sweep: _Map, earlier: list[_Sweep], mixing: float) -> _Sweep | None:
    """The combination of the earlier iterates whose linearized residual is least, unless it does harm."""
    current = earlier[-1]
    moves, changes = (np.diff([getattr(each, part) for each in earlier], axis=0).T for part in ("vector", "change"))
    norms = np.linalg.norm(changes, axis=0) + np.finfo(float).tiny
    shares = np.linalg.lstsq(changes / norms, current.change, rcond=_ROUNDING)[0] / norms
    combined = current.vector - moves @ shares + mixing * (current.change - changes @ shares)
    trial = attempted(sweep, combined, current, TRIAL_STEPS)
    if trial is None or not trial.size < _WORSE * max(each.size for each in earlier):
        return None
    if not sweep.task.multipliers and trial.point.cost > current.point.cost + _DEARER * abs(current.point.cost):
        return None
    return trial

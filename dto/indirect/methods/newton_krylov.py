"""Newton's method on the whole optimality system, globalized by the cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dto.calculus.form import Form
from dto.calculus.terms import jets
from dto.discrete.system import Point, Values
from dto.errors import ConvergenceError
from dto.grids.grid import Space
from dto.indirect.degeneracy import flat_constraints, released
from dto.indirect.jacobian import Jacobian, Rules, residual
from dto.indirect.method import InnerMethod, inequalities
from dto.indirect.preconditioners.pointwise import pivots
from dto.indirect.task import Task
from dto.linalg.factorization import Singular
from dto.monitor import Monitor, attempted

_LOCAL = 3e-2  # a relative step below this is taken as it is, as long as the steps shrink
_ROUNDING = 1e-6  # a relative step below this that no longer shrinks is rounding


@dataclass(frozen=True, kw_only=True)
class NewtonKrylov(InnerMethod):
    """Newton's method on states, adjoints and controls at once, with GMRES on exact Jacobian products.

    The fastest method for smooth problems without inequalities. Far from the answer it solves the state equation
    after each step and demands a lower cost, damping the controls by a proximal term until it gets one. So it
    heads for a minimum rather than any root. `tol` bounds the relative size of the next step.
    """

    name: ClassVar[str] = "newton-krylov"
    rough_steps: ClassVar[int] = 2

    def objection(self, form: Form, space: Space) -> str | None:
        bounded = inequalities(form)
        return f"takes no inequalities, but there are some on {', '.join(bounded)}" if bounded else None

    def descend(self, task: Task, point: Point, rules: Rules, monitor: Monitor, tol: float) -> None:
        _Newton(task, rules, monitor, tol).run(point)


class Strayed(ConvergenceError):
    """A coefficient heads for zero, where there is no minimum to converge to."""


def _floored(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(new * old < old**2 / 2, old / 2, new)


def _factors(task: Task) -> dict[str, Any]:
    """The controls that would switch a derivative off at zero, with their lower bounds. A bound may allow zero."""
    leading = [(each, jet) for pde in task.form.pdes for each in pde.leading for jet in jets(each)]
    keys = {jet.key for each, jet in leading if jet.key in task.controls and each.subs(jet, 0) == 0}
    lower = {key: task.bounds.get(key, (-np.inf,))[0] for key in keys}
    return {key: bound for key, bound in lower.items() if np.all((bound > 0) | np.isinf(bound))}


class _Newton:
    def __init__(self, task: Task, rules: Rules, monitor: Monitor, tol: float) -> None:
        self.task, self.rules, self.monitor, self.tol = task, rules, monitor, tol
        self.keys = (*task.states, *task.adjoints, *task.controls, *task.multipliers)
        self.solver = task.solver(self.keys)
        self.restores = True  # whether the state equation can be solved by itself
        self.identifies, self.factors = task.form.identifies, _factors(task)
        # Far from the answer, a coefficient's product with the adjoint makes the Hessian strongly indefinite.
        self.gauss_newton = self.identifies

    def run(self, point: Point) -> None:
        task, rules = self.task, self.rules
        point = point.updated({key: np.where(rule.pinned, rule.value, point[key]) for key, rule in rules.items()})
        point = self.started(point)
        self.monitor.record(point, steps=0, cost=point.cost)
        if rules:
            self.solver.forget()
        damping, previous, feasible = 0.0, np.inf, True
        doubtful = not (rules or task.warm)  # a start that needs no step may be a maximum, as by symmetry
        while damping < 1e12:
            before = self.solver.steps
            step = self.step(point, damping, previous)
            size = np.inf if step is None else task.relative(step, point.moved(step))
            # Near a perfect fit the adjoints vanish, so their relative steps stay large however close the rest is.
            primal = np.inf if step is None else self.primal_size(point, step)
            if doubtful and primal <= self.tol:
                point, doubtful = self.nudged(point), False
                continue
            doubtful, found = False, None
            local = not damping and (primal < _ROUNDING or size < min(_LOCAL, 0.7 * previous))
            if step is not None and local and (primal < _ROUNDING or not feasible or self.convex(point, step)):
                found, feasible = (point.moved(step), 1.0), False
            elif step is not None:
                point, feasible = point if feasible else self.restored(point, primal) or point, True
                found = self.search(point, step, primal, damping)
            if found is None or not np.isfinite(found[0].cost):
                damping, previous = max(8 * damping, 1.0), np.inf
                self.solver.forget()
                continue
            point, length = found
            self.gauss_newton = self.identifies and size > _LOCAL
            whole = length == 1 and not damping
            figures: dict[str, Any] = {
                "residual": size,
                "length": length,
                "damping": damping,
                "krylov": self.solver.steps - before,
            }
            done = whole and self.converged(size, previous)
            self.monitor.record(point, done=done, cost=point.cost, **figures)
            if done:
                return
            if any(np.any(point[key] < lower / 2) for key, lower in self.factors.items()):
                raise Strayed("a coefficient has left its bounds")
            previous = size if whole else np.inf
            if damping and length == 1:
                damping = damping / 4 if damping > 0.05 and size > 1e-3 else 0.0
                self.solver.forget()
        raise ConvergenceError("no step lowers the cost. The grid may be too coarse, or the cost not smooth")

    def started(self, guess: Point) -> Point:
        """The guess with its state equation solved, where that is possible and leaves each constraint a slope."""
        task, rules = self.task, self.rules
        point = attempted(task.forward, guess, 1e-5)
        flat = flat_constraints(task, point, rules) if point else []
        if point is None or (flat and not flat_constraints(task, guess, rules)):  # as the y = 0 of an eigenproblem
            self.restores = False
            return guess
        if flat:  # the cost alone shows the way out, or else chance does
            inner = self.monitor.inner(NewtonKrylov(max_iterations=NewtonKrylov.rough_steps))
            attempted(_Newton(task, released(rules, flat), inner, self.tol).run, point)
            point = self.nudged(point) if flat_constraints(task, inner.iterate, rules) else inner.iterate
        return point

    def primal_size(self, point: Point, step: Values) -> float:
        change = {key: step[key] for key in (*self.task.states, *self.task.controls)}
        return self.task.relative(change, point.moved(change))

    def converged(self, size: float, previous: float) -> bool:
        """Once the steps shrink by some ratio, the next one is at least that much smaller again."""
        if np.isinf(previous):
            return size <= self.tol
        ratio = size / previous
        return size * np.clip(ratio, 1e-3, 1) <= self.tol or (size < _ROUNDING and ratio > 0.7)

    def nudged(self, point: Point) -> Point:
        task, random = self.task, np.random.default_rng(0)
        noise = {key: task.scales.variables[key] * random.uniform(0, 0.01, point[key].shape) for key in task.controls}
        return self.restored(point.moved(noise), 1e-2) or point

    def curved(self, point: Point) -> Point:
        """Where the Hessian is taken. Without the adjoints it has only the cost's own curvature: Gauss–Newton."""
        if not self.gauss_newton:
            return point
        return point.updated({key: np.zeros_like(point[key]) for key in self.task.adjoints})

    def convex(self, point: Point, step: Values) -> bool:
        """Whether the reduced cost curves upward along a step, so that Newton's method heads for its minimum."""
        task = self.task
        if task.multipliers or not self.restores:  # then the step does not stay on the constraints
            return True
        rows = self.curved(point).product(
            {key: step[key] for key in (*task.states, *task.controls)}, (*task.adjoints, *task.controls)
        )
        curvature = task.inner({key: rows[key] for key in task.controls}, step) + self.added(step)
        for state, adjoint in zip(task.states, task.adjoints, strict=True):
            curvature += np.sum((task.weights(state) * step[state])[-len(rows[adjoint]) :] * rows[adjoint])
        return curvature >= 0

    def step(self, point: Point, damping: float, previous: float) -> Values | None:
        task, curved = self.task, self.curved(point)
        jacobian = Jacobian(curved, self.keys, self.rules)
        if damping:
            diagonal = pivots(jacobian.part(task.controls), task.curvature)
            jacobian = Jacobian(curved, self.keys, self.rules, {key: damping * each for key, each in diagonal.items()})
        rows = {key: -each for key, each in residual(point, self.keys, self.rules).items()}
        rtol = float(np.clip(previous, 1e-4, 1e-3)) if not task.is_linear(self.keys) else max(1e-6, 0.1 * self.tol)
        try:
            return self.solver(jacobian, rows, task.sizes(point, self.keys), rtol, 0.1 * self.tol)
        except Singular:
            return None

    def restored(self, point: Point, size: float) -> Point | None:
        """The point with its state equation solved, as accurately as judging a step of this size needs."""
        if not self.restores:
            return point
        try:
            return self.task.forward(point, float(np.clip(1e-3 * size**2, 1e-10, 1e-4)), steps=8)
        except ConvergenceError:
            self.monitor.check_clock()
            return None

    def added(self, values: Mapping[str, np.ndarray]) -> float:
        """∫εu², for the controls that the rules give a cost."""
        shifted = {key: self.rules[key].shift * values[key] for key in self.task.controls if key in self.rules}
        return self.task.inner(shifted, values)

    def merit(self, point: Point, multipliers: Mapping[str, np.ndarray]) -> float:
        """The Lagrangian of the reduced problem, for which Newton's step descends wherever it is convex."""
        constraints = self.task.inner(multipliers, {key: point.residual(key) for key in multipliers})
        return point.cost + constraints + self.added(point.values) / 2

    def contraction(self, point: Point, trial: Point) -> float:
        """By how much the preconditioned residual has shrunk."""
        with np.errstate(all="ignore"):
            old, new = (self.solver.precondition(residual(each, self.keys, self.rules)) for each in (point, trial))
            return self.task.relative(new, trial) / (self.task.relative(old, trial) or np.inf)

    def reach(self, point: Point, step: Values) -> float:
        """The share of a step that at most halves a coefficient k, since the state varies like 1/k."""
        falls = (np.max(-step[key] / np.where(point[key], point[key], np.inf)) for key in self.factors)
        return float(0.5 / max([0.5, *falls]))

    def search(self, point: Point, step: Values, size: float, damping: float) -> tuple[Point, float] | None:
        multipliers = {key: point[key] + step[key] for key in self.task.multipliers}
        merit = self.merit(point, multipliers)
        convex, reach = self.convex(point, step), self.reach(point, step)
        lengths = (reach, 0.5 * reach, 0.2 * reach) if convex else (reach,)
        for length in (0.9, *lengths) if reach < 0.2 else lengths:  # a few nodes need not hold back all the others
            predicted = point.moved(step, length)
            predicted = predicted.updated({key: _floored(predicted[key], point[key]) for key in self.factors})
            # A wild step's state equation can be very hard to solve, and its own prediction already condemns it.
            if self.restores and not self.merit(predicted, multipliers) - merit <= abs(point.cost):
                continue
            if (trial := self.restored(predicted, size * length)) is None:
                continue
            rise = self.merit(trial, multipliers) - merit if self.restores else np.nan
            if rise < 0:
                return trial, length
            # The adjoint of a coarse collocation grid does not minimize that grid's cost exactly. So a step that
            # hardly changes the cost is judged by the residual.
            slight = convex and not rise > 2e-2 * abs(point.cost)
            if slight and self.contraction(point, trial) < 1 - 0.4 * length / (1 + damping):
                return trial, length
        return None

"""Why a solve failed, in the words of the problem, whichever method it was.

A method only knows that it is stuck. So its last iterate is examined on the problem itself: for a term or a slope
that is not finite, for constraints that no control can meet, and for a ray along which the cost falls for ever.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from time import perf_counter

import numpy as np
import sympy
from scipy import optimize

from dto.calculus.form import Form, normal_form
from dto.calculus.optimality import optimality
from dto.calculus.terms import Place, Term, jets
from dto.diagnosis.warnings import kinked, unpriced
from dto.discrete.faults import first_fault, floating, slope_fault
from dto.discrete.scales import typical
from dto.discrete.system import Point, Values
from dto.discrete.values import starting_values
from dto.discrete.violations import excess, violations
from dto.errors import ConvergenceError, Error, Interrupted
from dto.indirect.task import Task
from dto.linalg.maps import Array
from dto.linalg.packing import Packing
from dto.monitor import OutOfTime
from dto.planning.limits import Plan
from dto.results.solution import Solution

_PATIENT = 25  # iterations: a run that was allowed fewer has shown nothing about the problem
_COARSE = 600  # unknowns
_MET = 1e-6  # the relative violation below which a constraint counts as met


@contextmanager
def diagnosing() -> Iterator[None]:
    """Put the cause, where one is found, into the message and the status of a failure."""
    try:
        yield
    except ConvergenceError as error:
        last = error.solution
        if last is None or last.problem is None or last.error_estimate is not None:
            raise
        brief = last.status == "max_iterations" and last.iterations < _PATIENT
        if brief or last.status in ("interrupted", "max_seconds"):
            raise
        try:
            diagnosed = _diagnosed(error, normal_form(last.problem), last)
        except KeyboardInterrupt:
            raise Interrupted(str(error), last) from None
        raise diagnosed from None


def _diagnosed(error: ConvergenceError, form: Form, last: Solution) -> ConvergenceError:
    assert last.space is not None
    plan, deadline = Plan(form, "otd", last.space, last.time), perf_counter() + 30 + 2 * last.seconds
    examinations = {"infeasible": _infeasible, "non-finite": _not_finite, "unbounded": _unbounded}
    for status in sorted(examinations, key=lambda status: status != last.status):
        with suppress(Error), np.errstate(all="ignore"):  # an examination that fails finds nothing
            if cause := examinations[status](_task(plan, deadline), last):
                return ConvergenceError(f"{last.method} did not converge. {cause}", replace(last, status=status))
    hints = [hint for hint in (unpriced(form), kinked(form), floating(form)) if hint and hint not in str(error)]
    return ConvergenceError(" ".join([str(error), *(f"{hint}." for hint in hints)]), last)


def unbounded(plan: Plan) -> str | None:
    """A sentence if the cost is unbounded below, found before the solve.

    A method would creep along the ray for thousands of steps, or accept a maximum that it happens to start on.
    A sum of squares needs no search, and any other cost is tried on a coarse grid first.
    """
    if all(_is_nonnegative(term.expr) for term in plan.form.cost):
        return None
    plan, deadline = replace(plan, route="otd"), perf_counter() + 30
    with suppress(Error), np.errstate(all="ignore"):
        return _unbounded(_task(plan.shrunk(_COARSE) or plan, deadline)) and _unbounded(_task(plan, deadline))
    return None


def _is_nonnegative(expr: sympy.Expr) -> bool:
    """Whether that is evident from its shape, apart from added data. SymPy's own test is slow on large data."""
    if expr.is_number:
        return bool(expr.is_nonnegative)
    if expr.is_Add or expr.is_Mul:
        return all(_is_nonnegative(part) for part in expr.args if expr.is_Mul or jets(part))
    return bool(expr.is_Pow and expr.exp.is_number and float(expr.exp) % 2 == 0) or expr.func in (sympy.exp, sympy.Abs)


def _task(plan: Plan, deadline: float) -> Task:
    def tick() -> None:
        if perf_counter() > deadline:
            raise OutOfTime("the diagnosis ran out of time")

    return Task(plan.layout(), optimality(plan.form), tick=tick)


def _reached(task: Task, last: Solution) -> Point:
    return task.system.at(starting_values(task.system, [task.system.variables[key] for key in task.start.values], last))


def _not_finite(task: Task, last: Solution) -> str | None:
    """At the last iterate, or just beyond it, since a method creeps up to the edge of where a term is defined."""
    point, terms = _reached(task, last), task.form.terms
    if fault := first_fault(point, terms):
        return f"{fault[1]}. Bound the variables to where it is defined."
    if sentence := slope_fault(point, terms, order=2):
        return f"{sentence}."
    if fault := first_fault(point.moved({key: point[key] - task.start[key] for key in point.values}, 1e-2), terms):
        return f"{fault[1]}, just beyond the last iterate. Bound the variables to where it is defined."
    return None


def _infeasible(priced: Task, last: Solution) -> str | None:
    """Minimize the violation alone. With it as the multipliers and no cost, the adjoint gives its gradient."""
    form = priced.form
    if not form.constraints and not any(state in form.bounds for state in form.states):
        return None
    conditions = optimality(replace(form, cost=(Term(Place(None, None), sympy.S.Zero),)))
    task = Task(priced.layout, conditions, tick=priced.tick)
    constraints = {each.multiplier.key: each for each in conditions.constraints}
    sizes = {key: priced.constraint_size(key) for key in constraints}
    shares = {key: task.weights(key) / task.weights(key).sum() for key in (*constraints, *task.controls)}
    units = {key: priced.scales.variables[key] / np.sqrt(shares[key]) for key in task.controls}
    best: list[tuple[float, Point]] = [(np.inf, task.start)]
    packing = Packing({key: unit.shape for key, unit in units.items()}, units)

    def measure(vector: Array) -> tuple[float, Array]:
        """The logarithm of the mean square violation, whose steps stall only at a positive minimum."""
        point = task.forward(best[0][1].updated(packing.unpack(vector)))
        over = {key: excess(point, each) / sizes[key] for key, each in constraints.items()}
        total = sum(float(np.sum(shares[key] * over[key] ** 2)) for key in over)
        best[0] = min(best[0], (total, point), key=lambda entry: entry[0])
        if total < _MET**2:
            raise ConvergenceError("the constraints can be met")
        multipliers = {key: 2 * over[key] / sizes[key] / task.weights(key).sum() / total for key in over}
        gradient = task.gradient(task.backward(point.updated(multipliers)))
        return np.log(total), packing.pack({key: gradient[key] * task.weights(key) * units[key] ** 2 for key in units})

    lower, upper = (packing.pack({key: task.bounds.get(key, (-np.inf, np.inf))[k] for key in units}) for k in (0, 1))
    result = optimize.minimize(
        measure,
        packing.pack(task.start.values),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, upper),
        options={"maxfun": 150, "ftol": 1e-7},
    )
    found = violations(best[0][1]).values()
    relative = {each: each.amount / sizes[each.constraint.multiplier.key] for each in found}
    worst = [str(each) for each in sorted(found, key=lambda each: -relative[each]) if relative[each] > _MET]
    if not worst or not (result.success or last.status == "infeasible" or max(relative.values()) > 1e-2):
        return None
    verdict = "is" if result.success or last.status == "infeasible" else "seems"
    bounded = ", ".join(dict.fromkeys(each.name for each in form.controls if each in form.bounds))
    return (
        f"The problem {verdict} infeasible: with the controls that come closest, {', and '.join(worst[:3])}. "
        f"Relax {'them' if worst[1:] else 'it'}{f', or widen the bounds of {bounded}' if bounded else ''}."
    )


def _unbounded(task: Task, last: Solution | None = None) -> str | None:
    """Follow some rays far out: the run's own, the steepest descent, and each control up and down."""
    origin = task.forward(task.start)
    slope = task.gradient(task.backward(origin))
    rays = [{key: _reached(task, last)[key] - origin[key] for key in slope}] if last else []
    rays += [{key: -each for key, each in slope.items()}]
    rays += [{key: np.full(slope[key].shape, sign)} for key in slope for sign in (1.0, -1.0)]
    for ray in rays:
        if (length := max(typical(each) / task.scales.variables[key] for key, each in ray.items())) > 0:
            with suppress(ConvergenceError):
                if cost := _falls(task, origin, {key: each / length for key, each in ray.items()}):
                    key = max(ray, key=lambda key: typical(ray[key]) / task.scales.variables[key])
                    name = task.system.variables[key].name
                    return (
                        f"The cost is unbounded below: it falls past {cost:.1e} as the control {name} grows. Check the "
                        f"signs in the cost, or bound {name}, or add a cost such as beta*{name}**2."
                    )
    return None


def _falls(task: Task, origin: Point, ray: Values) -> float | None:
    """The cost far along a ray, if the ray is feasible and each thousandfold step gains more than the last."""
    point, gain = origin, 0.0
    for length in (1e3, 1e6, 1e9, 1e12):
        previous = point
        point = task.forward(
            point.updated(task.clipped({key: origin[key] + length * ray[key] for key in ray})), 1e-6, 8
        )
        if not previous.cost - point.cost > gain:
            return None
        gain = previous.cost - point.cost
    sizes = {
        name: length * task.constraint_size(each.constraint.multiplier.key) for name, each in violations(point).items()
    }
    return point.cost if all(each.amount <= _MET * sizes[name] for name, each in violations(point).items()) else None

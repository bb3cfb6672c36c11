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

from dto.calculus.form import Form, normal_form
from dto.calculus.splines import has_flat_arcs
from dto.diagnosis.feasibility import feasibility
from dto.diagnosis.minimum import NoMinimum
from dto.diagnosis.rays import bounded_below, falling_ray
from dto.diagnosis.search import Finding, Search, reached
from dto.diagnosis.warnings import kinked, unpriced
from dto.discrete.faults import first_fault, floating, slope_fault
from dto.errors import ConvergenceError, Error, Interrupted
from dto.indirect.task import Task
from dto.monitor import Status
from dto.planning.limits import Plan
from dto.results.solution import Solution
from dto.routes import INDIRECT, route_of

SURER_ON_ARCS = "On bang-bang and singular arcs, ipopt is the surer method"

_PATIENT = 25  # iterations: a run that was allowed fewer has shown nothing about the problem
_COARSE = 600  # unknowns: a search on so few costs next to nothing beside the solve
_SECONDS = 30  # for all examinations, beyond twice the time of the failed run
_BEYOND = 1e-2  # of the way that a run has come: how far past its end a term must still be defined


@contextmanager
def diagnosing(form: Form | None = None) -> Iterator[None]:
    """Put the cause, where one is found, into the message and the status of a failure.

    `form` is the one that is solved. A Pyomo model has none: it may have been edited, and so differ from its statement.
    Then an examination cannot overrule the method.
    """
    try:
        yield
    except ConvergenceError as error:
        last = error.solution
        if last is None or last.problem is None or last.error_estimate is not None or isinstance(error, NoMinimum):
            raise
        brief = last.status == Status.MAX_ITERATIONS and last.iterations < _PATIENT
        if brief or last.status in (Status.INTERRUPTED, Status.MAX_SECONDS):
            raise
        try:
            diagnosed = _diagnosed(error, form or normal_form(last.problem), last, editable=form is None)
            if route_of(last).has_adjoints and has_flat_arcs(normal_form(last.problem)):
                diagnosed = ConvergenceError(f"{diagnosed} {SURER_ON_ARCS}.", diagnosed.solution)
        except KeyboardInterrupt:
            raise Interrupted(str(error), last) from None
        raise diagnosed from None


def _diagnosed(error: ConvergenceError, form: Form, last: Solution, editable: bool) -> ConvergenceError:
    assert last.space is not None
    search = Search(Plan(form, INDIRECT, last.space, last.time), perf_counter() + _SECONDS + 2 * last.seconds)
    examinations = {Status.INFEASIBLE: feasibility, Status.NON_FINITE: _not_finite, Status.UNBOUNDED: falling_ray}
    for suspicion in sorted(examinations, key=lambda status: status != last.status):
        with suppress(Error), np.errstate(all="ignore"):  # an examination that fails finds nothing
            found = examinations[suspicion](search, last)
            if found and (found.status == suspicion or not editable):
                message = f"{last.method} did not converge. {found.sentence}"
                return ConvergenceError(message, replace(last, status=found.status))
    sentences = [str(error)]
    if last.status in (Status.INFEASIBLE, Status.UNBOUNDED) and not editable:
        sentences.append("A search of the problem itself did not confirm that, so other guess= values may help.")
        last = replace(last, status=Status.FAILED)
    sentences += [
        f"{hint}." for hint in (unpriced(form), kinked(form), floating(form)) if hint and hint not in str(error)
    ]
    return ConvergenceError(" ".join(sentences), last)


def unbounded(plan: Plan) -> str | None:
    """A sentence if the cost is unbounded below, found before the solve.

    A method would creep along the ray for thousands of steps, or accept a maximum that it happens to start on.
    A sum of squares needs no search, and any other cost is tried on a coarse grid first. On a large mesh, which has
    none, non-linear equations would take longer to follow than to optimize. Then only a failure leads to the search.
    """
    if bounded_below(plan.form):
        return None
    plan, deadline = replace(plan, route=INDIRECT), perf_counter() + _SECONDS
    with suppress(Error), np.errstate(all="ignore"):
        coarse = plan.shrunk(_COARSE)
        if coarse is None and not (task := Task(plan.layout())).is_linear(task.states):
            return None
        found = falling_ray(Search(coarse or plan, deadline)) and falling_ray(Search(plan, deadline))
        return found.sentence if found else None
    return None


def _not_finite(search: Search, last: Solution) -> Finding | None:
    """At the last iterate, or just beyond it, since a method creeps up to the edge of where a term is defined."""
    task = search.task()
    point, terms = reached(task, last), task.form.terms
    cure = "Bound the variables to where it is defined."
    if fault := first_fault(point, terms):
        return Finding(Status.NON_FINITE, f"{fault[1]}. {cure}")
    if sentence := slope_fault(point, terms, order=2):
        return Finding(Status.NON_FINITE, f"{sentence}.")
    if fault := first_fault(point.moved({key: point[key] - task.start[key] for key in point.values}, _BEYOND), terms):
        return Finding(Status.NON_FINITE, f"{fault[1]}, just beyond the last iterate. {cure}")
    return None

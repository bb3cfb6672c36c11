"""Simulate, find where the grid is too coarse, refine there, and confirm the result by its change.

Each element's own error says where to refine. It cannot say what errors add up to, as in the speed of a front or the
moment of ignition. So the last pass is finer everywhere, in space and in time, and its distance from the one before
is the estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from dto.accuracy.aims import ALARM, DEFAULT_RTOL
from dto.accuracy.simulation.norm import Worst
from dto.accuracy.simulation.outset import Outset, outset_of
from dto.accuracy.simulation.roughness import Roughness, roughness
from dto.accuracy.simulation.smooth import error_in_time
from dto.accuracy.simulation.spaces import finer, finer_everywhere, monotone
from dto.discrete.layout import Layout
from dto.errors import ConvergenceError, Interrupted, warn
from dto.grids.grid import Space
from dto.grids.spelling import brief
from dto.grids.time.schemes import TimeScheme
from dto.indirect.forward import Forward
from dto.indirect.task import Task
from dto.monitor import Status
from dto.planning.starting import Free
from dto.results.solution import Solution

_GOAL = 0.4  # of rtol: what an element's own error is brought down to
_PLAINLY = 0.8  # of rtol: a spectral solution whose series lack less needs no second one to confirm it
_NEGLIGIBLE = 1e-5  # of rtol: a confirmed space with smaller errors is not what a change comes from
_GAIN, _MOST_GAIN = 4.0, 30.0  # by which a pass that is to confirm the last must lower every error
_LESSER_GAINS = 10.0, 3.0  # that are tried where the budget allows no more
_NEAR = 15.0  # times rtol: from such an error, the next pass is meant to be the last
_FINEST = 1e-11  # the tolerance of steps that rounding still allows
_MOST_PASSES, _MOST_FAILURES, _PATIENCE = 25, 4, 4
_WORK = 4e8  # entries of residuals, which take about half a minute; four times that if rtol is given
_GOOD_ENOUGH = 4e-3, 0.25  # an estimate for which no more is spent unasked than this share of that work


@dataclass(frozen=True)
class _Grid:
    space: Space
    time: TimeScheme | None  # None for adaptive steps, or a steady problem
    tol: float  # of adaptive steps
    confirms: bool = False  # whether it is finer everywhere than the one before


class _Spent(Exception):
    """Refining ends short of the tolerance. The arguments are a status, and the reason with its cure."""


def refined_simulation(
    forward: Forward,
    task: Task,
    free: Free,
    rtol: float | None,
    max_unknowns: float | None,
    guess: Solution | None = None,
) -> Solution:
    """The states within `rtol` of their ranges, or as near to `DEFAULT_RTOL` as the budget allows.

    `task` is on the starting grid, of which the `free` directions may change.

    Raises
    ------
    ConvergenceError
        If no grid gets through, or a given `rtol` is not reached.
    """
    started = perf_counter()
    loop = _Loop(forward, outset_of(forward, task, free, guess, max_unknowns), rtol, max_unknowns, started)
    return loop.result() if loop.is_smooth(task) else loop.run()


class _Loop:
    def __init__(
        self, forward: Forward, outset: Outset, rtol: float | None, max_unknowns: float | None, started: float
    ) -> None:
        self.forward, self.outset, self.norm, self.max_unknowns = forward, outset, outset.norm, max_unknowns
        self.demanded, self.rtol = rtol is not None, rtol or DEFAULT_RTOL
        self.budget = math.inf if max_unknowns else _WORK * (4 if self.demanded else 1)
        self.started = started
        self.rows: list[dict[str, Any]] = []
        self.best: Solution | None = None
        self.rough, self.worst = Roughness([], [], Worst(0.0)), Worst(math.inf)
        self.change = math.nan  # between the last two passes

    def is_smooth(self, task: Task) -> bool:
        """Whether the starting grid is one polynomial, and that is plainly enough. If not, it may be the first pass."""
        layout, outset = task.layout, self.outset
        pieces = len(layout.time_grid.nodes.edges) - 1 if layout.time_grid else 0
        if not layout.spectral or (pieces and not outset.free.time) or pieces > len(layout.form.breaks) + 1:
            return False
        try:
            solution = self.forward.solved(task, patient=False)
        except Interrupted:
            raise
        except ConvergenceError:
            return False
        rough = roughness(solution, self.norm) if outset.free.space else self.rough
        error = max(error_in_time(layout.form, solution, self.norm), rough.worst.error)
        if error <= max(_NEAR * self.rtol, rough.worst.error):  # else its error in time would mislead
            self.best, self.rough, self.worst = solution, rough, replace(rough.worst, error=error)
            self.record(solution)
        return error <= _PLAINLY * self.rtol

    def run(self) -> Solution:
        outset = self.outset
        grid = _Grid(outset.plan.space, None if outset.pace else outset.plan.time, min(self.rtol, DEFAULT_RTOL))
        try:
            if self.best is not None:
                grid = self.affordable(grid, self.forward.work)
            for _ in range(_MOST_PASSES):
                before = self.forward.work
                grid, solution = self.get_through(grid)
                self.judge(grid, solution)
                if grid.confirms and self.worst.error <= self.rtol:
                    return self.result()
                if self.is_stuck:
                    raise _Spent(Status.FAILED, "refining no longer lowers it. The state may be singular there")
                grid = self.affordable(grid, self.forward.work - before)
            raise _Spent(
                Status.MAX_ITERATIONS, f"{_MOST_PASSES} grids did not bring it lower. It may be singular there"
            )
        except _Spent as spent:
            return self.fall_short(*spent.args)
        except KeyboardInterrupt:
            raise Interrupted("simulate was interrupted.", self.best and self.result(Status.INTERRUPTED)) from None

    @property
    def is_stuck(self) -> bool:
        """Whether one rough spot has outlasted several grids that agree everywhere else."""
        last = self.rows[-_PATIENCE:]
        agreed = len(last) == _PATIENCE and all(row["change"] <= self.rtol for row in last)
        return agreed and last[-1]["space_error"] > last[0]["space_error"] / 2

    def solve(self, grid: _Grid) -> Solution:
        forward, outset = self.forward, self.outset
        if outset.pace is None:
            return forward.solved(
                forward.task(Layout(forward.closed, grid.space, grid.time, "otd"), self.best or outset.guess)
            )
        pace = replace(outset.pace, tol=grid.tol, budget=self.budget - forward.work)
        if self.best is not None:
            ranges = [self.norm.range(self.best.states[state.name]) for state in forward.form.states]
            pace = replace(pace, ranges=np.array(ranges))
        return forward.marched(grid.space, pace)

    def get_through(self, grid: _Grid) -> tuple[_Grid, Solution]:
        """A solve that fails may only lack resolution: refine where it was rough, and then take plain differences."""
        failures = 0
        while True:
            try:
                return grid, self.solve(grid)
            except Interrupted:
                raise
            except ConvergenceError as error:
                failures, status = failures + 1, error.solution.status if error.solution else Status.FAILED
                remedy = self.remedy(grid, error.solution, failures) if status == Status.FAILED else None
                if remedy is None and self.best is None:
                    raise
                if remedy is None:
                    spent = f"the next grid would take too many steps. {self.cure(grid)}"
                    failed = f"on the next grid, {str(error).rstrip('.')}"
                    raise _Spent(status, spent if status == Status.MAX_UNKNOWNS else failed) from None
                grid = remedy

    def remedy(self, grid: _Grid, failed: Solution | None, failures: int) -> _Grid | None:
        if failed is None or failures > _MOST_FAILURES:
            return None
        rough = roughness(failed, self.norm)
        if not (self.outset.free.space and rough.worst.error > DEFAULT_RTOL):  # the space is not to blame
            return replace(grid, tol=grid.tol / 30) if self.outset.pace and failures <= 2 else None
        space = finer(grid.space, self.forward.closed, rough, max(DEFAULT_RTOL, min(rough.worst.error, 1) / 100))
        space = monotone(space, self.forward.form) if failures > 1 else space
        return replace(grid, space=space) if self.outset.fits(space, grid.time, self.max_unknowns) else None

    def judge(self, grid: _Grid, solution: Solution) -> None:
        """Take a solution as the best, and estimate its error."""
        before = self.rough.worst.error
        self.rough = roughness(solution, self.norm) if self.outset.free.space else self.rough
        self.worst = self.rough.worst
        if self.best is not None:
            distance = self.norm.distance(self.best, solution)
            # If refining has left the share r of the error, that is r/(1 − r) of the change.
            seen = self.worst.error / before if before > _GOAL * self.rtol / _GAIN**2 else 0.0
            left = np.clip(seen, 1 / _GAIN if grid.confirms else 0.1, 0.55)
            self.change, distance = distance.error, replace(distance, error=float(distance.error * left / (1 - left)))
            self.worst = max(self.worst, distance, key=lambda each: each.error)
        self.best = solution
        self.record(solution)

    def record(self, solution: Solution) -> None:
        figures = {name: getattr(solution, name) for name in ("unknowns", "cost", "seconds")}
        errors = {"space_error": self.rough.worst.error, "change": self.change, "error_estimate": self.worst.error}
        self.rows.append({"space": brief(solution.space), "time": brief(solution.time) or None, **figures, **errors})

    def following(self, grid: _Grid) -> _Grid:
        domain, local = self.forward.form.domain, self.rough.worst.error
        if local > _NEAR * self.rtol:
            space = finer(grid.space, self.forward.closed, self.rough, max(self.rtol, local / 1e4))
            return replace(grid, space=space, confirms=False)
        # Where small errors have added up to a large one, they must shrink by as much as it must.
        gain = float(np.clip(self.worst.error / self.rtol / 2, _GAIN, _MOST_GAIN)) if grid.confirms else _GAIN
        if grid.tol / gain < _FINEST:
            raise _Spent(Status.FAILED, "rounding allows no better. Ask for a larger rtol")
        space, time = grid.space, grid.time
        if self.outset.free.space and not (grid.confirms and local < _NEGLIGIBLE * self.rtol):
            space = finer_everywhere(space, self.forward.closed, self.rough, min(_GOAL * self.rtol, local / gain))
        if time is not None and self.outset.free.time:
            time = time.refined(1.5)
        settled = grid.confirms and self.change <= self.rtol  # the steps are confirmed, and only a rough spot is left
        return _Grid(space, time, grid.tol / (1 if settled else gain if domain.dimension < 2 else _GAIN), confirms=True)

    def affordable(self, last: _Grid, work: float) -> _Grid:
        """The next grid, given the work of the last. Where the budget is short, it only mends the worst places."""
        assert self.best is not None
        form, grid = self.forward.closed, self.following(last)
        if (excess := self.excess(last, grid, work)) is None:
            return grid
        for gain in _LESSER_GAINS if self.rough.worst.error > self.rtol else ():
            lesser = replace(
                last, space=finer(last.space, form, self.rough, self.rough.worst.error / gain), confirms=False
            )
            if self.excess(last, lesser, work) is None:
                return lesser
        raise _Spent(Status.MAX_UNKNOWNS, f"{excess}. {self.cure(grid)}")

    def cure(self, grid: _Grid) -> str:
        assert self.best is not None and self.best.space is not None
        growth = grid.space.size(domain := self.forward.form.domain) / self.best.space.size(domain)
        unknowns = max(_GAIN * growth * self.best.unknowns, 2 * (self.max_unknowns or 0))
        return f"To go on, pass max_unknowns={10 ** math.ceil(math.log10(unknowns)):_}"

    def excess(self, last: _Grid, grid: _Grid, work: float) -> str | None:
        assert self.best is not None
        domain = self.forward.form.domain
        growth = grid.space.size(domain) / last.space.size(domain)
        content = not self.demanded and len(self.rows) > 1 and self.worst.error < _GOOD_ENOUGH[0]
        if not self.outset.fits(grid.space, grid.time or self.best.time, self.max_unknowns):
            return f"the next grid, {brief(grid.space)}, is too large"
        if self.forward.work + work * growth**1.5 > self.budget * (_GOOD_ENOUGH[1] if content else 1):
            return "the next grid would take too long"
        return None

    def result(self, status: str | None = None) -> Solution:
        assert self.best is not None
        figures = {
            "grids": pd.DataFrame(self.rows).dropna(axis="columns", how="all"),
            "error_estimate": self.worst.error,
        }
        return replace(self.best, status=status or self.best.status, seconds=perf_counter() - self.started, **figures)

    def fall_short(self, status: str, reason: str) -> Solution:
        assert self.best is not None
        grids = brief(self.best.space, self.best.time)
        found = f"On {grids}, the estimated error of {self.worst} is {self.worst.error:.1e} of its range, and {reason}."
        if self.demanded and (self.worst.error > self.rtol or len(self.rows) == 1):
            raise ConvergenceError(f"rtol={self.rtol:g} was not reached. {found}", self.result(status))
        if self.worst.error > ALARM:
            warn(f"The simulation is not resolved. {found}")
        return self.result()

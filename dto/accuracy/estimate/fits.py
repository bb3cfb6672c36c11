"""What a fit asks of a grid: estimates within a tenth of their standard errors, and those errors to 1e-3."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dto.accuracy.estimate.probe import Probe
from dto.calculus.form import Form
from dto.errors import ConvergenceError, UnsupportedError
from dto.fitting.analysis import solved_point
from dto.fitting.covariance import Covariance, is_constant, misfit_terms
from dto.monitor import OutOfTime
from dto.results.fit import Parameters
from dto.results.solution import Solution

_SHARE = 0.1  # of a standard error: the grid then adds half a percent to an estimate's whole error
_ERROR_RTOL = 1e-3
_FINEST = 1e-6  # of an estimate: the methods' own stopping tests vouch for no less
_MOST_VALUES = 200  # of all controls; each takes a linear solve on each grid
_ALARM = 10  # times the aim: an estimate is then off by its standard error, or that error by 1 %


@dataclass(frozen=True, eq=False)
class FitAccuracy:
    """`excess` is, for each estimate and each standard error, its grid's error over what is allowed."""

    parameters: Parameters | None = None
    excess: dict[str, float] = field(default_factory=dict)
    undetermined: frozenset[str] = frozenset()  # the controls that no grid can settle

    @staticmethod
    def of(form: Form, solution: Solution, probes: Sequence[Probe], safety: float, perfect: bool) -> FitAccuracy:
        """After a `perfect` fit the residuals are the grid's own error, and so no measure of noise."""
        constants = list(filter(is_constant, form.controls))
        values = sum(probe.point[each.key].size for probe in probes[:1] for each in form.controls)
        if not constants or not misfit_terms(form) or values > _MOST_VALUES:
            return FitAccuracy()
        try:
            own = Covariance(*solved_point(form, solution)).parameters()
            moved = [(each.task, each.point.moved(each.step)) for each in probes]
            finer = [Covariance(task, point.updated(task.clipped(point.values))).parameters() for task, point in moved]
        except OutOfTime:
            raise
        except (ConvergenceError, UnsupportedError):  # `estimates` says why there are no errors
            return FitAccuracy()
        excess, finite = {}, np.isfinite(own.errors)
        for k in np.flatnonzero(finite & (own.errors > 0)) if not (perfect and own.sigma is not None) else ():
            allowed = max(_SHARE * own.errors[k], _FINEST * abs(own.values[k]))
            changes = np.array([(each.values[k] - own.values[k], each.errors[k] - own.errors[k]) for each in finer])
            value, error = safety * np.abs(np.nan_to_num(changes, posinf=0)).reshape(-1, 2).sum(axis=0)
            excess[f"the estimate of {own.names[k]}"] = value / allowed
            excess[f"the standard error of {own.names[k]}"] = error / own.errors[k] / _ERROR_RTOL
        return FitAccuracy(own, excess, frozenset(each.name for k, each in enumerate(constants) if not finite[k]))

    def doubts(self) -> list[str]:
        return [
            f"{what} may be off by "
            + (
                f"{100 * _ERROR_RTOL * each:.2g} %"
                if "standard error" in what
                else f"{_SHARE * each:.2g} standard errors"
            )
            for what, each in self.excess.items()
            if each > _ALARM
        ]

"""The barrier method by predictor and corrector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from dto.errors import UnsupportedError
from dto.monitor import Monitor, require_positive
from dto.nlp.method import NlpMethod

if TYPE_CHECKING:
    from dto.nlp.program import Program


@dataclass(frozen=True, kw_only=True)
class Barrier(NlpMethod):
    """Follow the minimisers of f − μ Σ ln(slack) on g = 0 as μ falls to zero.

    A step along the path's tangent predicts, and Newton's method corrects. The better the corrector contracts, the
    longer the next step in μ. Iterations count the steps of both, and the history shows the path in its columns `mu`
    and `phase`. It takes bounds and equality constraints, and shares no code with IPOPT but the derivatives.
    """

    name: ClassVar[str] = "barrier"

    max_iterations: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "tol")

    def check(self, program: Program) -> None:
        if program.has_inequalities:
            raise UnsupportedError(
                "barrier takes bounds and equality constraints, and this has other inequalities. Use ipopt."
            )

    def minimize(self, program: Program, monitor: Monitor) -> None:
        from dto.nlp.barrier.central_path import CentralPath

        path = CentralPath(program)
        last = self.tol / 10
        mu, reduction = (max(0.1, last) if path.slacks.size else last), 0.2

        def off_centre() -> bool:  # the path's error does not show this once μ is below the tolerance
            return bool((path.slacks * path.z).max(initial=0.0) > 11 * mu)

        def record(phase: str, steps: int = 1) -> bool:
            nonlocal last
            last = min(last, program.final_mu(path.point().x, self.tol)) if mu <= last else last
            done = mu <= 2 * last and path.error(0.0) <= self.tol and not off_centre()
            monitor.record(path.point(), steps=steps, done=done, **path.figures(), mu=mu, phase=phase)  # type: ignore[arg-type]
            return done

        if record("start", 0):
            return
        while True:
            errors = [path.error(mu)]
            while mu <= last or errors[-1] > max(10 * mu, self.tol) or off_centre():
                path.correct(mu)
                errors.append(path.error(mu))
                if record("corrector"):
                    return
            contraction = errors[1] / errors[0] if len(errors) > 1 else 0.0
            if contraction < 0.25 and len(errors) <= 3:
                reduction = max(reduction**1.5, 0.01)
            elif contraction > 0.5 and len(errors) > 4:
                reduction = min(reduction**0.7, 0.5)
            previous, mu = mu, max(reduction * mu, last)
            path.predict(mu - previous)
            if record("predictor"):
                return

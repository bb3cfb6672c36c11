"""Artioli's ParaFlow: parareal cut down to what an optimizer needs."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from dto.nlp.flows.flow_method import Rounds
from dto.nlp.flows.rules import Propagator
from dto.nlp.flows.slices import SlicedMethod

if TYPE_CHECKING:
    from dto.nlp.flows.flow import Flow, Position


@dataclass(frozen=True)
class ParaFlow(SlicedMethod):
    """Parareal with one correction per window, which extrapolates, as the fine runs reach further than the coarse.

    Choose it for a stiff flow and several cores: it needs about a third of `GradientFlow`'s steps in series.

    Parameters
    ----------
    coarse, fine, slices
        The two rules, and the number of slices.
    coarse_steps, fine_steps : int
        Per slice.
    executor : str or Executor, optional
        Where the fine runs are made.
    metric, tol
        As for `GradientFlow`.
    """

    name: ClassVar[str] = "paraflow"

    coarse_steps: int = 1
    fine_steps: int = 20
    metric: str = "l2"
    executor: Executor | str | None = None

    def rounds(self, flow: Flow, position: Position) -> Rounds:
        coarse, fine = Propagator(self.coarse, self.coarse_steps), Propagator(self.fine, self.fine_steps)
        with self.open_window(flow, self.executor) as window:
            while True:
                window.predict(position, coarse)
                refined = window.refine(window.joints[:-1], fine)
                if end := next(filter(flow.at_rest, refined), None):
                    yield end, window.take_steps(), True
                window.correct(refined, coarse)
                position = yield window.joints[-1], window.take_steps(), False

"""Artioli's ParaFlow: parareal cut down to what an optimizer needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from dto.executors import check_executor
from dto.monitor import require_positive
from dto.nlp.flows.flow_method import Rounds
from dto.nlp.flows.rules import Propagator
from dto.nlp.flows.slices import SlicedMethod

if TYPE_CHECKING:
    from dto.nlp.flows.flow import Flow, Position


@dataclass(frozen=True)
class ParaFlow(SlicedMethod):
    """Parareal with `coarse_steps` and `fine_steps` steps per slice, and one correction per window.

    The fine runs reach further than the coarse ones, so the correction extrapolates. On a stiff flow it needs about
    a third of the steps in series.
    """

    name: ClassVar[str] = "paraflow"

    coarse_steps: int = 1
    fine_steps: int = 20
    metric: str = "l2"
    executor: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "coarse_steps", "fine_steps", whole=True)
        check_executor(self.executor)

    def rounds(self, flow: Flow, position: Position) -> Rounds:
        coarse, fine = Propagator(self.coarse, self.coarse_steps), Propagator(self.fine, self.fine_steps)
        with self.open_window(flow, self.executor) as window:
            while True:
                window.predict(position, coarse)
                refined = window.refine(window.joints[:-1], fine)
                if flow.at_rest(refined[-1]):
                    yield refined[-1], window.take_steps(), True
                window.correct(refined, coarse)
                position = yield window.joints[-1], window.take_steps(), False

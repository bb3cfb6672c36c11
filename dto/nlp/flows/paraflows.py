"""Artioli's ParaFlowS: ParaFlow in series."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import TYPE_CHECKING, ClassVar

from dto.nlp.flows.flow_method import Rounds
from dto.nlp.flows.rules import Propagator
from dto.nlp.flows.slices import SlicedMethod

if TYPE_CHECKING:
    from dto.nlp.flows.flow import Flow, Position


@dataclass(frozen=True)
class ParaFlowS(SlicedMethod):
    """`ParaFlow` with its parameters, in series: one fine run, from the joint of least cost, corrects all the joints.

    Choose it for a stiff flow, where the corrections pile up like momentum and make it the fastest of the family. With
    automatic steps the joint nearest to rest is taken, since a low cost can come from violating the constraints.
    """

    name: ClassVar[str] = "paraflows"

    slices: int = 8
    coarse_steps: int = 1
    fine_steps: int = 15
    metric: str = "l2"

    def rounds(self, flow: Flow, position: Position) -> Rounds:
        coarse, fine = Propagator(self.coarse, self.coarse_steps), Propagator(self.fine, self.fine_steps)
        with self.open_window(flow, "serial") as window:
            window.predict(position, coarse)
            merit = window.speed if self.automatic else attrgetter("objective")
            while True:
                position = yield min(window.joints[1:], key=merit), window.take_steps(), False
                end = window.refine_one(position, fine)
                if flow.at_rest(end):
                    yield end, window.take_steps(), True
                window.correct([end] * self.slices, coarse)

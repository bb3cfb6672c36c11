"""Lions, Maday and Turinici's parareal iteration, applied to the gradient flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from dto.executors import check_executor
from dto.monitor import require_positive
from dto.nlp.flows.flow_method import Rounds
from dto.nlp.flows.rules import Propagator, Rule
from dto.nlp.flows.slices import SlicedMethod

if TYPE_CHECKING:
    from dto.nlp.flows.flow import Flow, Position

_SETTLED = 1e-3


@dataclass(frozen=True)
class Parareal(SlicedMethod):
    """Integrate the flow accurately over one `window` of flow time after another, its slices in parallel.

    Each window is corrected until no joint moves by 1e-3: of the unknowns' size, or absolutely where `tol` is given
    by variable. Only the flow's end matters to an optimizer, so this is the slowest of the family. By default a slice
    is two coarse steps long, and the fine step is a quarter of the coarse one.
    """

    name: ClassVar[str] = "parareal"

    window: float | None = None
    metric: str = "l2"
    executor: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "window")
        check_executor(self.executor)

    def rounds(self, flow: Flow, position: Position) -> Rounds:
        with self.open_window(flow, self.executor) as window:
            while True:
                coarse, fine = self._propagator(flow, self.coarse, 1.0), self._propagator(flow, self.fine, 0.25)
                window.predict(position, coarse)
                for _ in range(self.slices):  # after N corrections the joints are the fine solution
                    old = list(window.joints)
                    window.correct(window.refine(old[:-1], fine), coarse)
                    position = window.joints[-1]
                    unit = flow.program.scale if isinstance(self.tol, Mapping) else abs(position.x).max()
                    moves = (abs(a.x - b.x) for a, b in zip(old, window.joints, strict=True))
                    if flow.at_rest(position) or all((move <= _SETTLED * unit).all() for move in moves):
                        break
                position = yield position, window.take_steps(), flow.at_rest(position)

    def _propagator(self, flow: Flow, rule: Rule, share: float) -> Propagator:
        length = self.window / self.slices if self.window else 2 * (self.coarse.step or flow.stable_step)
        if rule.step is not None:
            return Propagator(rule, length / rule.step)
        return Propagator(rule, length / (share * flow.stable_step), share)

"""Rules for a step along the gradient flow, and the propagator that repeats one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dto.errors import ConvergenceError
from dto.monitor import require_positive

if TYPE_CHECKING:
    from dto.nlp.flows.flow import Flow, Position

_MOMENTUM, _SQUARES, _EPSILON = 0.95, 0.999, 1e-8


@dataclass(frozen=True)
class Rule:
    """A way to step. Without `step` it takes a stable one, and shortens it where the flow turns sharply."""

    step: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "step")

    def direction(self, flow: Flow, position: Position, memory: Any) -> tuple[Any, Any]:
        """Where to go per unit of flow time, and the rule's memory after this step (None before the first)."""
        raise NotImplementedError

    def advance(self, flow: Flow, position: Position, memory: Any, share: float = 1.0) -> tuple[Position, Any]:
        """Make `share` of one step."""
        direction, memory = self.direction(flow, position, memory)
        if self.step is not None:
            try:
                return flow.at(position.x + share * self.step * direction, position), memory
            except ConvergenceError:
                raise ConvergenceError(
                    f"the flow diverges with {self}. Take a smaller step, or leave it out to have one chosen"
                ) from None
        step, reason = share * flow.stable_step, "the flow is not smooth"
        for _ in range(40):
            try:
                trial = flow.at(position.x + step * direction, position)
                if flow.is_safe(position, trial):
                    return trial, memory
            except ConvergenceError as error:
                reason = "the model is not finite beyond this point" if hasattr(error, "row") else str(error)
            if memory is None:
                step /= 2
            else:  # the momentum has overshot: drop it
                direction, memory = position.velocity, None
        raise ConvergenceError(f"it diverges however short the step: {reason}")


@dataclass(frozen=True)
class Euler(Rule):
    """x ← x + step·φ. Restoring the constraints needs a step below 2."""

    def direction(self, flow: Flow, position: Position, memory: Any) -> tuple[Any, Any]:
        return position.velocity, None


@dataclass(frozen=True)
class Adam(Rule):
    """Kingma and Ba's rule in Artioli's form: m̂/(√v̂ + ε), projected onto the constraints by a second solve.

    m̂ and v̂ are the sums of φ and φ² with forgetting factors 0.95 and 0.999. It pays in the Euclidean metric, where
    the flow is stiff. A given `step` is a length in x. Without one, step and ε are both the first speed, so that
    the gain on φ never exceeds Euler's.
    """

    def direction(self, flow: Flow, position: Position, memory: Any) -> tuple[Any, Any]:
        velocity = position.velocity
        mean, squares, length = memory or (0.0, 0.0, float(abs(velocity).max()) or 1.0)
        mean, squares = _MOMENTUM * mean + velocity, _SQUARES * squares + velocity**2
        gain = length / (squares**0.5 + length) if self.step is None else 1 / (squares**0.5 + _EPSILON)
        return flow.project(position.x, gain * mean), (mean, squares, length)


@dataclass(frozen=True)
class Propagator:
    """`steps` steps of a rule, each `share` of its length. A fractional count shortens the last step.

    With `stops`, a step that starts at rest is the last.
    """

    rule: Rule
    steps: float
    share: float = 1.0
    stops: bool = False

    def __call__(self, flow: Flow, position: Position, memory: Any) -> tuple[Position, Any, int]:
        """The end, the rule's memory and the steps made."""
        count = math.ceil(self.steps - 1e-9)
        for made in range(count):
            last = self.stops and flow.at_rest(position)
            position, memory = self.rule.advance(flow, position, memory, self.share * min(1, self.steps - made))
            if last:
                return position, memory, made + 1
        return position, memory, count

"""What the optimizers of the direct route have in common."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from dto.monitor import Method, Monitor
from dto.routes import DIRECT

if TYPE_CHECKING:
    from dto.nlp.program import Program


@dataclass(frozen=True, kw_only=True)
class NlpMethod(Method):
    """A method that works on the compiled Pyomo model."""

    route: ClassVar[str] = DIRECT.name

    @property
    def accuracy(self) -> float:
        """The error that the user accepts in the optimality conditions. A tolerance by variable sets none."""
        return math.inf if isinstance(self.tol, Mapping) else self.tol

    def check(self, program: Program) -> None:
        """Raise `UnsupportedError` if this method cannot take `program`."""

    def minimize(self, program: Program, monitor: Monitor) -> None:
        """Record each iterate, a `Point`, with `monitor`; raise `ConvergenceError` on failure."""
        raise NotImplementedError

"""IPOPT, in this process."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from dto.errors import ProblemError
from dto.monitor import Monitor, require_positive
from dto.nlp.method import NlpMethod

if TYPE_CHECKING:
    from dto.nlp.program import Program


@dataclass(frozen=True)
class Ipopt(NlpMethod):
    """Wächter and Biegler's interior-point method, with exact second derivatives.

    Choose it first on the direct route: it takes every problem, and is the surest from a poor start.

    Parameters
    ----------
    options : dict, optional
        IPOPT's own, such as `{"mu_strategy": "adaptive", "print_level": 5}`. They override everything else.
    tol : float
        Bounds the residual of the scaled optimality conditions.
    max_iterations, max_seconds
        Beyond these a solve raises `ConvergenceError`. An unknown option raises `ProblemError`.
    """

    name: ClassVar[str] = "ipopt"

    options: Mapping[str, str | float] = field(default_factory=dict, hash=False)
    max_iterations: int = field(default=3000, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "tol")
        if not isinstance(self.options, Mapping):
            raise ProblemError(f"Ipopt: options must map IPOPT's option names to values, not {self.options!r}.")
        object.__setattr__(self, "options", dict(self.options))

    @property
    def accuracy(self) -> float:
        loosening = ("tol", "acceptable_tol", "mu_target", "bound_relax_factor")
        return max(self.tol, *(float(self.options.get(name, 0)) for name in loosening))

    def minimize(self, program: Program, monitor: Monitor) -> None:
        from dto.nlp.ipopt.runs import run_ipopt

        run_ipopt(program, self, monitor)

"""What a preconditioner of the optimality system is, as the Krylov driver sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from dto.discrete.system import Values
from dto.indirect.jacobian import Jacobian
from dto.linalg.inverses import Inverse

Built = TypeVar("Built", bound=Inverse)

LAST_RESORT = 600
"""The GMRES steps of a preconditioner that no other follows."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What is known beside a Jacobian, by the keys of its unknowns."""

    sizes: Mapping[str, float]
    curvature: Mapping[str, float]
    """A typical second derivative of the cost, for each control and constraint."""
    operators: Mapping[str, float]
    """The size and the sign of each state's own operator."""
    tick: Callable[[], None]
    """To be called often. It raises when time is up."""


@dataclass(frozen=True, eq=False)
class KrylovSystem:
    """product(x) = first, in which the inverse has been applied already. So both sides have the `sizes` of x."""

    product: Callable[[Values], Values]
    first: Values
    sizes: Mapping[str, float]
    completed: Callable[[Values], Values] = dict
    """From x to all unknowns, if some have been eliminated."""
    strictness: float = 1.0
    """A factor on the absolute tolerance, where `sizes` exceed those that were asked for."""
    patience: int | None = None
    """Replaces that of the preconditioner."""
    restart: int | None = None
    is_checked: bool = True
    """Whether a last product confirms the solution."""


def from_the_left(inverse: Inverse, jacobian: Jacobian, rows: Values, sizes: Mapping[str, float]) -> KrylovSystem:
    return KrylovSystem(lambda change: inverse(jacobian(change)), inverse(rows), sizes)


@dataclass(frozen=True)
class Preconditioner(Generic[Built]):
    name: str
    build: Callable[[Jacobian, Setting], Built]
    """It returns an approximate inverse, or raises `Singular`."""
    patience: int
    """The GMRES steps after which the next preconditioner is tried."""
    is_hasty: bool = False
    """Whether that happens as soon as the pace shows that they will not suffice."""
    is_kept: bool = True
    """Whether the inverse is tried on later Jacobians too."""
    system: Callable[[Built, Jacobian, Values, Mapping[str, float]], KrylovSystem] = from_the_left
    reason: str = ""
    """Why it was chosen."""

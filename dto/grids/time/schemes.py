"""Time schemes. Each cuts the horizon into elements, and evaluates the equations at a few stages in each."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from dto.grids.polynomials import differentiation, lagrange, mass, radau_nodes
from dto.grids.time.timeline import Timeline
from dto.linalg.maps import Array, Sparse
from dto.monitor import require_positive


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """States live at the start and N later `nodes`. Equations, controls and adjoints live at N `stages`."""

    scheme: TimeScheme
    nodes: Timeline
    stages: Timeline
    value: Sparse  # (N, N + 1): a state at the stages
    derivative: Sparse  # (N, N + 1): its rate of change there
    mass: Sparse  # (N, N): the inner product of functions on the stages
    width: int  # stages per element

    @property
    def size(self) -> int:
        return len(self.stages.times)


@runtime_checkable
class TimeScheme(Protocol):
    """A choice of discretization in time. `str` gives its spelling on the command line."""

    def over(self, breaks: Sequence[float], route: str) -> TimeGrid:
        """The grid from `breaks[0]` to `breaks[-1]`, with an element's edge at each break."""

    @property
    def count(self) -> int:
        """About the number of stages."""

    def refined(self, factor: float) -> TimeScheme:
        """About `factor` times as many stages; fewer if that is below 1."""


def scaled(count: int, factor: float, least: int = 1) -> int:
    """`count` times `factor`, and at least one more or less than before."""
    changed = round(count * factor)
    return max(least, max(changed, count + 1) if factor > 1 else min(changed, count - (factor < 1)))


def _edges(breaks: Sequence[float], elements: int) -> Array:
    """About `elements` equal elements, and at least one between two breaks."""
    span = breaks[-1] - breaks[0]
    pieces = [
        np.linspace(a, b, max(1, round(elements * (b - a) / span)) + 1)[1:] for a, b in itertools.pairwise(breaks)
    ]
    return np.concatenate([breaks[:1], *pieces])


def _assemble(scheme: TimeScheme, edges: Array, nodes: Array, stages: Array, value: Array, rate: Array) -> TimeGrid:
    """Repeat a reference element on (−1, 1), whose first node is the last of the element before."""
    count, width = len(edges) - 1, len(stages)
    half = np.diff(edges) / 2
    slots = width * np.arange(count)[:, None] + np.arange(width + 1)

    def place(reference: Array) -> Array:
        return ((edges[:-1, None] * (1 - reference) + edges[1:, None] * (1 + reference)) / 2).ravel()

    def repeat(block: Array, factors: Array) -> Sparse:
        rows, columns = np.broadcast_arrays(slots[:, :-1, None], slots[:, None, : block.shape[1]])
        entries = factors[:, None, None] * np.where(np.abs(block) > 1e-14 * np.abs(block).max(), block, 0)
        matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
        matrix.eliminate_zeros()
        return matrix

    inner, values = repeat(mass(stages), half), repeat(value, np.ones(count))
    weights = inner.sum(axis=1)
    distinct = np.append(True, np.diff(nodes) > 0)
    node_line = Timeline(np.append(edges[0], place(nodes[1:])), values.T @ weights, edges, slots[:, distinct])
    stage_line = Timeline(place(stages), weights, edges, slots[:, :-1])
    if width == 1:
        stage_line = Timeline.linear(stage_line.times, weights, stage_line.interval)
    return TimeGrid(scheme, node_line, stage_line, values, repeat(rate, 1 / half), inner, width)


def collocation(scheme: TimeScheme, edges: Array, nodes: Array, stages: Array) -> TimeGrid:
    """The polynomial through `nodes`, which begin with −1, meets the equation at `stages`."""
    value = lagrange(nodes, stages)
    return _assemble(scheme, edges, nodes, stages, value, value @ differentiation(nodes))


def upwind(scheme: TimeScheme, edges: Array, points: Array) -> TimeGrid:
    """Collocation at `points`, which include both ends, with the jump from the value before imposed weakly.

    The rate is Dy + M⁻¹e₀(y₀ − y⁻). The adjoint takes its final value in the mirrored way, so that the state,
    the adjoint and the control share all their points. Stiff modes are damped as by Radau's method.
    """
    lift = np.linalg.inv(mass(points))[:, 0]
    rate = np.column_stack([-lift, differentiation(points)])
    rate[:, 1] += lift
    return _assemble(scheme, edges, np.append(-1.0, points), points, np.eye(len(points) + 1)[1:], rate)


@dataclass(frozen=True)
class Radau:
    """Radau IIA collocation: of order 2·stages − 1 at the elements' ends, and damping stiff modes."""

    elements: int
    stages: int = 3

    def __post_init__(self) -> None:
        require_positive(self, "elements", "stages", whole=True)

    def __str__(self) -> str:
        return f"radau:{self.elements}x{self.stages}"

    @property
    def count(self) -> int:
        return self.elements * self.stages

    def over(self, breaks: Sequence[float], route: str) -> TimeGrid:
        stages = radau_nodes(self.stages)
        return collocation(self, _edges(breaks, self.elements), np.append(-1.0, stages), stages)

    def refined(self, factor: float) -> Radau:
        # Order pays more than elements do, until an element's stages make the linear algebra dense.
        if (factor > 1 and self.stages * factor <= 24) or (factor <= 1 and (self.elements == 1 or self.stages > 3)):
            return replace(self, stages=scaled(self.stages, factor))
        return replace(self, elements=scaled(self.elements, factor))


@dataclass(frozen=True)
class _Steps:
    steps: int

    def __post_init__(self) -> None:
        require_positive(self, "steps", whole=True)

    @property
    def count(self) -> int:
        return self.steps


@dataclass(frozen=True)
class CrankNicolson(_Steps):
    """The second-order midpoint scheme. Controls and adjoints live at the midpoints. Stiff modes are not damped."""

    def __str__(self) -> str:
        return f"crank-nicolson:{self.steps}"

    def over(self, breaks: Sequence[float], route: str) -> TimeGrid:
        return collocation(self, _edges(breaks, self.steps), np.array([-1.0, 1.0]), np.zeros(1))

    def refined(self, factor: float) -> CrankNicolson:
        return CrankNicolson(scaled(self.steps, factor))


@dataclass(frozen=True)
class BackwardEuler(_Steps):
    """The first-order implicit scheme."""

    def __str__(self) -> str:
        return f"backward-euler:{self.steps}"

    def over(self, breaks: Sequence[float], route: str) -> TimeGrid:
        return collocation(self, _edges(breaks, self.steps), np.array([-1.0, 1.0]), np.ones(1))

    def refined(self, factor: float) -> BackwardEuler:
        return BackwardEuler(scaled(self.steps, factor))

"""What a built model remembers of its problem and its grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from dto.discrete.layout import Layout
from dto.linalg.maps import Array
from dto.problem.statement import Problem


class Members(NamedTuple):
    """Some members of a model's component: its name, and their positions in it."""

    name: str
    positions: Array | slice = slice(None)


@dataclass(eq=False)
class ModelGrid:
    """`model.grid`. It names the model's components rather than holding them, so it serves a clone as well."""

    problem: Problem
    layout: Layout
    variables: dict[str, str] = field(default_factory=dict)
    """The name of the `Var` of each state and control, by the variable's key."""
    rows: dict[str, str] = field(default_factory=dict)
    """The name of the `Constraint` of each state's equation and of each multiplier, by their keys."""
    definitions: list[tuple[Members, Members]] = field(default_factory=list)
    """Rows that are no state's equation, each with the variable that it defines."""
    timings: dict[str, float] = field(default_factory=dict)

    def __deepcopy__(self, memo: object) -> ModelGrid:
        return self

    @property
    def points(self) -> Array:
        """Shape (points, dimension)."""
        return self.layout.grid.points

    @property
    def weights(self) -> Array:
        """The volume that each point stands for."""
        return self.layout.grid.weights

    @property
    def times(self) -> Array | None:
        """Those of the states' time nodes, the start included; None in a steady problem."""
        return self.layout.time_grid and self.layout.time_grid.nodes.times

    @property
    def time_weights(self) -> Array | None:
        """The quadrature weights of `times`."""
        return self.layout.time_grid and self.layout.time_grid.nodes.weights

    @property
    def control_times(self) -> Array | None:
        """Those of the controls' time indices 1, 2, …: `times[1:]` for Radau, midpoints for Crank–Nicolson."""
        return self.layout.time_grid and self.layout.time_grid.stages.times

    @property
    def control_time_weights(self) -> Array | None:
        return self.layout.time_grid and self.layout.time_grid.stages.weights

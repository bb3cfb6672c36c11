"""Sampling the cells that a jump runs through, for the integrals of data that have it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dto.linalg.maps import Array

_AT_ONCE = 1_000_000  # points at which the data are evaluated together, which bounds the memory


@dataclass(frozen=True)
class Jumping:
    """Data in space with jumps. Both functions take points of shape (..., d)."""

    values: Callable[[Array], Array]
    sides: Callable[[Array], Array]
    """A number that changes across each jump, and nowhere else."""


def scattered(count: int, dimension: int) -> Array:
    """Return points that fill the unit cube evenly, shape (count, dimension), and of which no two share a coordinate.

    A lattice would put whole rows on one side of a straight jump. These are the multiples of an irrational vector.
    """
    steps = np.array([(np.sqrt(5) - 1) / 2] if dimension == 2 else [np.sqrt(2) - 1, np.sqrt(3) - 1][: dimension - 1])
    halves = np.arange(count) + 0.5
    return np.column_stack([halves / count, np.outer(halves, steps) % 1])


def batches(cells: Array, samples: int) -> list[Array]:
    """Split some cells into groups whose samples can be evaluated at once."""
    return np.array_split(cells, 1 + len(cells) * samples // _AT_ONCE)

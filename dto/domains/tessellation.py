"""Conforming cells of one type, with a labelled boundary: the arrays behind every mesh."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dto.domains.locator import Locator

Array = np.ndarray

# By cell type, the corners of its edges and facets. The order is scikit-fem's, and the corners' order also VTK's.
EDGES: dict[str, list[list[int]]] = {
    "vertex": [],
    "line": [[0, 1]],
    "triangle": [[0, 1], [1, 2], [0, 2]],
    "quad": [[0, 1], [1, 2], [2, 3], [0, 3]],
    "tetra": [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]],
}
FACETS = {
    "line": [[0], [1]],
    "triangle": EDGES["triangle"],
    "quad": EDGES["quad"],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
}
SIMPLICES = ("vertex", "line", "triangle", "tetra")  # by dimension


def cell_type(dimension: int, corners: int) -> str:
    return SIMPLICES[dimension] if corners == dimension + 1 else "quad"


def numbered(rows: Array) -> tuple[Array, Array]:
    """Number the distinct sets of nodes among `rows`: the first row that holds each set, and each row's number."""
    rows = np.sort(rows, axis=1).astype(np.int64)
    base = rows.max(initial=0) + 1
    key = rows[:, 0]
    for k in range(1, rows.shape[1]):
        key = (np.unique(key, return_inverse=True)[1] if k > 1 else key) * base + rows[:, k]  # ranks cannot overflow
    _, first, numbers = np.unique(key, return_index=True, return_inverse=True)
    return first, numbers


def matching(rows: Array, table: Array) -> Array:
    """For each row, the row of `table` with the same nodes, or −1."""
    first, numbers = numbered(np.concatenate([table, rows]))
    found = first[numbers[len(table) :]]
    return np.where(found < len(table), found, -1)


def triangulated(quadrilaterals: Array) -> Array:
    """Two triangles for each of m quadrilaterals, in rows i and m + i."""
    return np.concatenate([quadrilaterals[:, [0, 1, 2]], quadrilaterals[:, [0, 2, 3]]])


def determinants(points: Array, simplices: Array) -> Array:
    """d! times the signed volume of each simplex."""
    return np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])


def oriented(points: Array, cells: Array) -> Array:
    """The cells with their corners in the order that gives a positive volume."""
    backward = determinants(points, cells[:, : points.shape[1] + 1]) < 0
    mirror = {2: [1, 0], 3: [0, 2, 1], 4: [0, 3, 2, 1]}[cells.shape[1]]
    return np.where(backward[:, None], cells[:, mirror], cells)


@dataclass(frozen=True, eq=False, repr=False)
class Tessellation:
    points: Array  # (n, d)
    cells: Array  # (m, corners), in either orientation
    facets: Array  # (b, d): the whole boundary
    labels: Array  # (b,): each facet's index among the domain's parts

    @property
    def arrays(self) -> dict[str, Array]:
        return {"points": self.points, "cells": self.cells, "facets": self.facets, "labels": self.labels}

    def __reduce__(self) -> tuple[type, tuple[Array, ...]]:
        return Tessellation, tuple(self.arrays.values())

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(b"".join(each.astype(float).tobytes() for each in self.arrays.values())).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tessellation) and (self is other or self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{len(self.points)} nodes, {len(self.cells)} {self.type} cells>"

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def type(self) -> str:
        return cell_type(self.dimension, self.cells.shape[1])

    @property
    def simplices(self) -> Array:
        """The cells, quadrilaterals as two triangles. Simplex i lies in cell i mod m."""
        return triangulated(self.cells) if self.type == "quad" else self.cells

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """For each boundary facet, its cell and its number within that cell."""
        outer = np.zeros(len(self.points), dtype=bool)
        outer[self.facets] = True
        near = np.flatnonzero(outer[self.cells].sum(axis=1) >= self.dimension)
        sides = self.cells[near][:, FACETS[self.type]]
        cell, side = np.divmod(matching(self.facets, sides.reshape(-1, self.dimension)), sides.shape[1])
        return near[cell], side

    def inner_facets(self) -> tuple[Array, Array]:
        """Return two arrays, which name each inner facet as one of its two cells sees it.

        Facet f of cell c is named c·k + f, where k is the number of facets that a cell has.
        """
        numbers = numbered(self.cells[:, FACETS[self.type]].reshape(-1, self.dimension))[1]
        order = np.argsort(numbers, kind="stable")
        twice = np.flatnonzero(np.diff(numbers[order]) == 0)
        return order[twice], order[twice + 1]

    @cached_property
    def normals(self) -> Array:
        """The outward unit normal of each boundary facet."""
        corners = self.points[self.facets]
        outward = corners[:, 0] - self.points[self.cells[self.owners[0]]].mean(axis=1)
        if self.dimension > 1:
            tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)).Q
            outward -= np.einsum("bik,bjk,bj->bi", tangents, tangents, outward)
        return outward / np.linalg.norm(outward, axis=1, keepdims=True)

    @cached_property
    def locator(self) -> Locator:
        from dto.domains.locator import Locator  # SciPy's KD-trees are slow to import

        return Locator(self)


def outer_facets(cells: Array, kind: str) -> Array:
    """The facets that belong to one cell only."""
    sides = np.concatenate([cells[:, side] for side in FACETS[kind]])
    first, numbers = numbered(sides)
    return sides[first[np.bincount(numbers) == 1]]

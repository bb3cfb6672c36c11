"""A domain given by its cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from dto.domains.mesh_checks import cleaned
from dto.domains.naming import Condition, NamedDomain, Naming, holds
from dto.domains.tessellation import Array, Tessellation


@dataclass(frozen=True, init=False, repr=False)
class Mesh(NamedDomain):
    """Intervals, triangles, quadrilaterals or tetrahedra: `points` of shape (n, d), and `cells` that index them.

    `boundaries` maps a name to its facets, as rows of node numbers. The rest of the boundary is "unnamed".
    Unused nodes and a constant last coordinate are dropped, and cells may have either orientation. Rows of four
    nodes are quadrilaterals if the points lie in a plane z = constant, and else tetrahedra.
    """

    tessellation: Tessellation
    naming: Naming

    def __init__(self, points: Any, cells: Any, boundaries: Mapping[Any, Any] | None = None) -> None:
        self._hold(*cleaned(points, cells, boundaries or {}))

    def _hold(self, tessellation: Tessellation, naming: Naming) -> None:
        for array in tessellation.arrays.values():
            array.setflags(write=False)
        object.__setattr__(self, "tessellation", tessellation)
        object.__setattr__(self, "naming", naming)

    @classmethod
    def of(cls, tessellation: Tessellation, naming: Naming) -> Mesh:
        """From cells that have been checked already."""
        mesh = cls.__new__(cls)
        mesh._hold(tessellation, naming)
        return mesh

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Mesh:
        """Read a Gmsh, XDMF or VTU file, or another of meshio's formats. Its groups of facets name the boundary."""
        from dto.domains.mesh_files import read

        return cls.of(*read(path))

    def with_boundary(self, name: str, condition: Condition) -> Mesh:
        """A mesh on which `name` is the boundary facets where `condition(x)` holds: at the centre, or at all nodes."""
        corners = self.points[self.tessellation.facets]
        at_nodes = holds(condition, corners.reshape(-1, self.dimension)).reshape(len(corners), -1)
        chosen = holds(condition, corners.mean(axis=1)) | at_nodes.all(axis=1)
        naming, labels = self.naming.extended(self.tessellation.labels, name, chosen)
        return self.of(replace(self.tessellation, labels=labels), naming)

    def __repr__(self) -> str:
        return f"<Mesh of {repr(self.tessellation)[1:-1]}; boundaries: {', '.join(self.names)}>"

    @property
    def points(self) -> Array:
        return self.tessellation.points

    @property
    def cells(self) -> Array:
        return self.tessellation.cells

    @cached_property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return tuple((float(axis.min()), float(axis.max())) for axis in self.points.T)

    def contains(self, point: tuple[float, ...]) -> bool:
        where = np.array([point], dtype=float)
        return bool(np.isfinite(where).all() and self.tessellation.locator.find(where)[0] >= 0)

    def normal(self, part: str) -> tuple[int, ...] | None:
        normals = self.tessellation.normals[self.tessellation.labels == self.parts.index(part)]
        axis = np.round(normals[0])
        return tuple(map(int, axis)) if np.abs(normals - axis).max() < 1e-10 else None

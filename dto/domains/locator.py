"""Which cell holds a point."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from dto.domains.tessellation import Array, Tessellation

_CHUNK = 50_000  # points searched at once
_SLACK = 1e-8  # in barycentric coordinates: a point that rounding put just outside a cell is in it
_NEIGHBOURS = 6  # centres tried after the nearest: about as many triangles meet in a node
_FAR = 1e150  # the square of a greater distance overflows


class Locator:
    def __init__(self, mesh: Tessellation) -> None:
        self._mesh = mesh
        corners = mesh.points[mesh.simplices]
        self._centres = corners.mean(axis=1)
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        self._reach = np.linalg.norm(corners - self._centres[:, None], axis=2).max(axis=1) * (1 + 100 * _SLACK)
        self._tree = scipy.spatial.KDTree(self._centres, balanced_tree=False, compact_nodes=False)

    def find(self, points: Array) -> Array:
        """The cell of each of m finite points, or −1 outside the mesh."""
        found = np.concatenate([self._find(chunk) for chunk in np.array_split(points, 1 + len(points) // _CHUNK)])
        return np.where(found < 0, -1, found % len(self._mesh.cells))

    def nearest(self, points: Array) -> Array:
        """For points outside the mesh, the cell behind the boundary facet whose centre is closest."""
        return self._mesh.owners[0][self._rim.query(points)[1]]

    def find_or_nearest(self, points: Array) -> Array:
        """Return the cell that holds each point, or the `nearest` one for a point outside the mesh."""
        cells = self.find(points)
        if (outside := cells < 0).any():
            cells[outside] = self.nearest(points[outside])
        return cells

    def _find(self, points: Array) -> Array:
        found = np.full(len(points), -1)

        def keep(point: Array, simplex: Array) -> None:
            # A simplex's centre has the barycentric coordinates 1/(d + 1).
            shift = np.einsum("pi,pij->pj", points[point] - self._centres[simplex], self._inverses[simplex])
            inside = np.minimum(shift.min(axis=1), -shift.sum(axis=1)) + 1 / (points.shape[1] + 1) >= -_SLACK
            found[point[inside]] = simplex[inside]

        for count in (1, min(_NEIGHBOURS, len(self._centres))):
            left = np.flatnonzero(found < 0)
            near = self._tree.query(points[left], count, distance_upper_bound=self._reach.max())[1].ravel()
            close = near < len(self._centres)
            keep(np.repeat(left, count)[close], near[close])
        # The nearest centres can mislead where cells are stretched or graded. Try all that could reach the point.
        if (left := np.flatnonzero(found < 0)).size:
            lost = scipy.spatial.KDTree(np.clip(points[left], -_FAR, _FAR))
            for members, tree in self._classes:
                pairs = lost.sparse_distance_matrix(tree, self._reach[members].max(), output_type="ndarray")
                keep(left[pairs["i"]], members[pairs["j"]])
        return found

    @cached_property
    def _classes(self) -> list[tuple[Array, scipy.spatial.KDTree]]:
        """The simplices, in groups whose sizes are within a factor of two."""
        size = np.floor(np.log2(self._reach.max() / self._reach))
        groups = [np.flatnonzero(size == each) for each in np.unique(size)]
        return [
            (group, scipy.spatial.KDTree(self._centres[group]) if len(groups) > 1 else self._tree) for group in groups
        ]

    @cached_property
    def _rim(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self._mesh.points[self._mesh.facets].mean(axis=1))

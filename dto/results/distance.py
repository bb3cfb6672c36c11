"""The distance between fields on any two grids."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dto.linalg.maps import Array
from dto.results.field import Field


def distance(field: Any, reference: Any) -> float:
    """maxₜ‖a − b‖ / maxₜ‖b‖, in L² over space, on the reference's points. It is absolute if b vanishes."""
    if not isinstance(reference, Field):
        return float(np.linalg.norm(np.subtract(field, reference)) / (np.linalg.norm(reference) or 1.0))
    points, weights = reference.grid.quadrature() if reference.grid else (np.zeros((1, 0)), np.ones(1))
    t = None if reference.times is None else _shared_times(field, reference)[:, None]

    def norm(values: Array) -> float:
        # Two meshes of a curved domain do not cover quite the same points.
        squares = np.where(np.isnan(values), 0, values) ** 2
        return float(np.sqrt((squares.reshape(len(reference.data), -1, len(weights)) @ weights).sum(axis=0).max()))

    exact = np.asarray(reference(*points.T, t=t))
    return norm(field(*points.T, t=t) - exact) / (norm(exact) or 1.0)


def _shared_times(field: Any, reference: Field) -> Array:
    """The field's own times within the reference's, as a control's values before its first stage are extrapolated."""
    assert reference.times is not None
    times = field.times if isinstance(field, Field) and field.times is not None else reference.times
    slack = 1e-9 * np.ptp(reference.times)
    inside = times[(times >= reference.times[0] - slack) & (times <= reference.times[-1] + slack)]
    return inside if len(inside) else reference.times


def largest_distance(fields: Mapping[str, Any], references: Mapping[str, Any]) -> float:
    """The largest `distance` between fields of the same name; NaN if there are none."""
    return max((distance(fields[name], references[name]) for name in references if name in fields), default=np.nan)

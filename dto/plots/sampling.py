"""Where and when a field is sampled for a picture, and where it meets its bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dto.linalg.maps import Array
from dto.problem.evaluate import evaluate_data
from dto.results.field import Field, Patch, Trace

ACTIVE = "#ff9d9d"


def sample(field: Field, x: Sequence[Array], t: object) -> Array:
    """Shape (components, *broadcast shape), also for a scalar field."""
    values = np.asarray(field(*x, t=t))
    return values if field.vector else values[None]


def sides(field: Field) -> tuple[str, ...]:
    """Those that a field is confined to; none if it lives in the domain."""
    return field.grid.parts if isinstance(field.grid, Trace | Patch) else ()


def horizon(field: Field) -> tuple[float, float]:
    """The field's time interval, without the allowance that measured data have for rounding."""
    assert field.timeline is not None
    (start, end), times = field.timeline.interval, field.timeline.times
    gaps = times[0] - start, end - times[-1]
    measured = field.timeline.weights.sum() < (end - start) * (1 - 1e-12) and min(gaps) > 0
    return (float(times[0]), float(times[-1])) if measured else (start, end)


def moments(field: Field, count: int) -> Array:
    return np.linspace(*horizon(field), count)


def bounds(field: Field, x: Sequence[Array], t: object) -> list[Array]:
    """The lower and upper bounds that the field has, shaped like `sample`."""
    return [
        np.stack([evaluate_data(bound, x, t) for bound in side])
        for side in (field.lower, field.upper)
        if side is not None
    ]


def active(field: Field, values: Array, limits: Sequence[Array]) -> Array:
    """Where a bound is met. An interior-point method stops just short of it."""
    finite = field.data[np.isfinite(field.data)]
    tolerance = 1e-4 * np.ptp(finite) + 1e-7 * np.abs(finite).max() if finite.size else 0.0
    met = np.zeros(values.shape, dtype=bool)
    for limit in limits:
        met |= np.abs(values - limit) <= tolerance
    return met

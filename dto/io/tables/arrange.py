"""From rows of coordinates and values, in any order, to a field."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dto.errors import DataError, warn
from dto.grids.box.tensor import lattice
from dto.grids.time.timeline import Timeline
from dto.io.tables.table import Table
from dto.linalg.maps import Array
from dto.results.field import Field
from dto.results.measured import SINGLE_PRECISION, Lattice, Scatter, ScatteredField, rounding, trapezoid

NEARLY_FULL = 0.8  # a grid this full has gaps; a sparser one, such as a disc cut from a square, is scattered
_MOST_SCATTERED = {2: 2_000_000, 3: 200_000, 4: 20_000}  # by dimension: triangulating more takes minutes
_PREVIEW = {1: 65, 2: 25, 3: 11}  # by dimension in space, points per axis of a grid that shows scattered readings
_ROUNDING, _LAST_DIGITS = 1e-12, 1e-15  # numbers are one if they differ by this much of their range, or of their size


def levels(coordinate: Array) -> tuple[Array, Array]:
    """The distinct values, with those that differ by round-off taken as one, and each row's index among them."""
    distinct, index = np.unique(coordinate, return_inverse=True)
    new = np.append(True, np.diff(distinct) > _ROUNDING * np.ptp(distinct) + _LAST_DIGITS * np.abs(distinct).max())
    return distinct[new], (np.cumsum(new) - 1)[index]


def _combined(indices: Sequence[Array]) -> tuple[Array, Array]:
    """The first row of each distinct combination of indices, in C order, and each row's combination."""
    key = np.zeros(len(indices[0]), dtype=np.int64)
    for index in indices:
        _, first, key = np.unique(key * (index.max() + 1) + index, return_index=True, return_inverse=True)
    return first, key


def stations(coordinates: Iterable[Array], rows: int) -> Array:
    """Number the distinct points, and give each row's."""
    return _combined([np.zeros(rows, dtype=int), *(levels(each)[1] for each in coordinates)])[1]


def arrange(table: Table, coordinates: Mapping[str, Array], values: Array, scattered: bool, name: str) -> Field:
    """`coordinates` has t first, if at all; `values` has shape (components, rows)."""
    axes = {name: levels(each) for name, each in coordinates.items()}
    first, key = _combined([index for _, index in axes.values()])
    differs = np.abs(values - values[:, first[key]]) > _ROUNDING * np.abs(values).max()
    for component, row in np.argwhere(differs)[:1]:
        earlier = first[key[row]]
        table.fail(
            row,
            f"the point {_point({name: each[row] for name, each in coordinates.items()})} has two values: "
            f"{values[component, row]:.12g} here, and {values[component, earlier]:.12g} in {table.place(earlier)}. "
            "Keep one, or average them.",
        )
    if len(first) < 2:
        raise DataError(f"{table.origin} holds a single point. A field needs at least two.")
    for flat in [axis for axis, (distinct, _) in axes.items() if len(distinct) == 1]:
        warn(f"{table.origin}: {flat} is {axes.pop(flat)[0][0]:g} throughout, so the field does not take {flat}.")
    axes = {name: (distinct, index[first]) for name, (distinct, index) in axes.items()}
    values = values[:, first]

    sizes = [len(distinct) for distinct, _ in axes.values()]
    space = {name: axis for name, axis in axes.items() if name != "t"}
    timeline = _timeline(axes["t"][0]) if "t" in axes else None
    count = sizes[0] if timeline else 1
    grid: Lattice | Scatter | None
    if math.prod(sizes) == len(first):
        grid = Lattice([distinct for distinct, _ in space.values()]) if space else None
        return Field(name, values.reshape(len(values), count, -1), grid, timeline)

    points = np.column_stack([distinct[index] for distinct, index in space.values()])
    places, station = _combined([index for _, index in space.values()])
    if not scattered and len(first) >= NEARLY_FULL * math.prod(sizes):
        hole = np.unravel_index(_absent(np.ravel_multi_index([index for _, index in axes.values()], sizes)), sizes)
        raise _gap(table, {name: axes[name][0][k] for name, k in zip(axes, hole, strict=True)})
    if count * len(places) == len(first):  # the same scattered points at every time
        grid = _scatter(table, points[places])
        return Field(name, values.reshape(len(values), count, -1), grid, timeline)
    times, when = axes["t"]
    if not scattered and len(first) >= NEARLY_FULL * count * len(places):
        step, k = divmod(_absent(when * len(places) + station), len(places))
        raise _gap(table, {"t": times[step], **dict(zip(space, points[places[k]], strict=True))})

    cloud = _scatter(table, np.column_stack([points, times[when]]))
    *preview, moments = (np.linspace(x.min(), x.max(), _PREVIEW[len(space)]) for x in cloud.points.T)
    data = cloud.interpolate(values, lattice([*preview, moments])).reshape(len(values), -1, len(moments))
    return ScatteredField(name, data.swapaxes(1, 2), Lattice(preview), _timeline(moments), cloud=cloud, readings=values)


def _timeline(times: Array) -> Timeline:
    slack = rounding(times)
    return Timeline.linear(times, trapezoid(times), (times[0] - slack, times[-1] + slack))


def _scatter(table: Table, points: Array) -> Scatter:
    count, dimension = points.shape
    if count > _MOST_SCATTERED[dimension]:
        raise DataError(
            f"{table.origin} has {count:,} points scattered in {dimension} dimensions; the most is "
            f"{_MOST_SCATTERED[dimension]:,}. Thin them, or put them on a grid."
        )
    if (
        np.linalg.matrix_rank((points - points.mean(axis=0)) / np.ptp(points, axis=0), rtol=SINGLE_PRECISION)
        < dimension
    ):
        raise DataError(
            f"{table.origin}: the points lie on one line or plane, so they cover no region. "
            "Leave out a coordinate, as in columns={'y': None}."
        )
    return Scatter(points)


def _absent(present: Array) -> int:
    """The least whole number that an increasing array lacks."""
    return int(np.argmax(np.append(present, -1) != np.arange(len(present) + 1)))


def _point(coordinates: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in coordinates.items())


def _gap(table: Table, point: Mapping[str, float]) -> DataError:
    return DataError(
        f"{table.origin} has a gap: its points form a grid, but no row has {_point(point)}. "
        "Add the row, or pass scattered=True to interpolate across gaps."
    )

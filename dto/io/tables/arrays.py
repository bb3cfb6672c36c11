"""DataFrames, xarrays and NumPy arrays as tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dto.errors import DataError
from dto.io.tables.headers import CHOOSE, Naming, clean, find, listed
from dto.io.tables.table import Table, check_size
from dto.linalg.maps import Array


def from_frame(frame: pd.DataFrame, naming: Naming, limit: int, decimal: str | None) -> Table:
    check_size(len(frame), limit, "The table")
    if naming.given and len(naming.given) != frame.shape[1]:
        raise DataError(f"The table has {frame.shape[1]} columns, but columns= names {len(naming.given)}.")
    names = list(naming.given) or [clean(name) for name in frame.columns]
    columns = [frame.iloc[:, k].to_numpy() for k in range(len(names))]
    for level, name in enumerate(map(clean, frame.index.names)):
        if name and name not in names and naming.claims([name]):
            names.insert(0, name)
            columns.insert(0, frame.index.get_level_values(level).to_numpy())
    return Table("The table", names, columns, lambda index: f"row {frame.index[index]}", decimal=decimal)


def from_arrays(values: Any, coordinates: Mapping[str, Any], limit: int) -> Table:
    """Values on the grid of the coordinates, one axis for each in turn, or at coordinates of their own shape."""
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    check_size(values.size, limit, "The array")
    axes = {name: np.asarray(each) for name, each in coordinates.items()}
    if tuple(each.shape for each in axes.values()) == tuple((size,) for size in values.shape):
        axes = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    if not values.ndim or any(each.shape != values.shape for each in axes.values()):
        shapes = ", ".join(f"{name} has shape {each.shape}" for name, each in axes.items())
        raise DataError(
            f"The values have shape {values.shape}, but {shapes}. Give the values one axis per coordinate, "
            f"in the order {', '.join(axes)}, or give all the arrays the same shape."
        )
    return _flattened("The array", axes, {"value": values})


def from_xarray(data: Any, naming: Naming, limit: int, origin: str) -> tuple[Table, Naming]:
    """The table of the chosen variables, and the naming that applies to it."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    keys = list(data.variables)
    names = [clean(key) for key in keys]
    if naming.values:
        chosen = [keys[find(names, name, origin)] for name in naming.values]
    else:
        chosen = [key for key, each in data.data_vars.items() if each.ndim and each.dtype.kind in "biuf"]
        if len(chosen) > 1:
            chosen = [key for key in chosen if not naming.claims([clean(key)])] or chosen
        if len(chosen) != 1:
            raise DataError(f"{origin} holds {listed([clean(key) for key in chosen]) or 'no values'}. {CHOOSE}")
    first = data[chosen[0]]
    check_size(first.size, limit, origin)
    if any(data[key].dims != first.dims for key in chosen):
        raise DataError(f"{origin}: the components {listed(naming.values)} do not have the same dimensions.")
    values = {clean(key): data[key] for key in chosen}
    if "component" in first.dims and len(chosen) == 1:
        values = {f"{clean(chosen[0])}_{k + 1}": first.isel(component=k) for k in range(first.sizes["component"])}
    first = next(iter(values.values()))
    # A data variable is a coordinate only for a dimension that has none, as in a table of scattered points.
    claimed = [keys[k] for k in naming.claims(names)]
    unlabelled = set(first.dims) - {dim for key in claimed if key in data.coords for dim in data[key].dims}
    axes = {
        clean(key): data[key]
        for key in claimed
        if key not in chosen and data[key].ndim and set(data[key].dims) <= set(first.dims)
        if key in data.coords or unlabelled & set(data[key].dims)
    }
    for dim in first.dims:
        if first.sizes[dim] > 1 and not any(dim in each.dims for each in axes.values()):
            raise DataError(
                f"{origin}: the dimension {dim!r} has no coordinate named t, time, x, y or z. Give it coordinate "
                f"values, map its name with columns={{{dim!r}: 'x'}}, or select one index along it."
            )
    table = _flattened(
        origin,
        {name: each.broadcast_like(first).transpose(*first.dims).to_numpy() for name, each in axes.items()},
        {name: each.to_numpy() for name, each in values.items()},
    )
    return table, Naming(tuple(values), {name: axis for name, axis in naming.renamed.items() if axis})


def _flattened(origin: str, axes: Mapping[str, Array], values: Mapping[str, Array]) -> Table:
    shape = next(iter(values.values())).shape
    columns = [each.reshape(math.prod(shape)) for each in (*axes.values(), *values.values())]
    return Table(origin, [*axes, *values], columns, lambda k: f"index {list(map(int, np.unravel_index(k, shape)))}")

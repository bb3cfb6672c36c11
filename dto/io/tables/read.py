"""`read_field`: measured data as a field."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dto.errors import DataError, Error
from dto.io.tables.arrange import arrange, levels
from dto.io.tables.arrays import from_arrays, from_frame, from_xarray
from dto.io.tables.headers import CHOOSE, Naming, bare, clean, listed
from dto.io.tables.rows import read_text, read_workbook
from dto.io.tables.table import MAX_ROWS, Table, is_number
from dto.results.field import Field


def read_field(
    source: Any,
    *,
    column: str | Sequence[str] | None = None,
    columns: Mapping[str, str | None] | Sequence[str] | None = None,
    t: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    name: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    scattered: bool = False,
    max_rows: int = MAX_ROWS,
) -> Field:
    """Measured data as a `Field`: linear between the points, and never extrapolated.

    `source` is the path of a CSV, TSV, xlsx or NetCDF file, a DataFrame, an xarray, or an array of values with its
    coordinates `t`, `x`, `y`, `z`. Tables have coordinate columns (t or time; x, y, z or x1, x2, x3) and a value.

    column: the values' column where there are several, or a list of them for a vector.
    columns: other names for coordinates, as {"depth": "x"}, with None for a column to ignore; or, for a table
        without a header, the list of all its names.
    name: the field's name in formulas and figures; by default that of its column.
    sheet: the sheet of a workbook with several tables.
    decimal: "." or ",", where the numbers leave it in doubt.
    time_unit: "ms", "s", "min", "h" or "d", to count ISO time stamps from the earliest.
    scattered: interpolate across the points that a grid lacks, which are otherwise an error.
    max_rows: larger data are refused.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if isinstance(columns, str):
        raise DataError(f"columns= maps names to coordinates. To choose the values, write column={columns!r}.")
    vector = isinstance(column, list | tuple)
    naming = Naming(
        tuple(map(clean, column)) if isinstance(column, list | tuple) else () if column is None else (clean(column),),
        columns if isinstance(columns, Mapping) else {},
        () if columns is None or isinstance(columns, Mapping) else tuple(map(clean, columns)),
    )
    given = {axis: each for axis, each in {"t": t, "x": x, "y": y, "z": z}.items() if each is not None}
    is_file = isinstance(source, str | os.PathLike)
    if given and (is_file or isinstance(source, pd.DataFrame)):
        raise DataError("t=, x=, y= and z= go with an array of values. For a table, write columns={'depth': 'x'}.")
    if is_file:
        table, naming = _from_file(Path(source).expanduser(), naming, max_rows, decimal, sheet)
    elif given:
        table, naming = from_arrays(source, given, max_rows), Naming(("value",), {axis: axis for axis in given})
    elif hasattr(source, "coords"):
        table, naming = from_xarray(source, naming, max_rows, "The xarray")
    else:
        table = from_frame(_as_frame(source, naming), naming, max_rows, decimal)
    if not table.columns or not len(table.columns[0]):
        raise DataError(f"{table.origin} has no rows of data.")

    axes, chosen = _roles(table, naming)
    coordinates = {axis: table.times(k, time_unit) if axis == "t" else table.numbers(k) for axis, k in axes.items()}
    values = np.stack([table.numbers(k) for k in chosen])
    label = os.path.commonprefix([bare(table.names[k]) for k in chosen]).rstrip("_ ")  # noqa: RUF071
    return arrange(
        table,
        coordinates,
        values,
        scattered,
        name=name or label or "data",
        vector=vector or len(chosen) > 1,
        origin=str(source) if is_file else None,
    )


def _as_frame(source: Any, naming: Naming) -> pd.DataFrame:
    if isinstance(source, pd.Series):
        return source.to_frame("value" if source.name is None else source.name)
    records = isinstance(source, np.ndarray) and source.dtype.names
    if isinstance(source, pd.DataFrame | Mapping) or naming.given or records:
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from None
    raise DataError(
        "read_field takes a path, a DataFrame, an xarray, or an array with its coordinates, as in "
        f"read_field(values, t=times, x=points). It got a {type(source).__name__} alone."
    )


def _from_file(path: Path, naming: Naming, limit: int, decimal: str | None, sheet: str | None) -> tuple[Table, Naming]:
    """The format is told by the first bytes, as extensions mislead."""
    try:
        with path.open("rb") as stream:
            start = stream.read(4)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    if start == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{path} is an old or a password-protected Excel file. Save it as xlsx or CSV.")
    if start not in (b"PK\3\4", b"\x89HDF", b"CDF\1", b"CDF\2"):
        return read_text(path, naming, limit, decimal), naming
    try:
        if start.startswith(b"PK"):
            return read_workbook(path, naming, limit, decimal, sheet), naming
        import xarray as xr

        engine = "scipy" if start.startswith(b"CDF") else "h5netcdf"
        with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
            return from_xarray(dataset, naming, limit, str(path))
    except Error:
        raise
    except Exception as error:  # the libraries raise many kinds on a broken file
        kind = "an xlsx workbook" if start.startswith(b"PK") else "a NetCDF file"
        raise DataError(f"{path} is cut short, damaged, or not {kind}: {error}") from None


def _roles(table: Table, naming: Naming) -> tuple[dict[str, int], list[int]]:
    """The column of each coordinate, and those of the values."""
    axes, others = naming.roles(table.names, table.origin)
    candidates = others if naming.values else [k for k in others if table.holds_numbers(k)]
    # y, z and T also name values: where nothing else could be one, or where the other coordinates fill a grid.
    doubtful = [axis for axis in ("z", "y", "t") if axis in axes and bare(table.names[axes[axis]]) in tuple("yYzZT")]
    for axis in doubtful:
        rest = [k for each, k in axes.items() if each != axis]
        mapped = naming.claims(table.names)[axes[axis]][0] == 0
        if rest and not mapped and not (axis == "y" and "z" in axes):
            alone = not candidates and not any(table.names[k] for k in others)
            if alone or (len(rest) > 1 and _fill_a_grid(table, rest)):
                k = axes.pop(axis)
                candidates = candidates if naming.values else [*candidates, k]
    candidates = candidates or [k for k in others if table.names[k]]
    if not candidates:
        raise DataError(f"{table.origin} has no column of values beside its coordinates: {listed(table.names)}.")
    if not naming.values and len(candidates) > 1:
        names = [table.names[k] for k in candidates]
        if all(map(is_number, names)):
            raise DataError(f"{table.origin} has numbers in its header. Give each point a row: t, x, value.")
        raise DataError(f"{table.origin} has several columns of values: {listed(names)}. {CHOOSE}")
    return axes, candidates


def _fill_a_grid(table: Table, columns: Sequence[int]) -> bool:
    """Whether these coordinates take each of their combinations exactly once."""
    try:
        indices = [levels(table.numbers(k))[1] for k in columns]
    except DataError:
        return False  # time stamps, or a fault that the reading proper reports
    sizes = [int(index.max()) + 1 for index in indices]
    if min(sizes) < 2 or math.prod(sizes) != len(indices[0]):
        return False
    return len(np.unique(np.ravel_multi_index(indices, sizes))) == len(indices[0])

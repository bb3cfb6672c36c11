"""What the user says about a table, checked once for both readers."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from dto.errors import DataError
from dto.io.tables.headers import SECONDS, Naming, clean

MAX_ROWS = 2_000_000

Column = str | Sequence[str] | None
Columns = Mapping[str, str | None] | Sequence[str] | None
Missing = float | str | Iterable[float | str] | None
Origin = str | float | datetime.date | None


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, which documents them."""

    naming: Naming
    sheet: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] | None = None
    time_unit: str | None = None
    origin: Origin = None
    dayfirst: bool | None = None
    date_format: str | None = None
    max_rows: int = MAX_ROWS

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.time_unit is not None and str(self.time_unit) not in SECONDS:
            raise DataError(f"time_unit must be 'us', 'ms', 's', 'min', 'h' or 'd', not {self.time_unit!r}.")
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")


def naming_of(column: Column, columns: Columns) -> Naming:
    if isinstance(columns, str):
        raise DataError(f"columns= maps names to coordinates. To choose the values, write column={columns!r}.")
    if isinstance(columns, Mapping):
        return Naming(texts(column) or (), columns)
    return Naming(texts(column) or (), {}, texts(columns) or ())


def texts(given: Missing) -> tuple[str, ...] | None:
    """One word or number, or several, as they would stand in cells."""
    if given is None:
        return None
    return tuple(map(clean, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (clean(given),)

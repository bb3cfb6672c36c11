"""Named columns of cells, and the cells as numbers."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dto.errors import DataError
from dto.io.tables.headers import clean
from dto.linalg.maps import Array

MAX_ROWS = 2_000_000
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_NUMBER = re.compile(r"[-+−–]?(\d[\d.,'’ ]*|[.,]\d+)([eEdD][-+−]?\d+)?")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a fraction to some and a thousand to others
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ])\d{3}(\1\d{3})*")
_MOMENT = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}\b.*|\d+:\d\d(:\d\d([.,]\d+)?)?")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "-", "--"}
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})


def is_number(cell: object) -> bool:
    return _NUMBER.fullmatch(clean(cell)) is not None


def is_moment(cell: object) -> bool:
    """Whether a cell looks like a date or a time of day."""
    return isinstance(cell, datetime.timedelta) or _MOMENT.fullmatch(clean(cell)) is not None


def check_size(rows: int, limit: int, origin: str) -> None:
    if rows > limit:
        raise DataError(f"{origin} has more than {limit:,} rows. Thin or average the data, or raise max_rows.")


@dataclass(frozen=True)
class Table:
    origin: str
    names: Sequence[str]
    columns: Sequence[Any]  # each an array of numbers or of times, or a sequence of cells
    place: Callable[[int], str]
    """Where the user finds the row of a given index, as in "row 12"."""
    delimiter: str = ""
    decimal: str | None = None

    def fail(self, index: int, cause: str) -> NoReturn:
        raise DataError(f"{self.origin}, {self.place(int(index))}: {cause}")

    def holds_numbers(self, k: int) -> bool:
        """False for labels, notes and the row numbers that pandas writes."""
        if re.fullmatch(r"|Unnamed: \d+", self.names[k]):
            return False
        return any(is_number(cell) for cell in self.columns[k])

    def numbers(self, k: int) -> Array:
        """Column `k` as finite floats."""
        cells = self.columns[k]
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
            values = cells.astype(float)
        else:
            values = self._parsed(k)
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            text = clean(cells[index])
            if text.lower() in _MISSING:
                self.fail(index, f"there is a gap: {self.names[k]!r} has no value. Fill it in, or remove the point.")
            self.fail(index, f"{text[:40]!r} under {self.names[k]!r} is not a finite number. Correct or remove it.")
        return values

    def times(self, k: int, unit: str | None) -> Array:
        """Column `k` as numbers, where time stamps count from the earliest in `unit`."""
        cells = self.columns[k]
        spans = isinstance(cells[0], np.timedelta64 | datetime.timedelta)
        if not (spans or is_moment(cells[0])):
            return self.numbers(k)
        if unit not in _SECONDS:
            self.fail(
                0,
                f"{self.names[k]!r} holds time stamps, such as {clean(cells[0])!r}. To count from the earliest, "
                f"give time_unit= as one of {', '.join(map(repr, _SECONDS))}.",
            )
        if spans:
            stamps = pd.to_timedelta(pd.Series(cells), errors="coerce")
        else:
            stamps = pd.to_datetime(pd.Series(cells), format="ISO8601", utc=True, errors="coerce")
        for index in np.flatnonzero(stamps.isna())[:1]:
            self.fail(index, f"{clean(cells[index])!r} is not a time stamp of the form 2024-03-31 14:05:00.")
        return (stamps - stamps.min()).dt.total_seconds().to_numpy() / _SECONDS[unit]

    def _parsed(self, k: int) -> Array:
        """Cells of text or of mixed kinds, with NaN for those that are not numbers."""
        cells = self.columns[k]
        written = [cell for cell in cells if isinstance(cell, str)]
        mark = self.decimal or self._mark(k, written)
        other = "," if mark == "." else "."
        joined = "".join(written)
        if len(written) == len(cells) and other not in joined and "_" not in joined:
            try:
                return np.array(cells if mark == "." else [cell.replace(",", ".") for cell in cells], dtype=float)
            except ValueError:
                pass  # some cell needs a closer look
        return np.array([_number(cell, mark) for cell in cells])

    def _mark(self, k: int, written: Sequence[str]) -> str:
        """The decimal mark of a column: as its own cells show, or else the rest of the table."""
        joined = "".join(written)
        present = {mark for mark in ".," if mark in joined}
        if present <= {"."} and self.delimiter != ";" and "," not in self._marks:
            return "."
        shown = _shown_mark(written) or (next(iter(self._marks)) if len(self._marks) == 1 else None)
        if present - {shown}:
            grouped = any("." in cell and "," in cell for cell in written)
            for index, cell in enumerate(self.columns[k]):
                text = clean(cell).translate(_SIGNS) if isinstance(cell, str) else ""
                if _EITHER.fullmatch(text) and text[-4] != shown and not grouped:
                    self.fail(
                        index,
                        f"{text!r} under {self.names[k]!r} may be a fraction, or a number of thousands. "
                        "Give the decimal mark: decimal=',' or decimal='.'.",
                    )
        return shown or "."

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the first rows of the columns show beyond doubt."""
        marks = (_shown_mark([cell for cell in cells[:1000] if isinstance(cell, str)]) for cells in self.columns)
        return {mark for mark in marks if mark}


def _shown_mark(cells: Sequence[str]) -> str | None:
    for cell in cells:
        if ("," in cell or "." in cell) and is_number(cell) and not is_moment(cell):
            text = clean(cell).translate(_SIGNS)
            if not _GROUPED.fullmatch(text):
                return max(".,", key=text.rfind)
    return None


def _number(cell: Any, mark: str) -> float:
    if not isinstance(cell, str):
        real = isinstance(cell, int | float | np.integer | np.floating) and not isinstance(cell, bool)
        return float(cell) if real else _number(clean(cell), ".")
    whole, point, fraction = clean(cell).translate(_SIGNS).partition(mark)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    text = whole + "." * len(point) + fraction
    return float(text) if _PLAIN.fullmatch(text) and (mark == "." or "." not in whole) else np.nan

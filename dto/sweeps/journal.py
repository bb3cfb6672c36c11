"""The file of a sweep: plain CSV, a row appended as each case ends, and read back to resume."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dto.errors import DataError

_KEYS = ["model_id", "case_id"]
"""The last two columns. They mark the file as a sweep's, and a row as complete."""


class Journal:
    """The rows that `path` holds, as text by case. It refuses any file but that of an earlier sweep of `model`."""

    def __init__(self, path: str | os.PathLike[str], model: str, columns: Sequence[str]) -> None:
        self.path, self._model = Path(path), model
        if self.path.suffix.lower() != ".csv":
            raise DataError(f"A sweep is saved row by row as CSV, so {self.path} must end in .csv.")
        with self._access():
            known, self.rows = self._read()
        self._columns = [name for name in dict.fromkeys([*columns, *known]) if name not in _KEYS] + _KEYS
        self.rewrite()

    def append(self, case: str, row: Mapping[str, Any]) -> None:
        self.rows[case] = {**row, "model_id": self._model, "case_id": case}
        self._write(self.path, "a", [self.rows[case]])

    def rewrite(self, order: Sequence[str] = ()) -> None:
        """Replace the file in one step, with the cases of `order` last and in that order."""
        self.rows |= {case: self.rows.pop(case) for case in order if case in self.rows}
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        self._write(draft, "w", [dict(zip(self._columns, self._columns, strict=True)), *self.rows.values()])
        with self._access():
            draft.replace(target)

    def _read(self) -> tuple[list[str], dict[str, dict[str, Any]]]:
        text = self.path.read_bytes().decode("utf-8-sig", "replace") if self.path.exists() else ""
        if not text:
            return [], {}
        try:
            reader = csv.DictReader(io.StringIO(text, newline=""))
            columns = list(reader.fieldnames or ())
            rows = list(reader) if set(_KEYS) <= set(columns) else None
        except csv.Error:
            rows = None
        if rows is None:
            raise DataError(f"{self.path} exists and is not the file of a sweep. Choose another name, or remove it.")
        # A crash can leave a row unfinished. Both keys have one length, which tells.
        rows = [row for row in rows if None not in row and len(row["case_id"] or "") == len(self._model)]
        if any(row["model_id"] != self._model for row in rows):
            raise DataError(
                f"{self.path} holds a sweep of another model, or of this one before it was edited. "
                "Choose another name, or remove it."
            )
        return columns, {row["case_id"]: row for row in rows}

    def _write(self, path: Path, mode: str, rows: Sequence[Mapping[str, Any]]) -> None:
        with self._access(), path.open(mode, newline="", encoding="utf-8") as file:
            csv.DictWriter(file, self._columns, lineterminator="\n").writerows(rows)
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def _access(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(f"Cannot use {self.path} for the sweep: {error.strerror}.") from None

"""Tables in text files and workbooks, as people save them: find the header, then take the rows under it."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dto.errors import DataError
from dto.io.tables.headers import EXPECTED, Naming, clean
from dto.io.tables.table import Table, check_size, is_moment, is_number

_HEAD = 500  # rows searched for the header
_BYTES_PER_ROW = 250  # a file far larger than its rows could fill is refused unread
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+\s*([,;\t]|$))|%|//|!)")
_RULE = re.compile(r"[-=_:+ ]+")
_UNIT = re.compile(r"\[.*\]|\(.*\)|units?|s|ms|sec|seconds|min|h|m|cm|mm|km|kg|K|°?C|°?F|k?Pa|k?W|V", re.I)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = Sequence[Any]


@dataclass(frozen=True)
class _Header:
    names: list[str]
    start: int  # the index of the first row under it
    fit: int  # 2: the next row has its width and numbers under its coordinates; 1: one of the two; 0: neither


def read_text(path: Path, naming: Naming, limit: int, decimal: str | None) -> Table:
    origin = str(path)
    lines = _decode(_read_bytes(path, limit), origin).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    found = {
        delimiter: header
        for delimiter in ("\t", ";", ",", "|", " ", "  ")
        if (header := _header([_split(line, delimiter) for line in lines[:_HEAD]], naming))
    }
    if not found:
        raise _no_header(origin, lines[:_HEAD])
    delimiter = max(found, key=lambda each: (found[each].fit, -found[each].start))
    header = found[delimiter]
    rows = _rows(lines, header.start, delimiter, origin)
    return _table(origin, header, rows, limit, delimiter, decimal)


def read_workbook(path: Path, naming: Naming, limit: int, decimal: str | None, sheet: str | None) -> Table:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not concern the numbers
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        if sheet is not None and sheet not in sheets:
            raise DataError(f"{path} has no sheet {sheet!r}. Its sheets are: {', '.join(sheets)}.")
        heads = {}
        for title in sheets if sheet is None else [sheet]:
            sheets[title].reset_dimensions()  # some programs record too few rows
            heads[title] = list(itertools.islice(sheets[title].iter_rows(values_only=True), _HEAD))
        found = {title: header for title, head in heads.items() if (header := _header(head, naming))}
        if not found:
            raise _no_header(str(path), [" ".join(map(clean, row)) for head in heads.values() for row in head])
        best = [title for title in found if found[title].fit == max(header.fit for header in found.values())]
        if len(best) > 1:
            raise DataError(f"{path} has tables on several sheets: {', '.join(best)}. Choose one with sheet=.")
        header = found[best[0]]
        rows = itertools.islice(enumerate(sheets[best[0]].iter_rows(values_only=True), 1), header.start, None)
        return _table(f"{path}, sheet {best[0]!r}", header, rows, limit, "", decimal)


def _read_bytes(path: Path, limit: int) -> bytes:
    """The content, read no further than the limit on rows allows."""
    blocks, lines, size = [], 0, 0
    with path.open("rb") as stream:
        while block := stream.read(1 << 22):
            blocks.append(block)
            lines, size = lines + max(block.count(b"\n"), block.count(b"\r")), size + len(block)
            check_size(lines - _HEAD, limit, str(path))
            if size > (limit + 10_000) * _BYTES_PER_ROW:
                raise DataError(f"{path} is too large. Remove the columns that you do not need, or raise max_rows.")
    return b"".join(blocks)


def _decode(content: bytes, origin: str) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if encoding == "utf-8-sig" and abs(even - odd) > len(content[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise DataError(f"{origin} is cut short or damaged: it is not valid {encoding.upper()}.") from None
        # All code pages agree on digits and delimiters, so a wrong guess can only garble a unit or a name.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise DataError(f"{origin} is not a table. read_field takes CSV, TSV, xlsx and NetCDF files.")
    return text


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s+(?:\[[^]]*]|\([^)]*\)))?', line)]
    if delimiter == "  ":  # names may hold single spaces
        return re.split(r"\s{2,}|\t", line.strip())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _rows(lines: list[str], start: int, delimiter: str, origin: str) -> Iterator[tuple[int, Row]]:
    """The rows from `start` on, with their line numbers."""
    body = ("" if _COMMENT.match(line) else line + "\n" for line in itertools.islice(lines, start, None))
    if delimiter.startswith(" "):
        plain = delimiter == " "
        rows = (line.split() if plain and '"' not in line else _split(line, delimiter) for line in body)
        yield from enumerate(rows, start + 1)
        return
    reader, number = csv.reader(body, delimiter=delimiter, skipinitialspace=True), start + 1
    try:
        for row in reader:
            if start + reader.line_num > number and start + reader.line_num == len(lines):
                raise csv.Error  # it ran on to the end of the file, swallowing the rows between
            yield number, row
            number = start + reader.line_num + 1
    except csv.Error:
        raise DataError(f"{origin}, row {number}: a quotation mark is never closed.") from None


def _trimmed(row: Row) -> list[str]:
    cells = [clean(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_filler(row: Row) -> bool:
    """Whether a row is blank, a comment, or a line drawn under the header."""
    cells = [cell for cell in map(clean, row) if cell]
    return not cells or bool(_COMMENT.match(cells[0])) or all(map(_RULE.fullmatch, cells))


def _header(rows: Sequence[Row], naming: Naming) -> _Header | None:
    """The row that names a coordinate and fits the row under it best. Of several comments, it is the last."""
    content = [k for k, row in enumerate(rows) if not _is_filler(row)]
    cells = [_trimmed(row) for row in rows]
    if naming.given:
        start = next((k for k in content if len(cells[k]) > 1 and any(map(is_number, cells[k]))), None)
        return None if start is None else _Header(list(naming.given), start, len(cells[start]) == len(naming.given))
    best = None
    for k, names in enumerate(cells):
        if names and _COMMENT.match(names[0]):  # NumPy writes the header as a comment
            first = names[0].lstrip("#%/! ")
            names = [first, *names[1:]] if first else names[1:]
        axes = naming.claims(names) if len(names) > 1 else {}
        if not axes:
            continue
        start, below = k + 1, [each for each in content if each > k]
        units = cells[below[0]] if below else []
        if not any(map(is_number, units)) and any(map(_UNIT.fullmatch, units)):
            start = below.pop(0) + 1
        under = cells[below[0]] if below else []
        numeric = any(is_number(under[j]) or is_moment(under[j]) for j in axes if j < len(under))
        header = _Header(names, start, numeric + (len(under) == len(names)))
        if best and (best.fit == 2 or best.names == names) and any(best.start <= each < k for each in content):
            break  # the data have begun: a later header must not hide the rows above it
        if best is None or header.fit > best.fit or header.fit == 2:
            best = header
    return best


def _no_header(origin: str, lines: Sequence[str]) -> DataError:
    lines = [clean(line) for line in lines if clean(line)]
    if not lines:
        return DataError(f"{origin} is empty.")
    first = next((k for k, line in enumerate(lines) if re.match(r"[-+.\"]*\d", line)), 1)
    return DataError(f"{origin}: no header names a coordinate (found {lines[max(first - 1, 0)][:60]!r}). {EXPECTED}")


def _table(
    origin: str, header: _Header, rows: Iterable[tuple[int, Row]], limit: int, delimiter: str, decimal: str | None
) -> Table:
    width = len(header.names)
    numbers: list[int] = []
    cells: list[Any] = []
    for number, row in rows:
        ordinary = len(row) == width and (not isinstance(row[0], str) or row[0][-1:].isdigit()) and row[0] is not None
        if not ordinary:
            if _is_filler(row):
                continue
            if len(_trimmed(row)) > width:
                hint = " Decimal commas need another delimiter, such as a semicolon." * (delimiter == ",")
                raise DataError(f"{origin}, row {number} has {len(row)} cells, but the header has {width}.{hint}")
            if len(row) < width and delimiter.startswith(" "):  # there is no telling which cell is missing
                raise DataError(f"{origin}, row {number} has a gap: {len(row)} cells, but the header has {width}.")
            row = [*row, *[""] * width][:width]
        numbers.append(number)
        cells.extend(row)
        check_size(len(numbers), limit, origin)
    columns = [cells[k::width] for k in range(width)]
    return Table(origin, header.names, columns, lambda index: f"row {numbers[index]}", delimiter, decimal)

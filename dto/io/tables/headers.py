"""What the names of columns mean: which are coordinates, and which hold the values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dto.errors import DataError

AXES = ("t", "x", "y", "z")
_SPELLINGS = {"t": "t", "time": "t", "x": "x", "y": "y", "z": "z", "x1": "x", "x2": "y", "x3": "z"}
_UNIT = re.compile(r"\s*(\[.*\]|\(.*\))$|(\s*[_/,]\s*|\s+in\s+|\s+)(s|ms|sec|seconds|min|h|hours|m|cm|mm|km)$", re.I)
_TEMPERATURE = re.compile(r"[\[(]\s*(°|deg|K\b|C\b|F\b)", re.I)


def clean(cell: object) -> str:
    """A cell's text, without the invisible characters and the odd spaces that editors leave."""
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return " ".join(re.sub("[\u200b-\u200f\u2060\ufeff]", "", text).split())


def bare(name: str) -> str:
    """A column's name without its unit: `t [s]` is `t`."""
    return _UNIT.sub("", name.strip("\"'")) or name


@dataclass(frozen=True)
class Naming:
    """The user's word on the columns: those that hold the values, and what others stand for (None: nothing)."""

    values: tuple[str, ...] = ()
    renamed: Mapping[str, str | None] = field(default_factory=dict)
    given: tuple[str, ...] = ()  # all the names, for a table without a header

    def __post_init__(self) -> None:
        for name, axis in self.renamed.items():
            if axis is not None and str(axis).lower() not in _SPELLINGS:
                raise DataError(
                    f"columns maps {name!r} to {axis!r}. Map a name in the data to t, x, y, z or None, as in "
                    "columns={'depth': 'x'}, and choose the values with column=."
                )

    def claims(self, names: Sequence[str]) -> dict[int, tuple[int, str]]:
        """For each column that may be a coordinate: how strong its claim is (0 is the strongest), and the axis."""
        claims = {}
        for k, name in enumerate(names):
            short = bare(name)
            if short.lower() in _SPELLINGS and not (short == "T" and _TEMPERATURE.search(name)):
                strength = 1 if short[1:].isdigit() else 3 if short in ("T", "X", "Y", "Z") else 2
                claims[k] = (strength, _SPELLINGS[short.lower()])
        for wanted, axis in (*((name, None) for name in self.values), *self.renamed.items()):
            for k in _matches(names, wanted):
                claims.pop(k, None)
                if axis is not None:
                    claims[k] = (0, _SPELLINGS[axis.lower()])
        return claims

    def roles(self, names: Sequence[str], origin: str) -> tuple[dict[str, int], list[int]]:
        """The column of each coordinate, and the columns that may hold the values."""
        ignored = {find(names, name, origin) for name in self.renamed}
        claims = self.claims(names)
        numbered = any(claim == (1, "x") for claim in claims.values())  # beside x1, a column y is a value
        axes: dict[str, int] = {}
        for axis, before in zip(AXES, (None, None, "x", "y"), strict=True):
            ranked = sorted((strength, k) for k, (strength, each) in claims.items() if each == axis)
            if not ranked or (before and ranked[0][0] > 1 and (numbered or before not in axes)):
                continue
            if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
                raise DataError(
                    f"{origin}: both {names[ranked[0][1]]!r} and {names[ranked[1][1]]!r} may be the coordinate {axis}. "
                    f"Rename one, or choose with columns={{{names[ranked[0][1]]!r}: {axis!r}}}."
                )
            axes[axis] = ranked[0][1]
        if not axes:
            raise DataError(f"{origin} has no coordinate among {listed(names)}. {EXPECTED}")
        if self.values:
            return axes, [find(names, name, origin) for name in self.values]
        return axes, [k for k in range(len(names)) if k not in axes.values() and k not in ignored]


CHOOSE = "Choose the values with column=."
EXPECTED = (
    "Coordinates are named t or time, and x, y, z or x1, x2, x3. Map other names with columns={'depth': 'x'}, "
    "or name the columns of a table without a header with columns=['t', 'x', 'value']."
)


def _matches(names: Sequence[str], wanted: str) -> list[int]:
    """The closest matches: as written, then without the unit, then in any letter case."""
    wanted = clean(wanted)
    for form in (str, bare, str.casefold, lambda name: bare(name).casefold()):
        if found := [k for k, name in enumerate(names) if form(name) == form(wanted)]:
            return found
    return []


def find(names: Sequence[str], wanted: str, origin: str) -> int:
    found = _matches(names, wanted)
    if len(found) != 1:
        count = f"{len(found)} columns" if found else "no column"
        raise DataError(f"{origin} has {count} named {wanted!r}. Its columns are {listed(names)}.")
    return found[0]


def listed(names: Sequence[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:20]) + ", ..." * (len(shown) > 20)

"""Spaces and time schemes from their spelling, such as legendre:24 and radau:4x5: the inverse of `str`."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from dto.errors import ProblemError
from dto.grids.box.spaces import Chebyshev, FiniteDifference, Legendre
from dto.grids.elements.space import FiniteElement
from dto.grids.grid import Space
from dto.grids.time.schemes import BackwardEuler, CrankNicolson, Radau, TimeScheme

_SPACES: dict[str, Callable[..., Space]] = {"legendre": Legendre, "chebyshev": Chebyshev, "fd": FiniteDifference}
_SCHEMES: dict[str, Callable[..., TimeScheme]] = {
    "radau": Radau,
    "chebyshev": Chebyshev,
    "crank-nicolson": CrankNicolson,
    "backward-euler": BackwardEuler,
}


def _pieces(text: str) -> tuple[str, tuple[int, ...], list[str]]:
    """The name, the counts, and whatever follows."""
    name, *rest = (piece.strip() for piece in str(text).lower().split(":"))
    if rest and re.fullmatch(r"[0-9]{1,18}([x×][0-9]{1,18})*", rest[0]):
        return name, tuple(map(int, re.split("[x×]", rest[0]))), rest[1:]
    return name, (), rest


def parse_space(text: str) -> Space:
    name, counts, rest = _pieces(text)
    n = counts[0] if len(counts) == 1 else counts or None
    if name in _SPACES and counts and not rest:
        return _SPACES[name](n)
    if name == "fe" and any(piece.startswith("adapted=") for piece in rest):
        raise ProblemError(f"{text!r} stands for an adapted mesh, which no spelling holds. Use its solution's `space`.")
    if name == "fe" and all(re.fullmatch(r"(degree|refinements)=[0-9]{1,3}|cells=\w+", piece) for piece in rest):
        pairs = (piece.split("=") for piece in rest)
        options: dict[str, Any] = {key: value if key == "cells" else int(value) for key, value in pairs}
        return FiniteElement(n, **options)
    raise ProblemError(
        f"{text!r} is not a space. Write legendre:24, chebyshev:24, fd:65 or fe:32, or a number per axis, as in "
        "fd:65x33. Finite elements take options, as in fe:32:degree=2:cells=quadrilateral; on a mesh write fe, "
        "or fe:refinements=1."
    )


def parse_time(text: str) -> TimeScheme:
    name, counts, rest = _pieces(text)
    if name in _SCHEMES and 1 <= len(counts) <= 1 + (name == "radau") and not rest:
        return _SCHEMES[name](*counts)
    raise ProblemError(
        f"{text!r} is not a time scheme. Write radau:4x5 (elements x stages), radau:4, chebyshev:30, "
        "crank-nicolson:40 or backward-euler:40."
    )

"""Showing a solve's steps as they come."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dto.monitor import Progress


def summary(row: Mapping[str, Any]) -> str:
    """A row of the history, in a line."""
    figures = [f"step {row['iteration']}", f"cost {row['cost']:.8g}" if "cost" in row else ""]
    figures += [f"residual {row['residual']:.1e}" if "residual" in row else "", f"{row['seconds']:.1f} s"]
    return "  ".join(filter(None, figures))


@contextmanager
def reporting(progress: bool | Progress | None, label: str) -> Iterator[Progress | None]:
    """The caller's function, or one line on standard error that each step overwrites."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else None
        return
    try:
        yield lambda row: print(f"\r{label}: {summary(row)}".ljust(79), end="", file=sys.stderr, flush=True)
    finally:
        print(file=sys.stderr)

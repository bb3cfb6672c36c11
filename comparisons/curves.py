"""The one kind of plot that the studies need."""

from __future__ import annotations

from typing import Any

import pandas as pd


def curves(
    axes: Any, table: pd.DataFrame, x: str, y: str, by: str, title: str = "", *, log: str = "xy", **style: Any
) -> None:
    """Column `y` over column `x`, one curve per value of `by`. `log` names the logarithmic axes."""
    for label, rows in table.groupby(by, sort=False):
        axes.plot(rows[x], rows[y], **{"marker": "o", "markersize": 3, "label": str(label), **style})
    scales = {f"{axis}scale": "log" if axis in log else "linear" for axis in "xy"}
    axes.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "), **scales)
    axes.set_title(title, fontsize=10)
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.grid(True, alpha=0.3)
    axes.legend(fontsize=7)

"""A figure is rows of strips, and a strip is a few panels that share a title and a colour scale."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

from dto.domains.domain import Domain
from dto.plots.sampling import ROUNDING
from dto.writing import FIGURE_FORMATS, PathLike, extension, replacing

_PAGE = 13.0  # inches


@dataclass(frozen=True)
class Strip:
    title: str
    panels: Sequence[Callable[[Axes], None]]
    scale: ScalarMappable | None = None
    scale_label: str = ""
    size: tuple[float, float] = (3.5, 3.1)  # of one panel, in inches
    shared: bool = False  # whether the panels have the same vertical axis

    @property
    def width(self) -> float:
        return self.size[0] * len(self.panels) + 0.8


class Picture(Figure):
    """A figure that a notebook shows, although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def plain(text: str) -> str:
    """Text that Matplotlib does not read as a formula."""
    return text.replace("$", r"\$")


def axis_name(axis: int, domain: Domain) -> str:
    if domain.coordinates.power:
        return "rz"[axis]
    return "x" if domain.dimension == 1 else "x" + "₁₂₃"[axis]


def legend(axes: Axes, entries: Mapping[str, Artist]) -> None:
    if entries:
        axes.legend(entries.values(), map(plain, entries), fontsize=8, framealpha=0.7, edgecolor="none", loc="best")


def flow(strips: Sequence[Strip]) -> list[list[Strip]]:
    """Fill rows in turn, as with words. Four single panels make a square."""
    page = 2.1 * strips[0].width if [len(strip.panels) for strip in strips] == [1] * 4 else _PAGE
    rows: list[list[Strip]] = [[]]
    for strip in strips:
        if rows[-1] and sum(each.width for each in (*rows[-1], strip)) > page:
            rows.append([])
        rows[-1].append(strip)
    return rows


def compose(rows: Sequence[Sequence[Strip]], title: str = "") -> tuple[Figure, list[list[Axes]]]:
    """The figure, and the axes of each strip."""
    width = max(sum(strip.width for strip in row) for row in rows)
    heights = [max(strip.size[1] for strip in row) for row in rows]
    lines = textwrap.wrap(title, int(9 * width))
    figure = Picture(figsize=(width, sum(heights) + 0.3 * len(lines)), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    if lines:
        figure.suptitle(plain("\n".join(lines)), fontsize=12)
    drawn = []
    for row, band in zip(rows, figure.subfigures(len(rows), 1, False, height_ratios=heights)[:, 0], strict=True):
        widths = [strip.width for strip in row]
        spare = [width - sum(widths)] if width - sum(widths) > 2 else []
        for strip, cell in zip(
            row, band.subfigures(1, len(widths + spare), False, width_ratios=widths + spare)[0], strict=False
        ):
            cell.suptitle(plain(textwrap.fill(strip.title, int(9 * strip.width))), fontsize=10, fontweight="bold")
            drawn.append(list(cell.subplots(1, len(strip.panels), squeeze=False)[0]))
            paint(strip, drawn[-1])
            if strip.scale is not None:
                bar = cell.colorbar(strip.scale, ax=drawn[-1], aspect=22, pad=0.1 / strip.width, shrink=0.9)
                if len(strip.scale_label) <= 4:  # a longer name has no room here, and stands in the title
                    bar.ax.set_xlabel(plain(strip.scale_label), loc="left")
                _style(bar.ax)
                bar.ax.yaxis.set_offset_position("left")
    return figure, drawn


def paint(strip: Strip, panels: Sequence[Axes]) -> None:
    for k, (draw, axes) in enumerate(zip(strip.panels, panels, strict=True)):
        draw(axes)
        _style(axes)
        if k and strip.shared:
            axes.tick_params(labelleft=False)


def _style(axes: Axes) -> None:
    axes.tick_params(labelsize=8, which="both")
    axes.title.set_fontsize(9)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(9)
        axis.get_offset_text().set_fontsize(8)
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-3, 5))


def span(values: Sequence[ArrayLike]) -> tuple[float, float]:
    """The range of the finite values, widened where it is only round-off."""
    finite = np.concatenate([np.ravel(each) for each in values])
    finite = finite[np.isfinite(finite)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low <= ROUNDING * max(abs(low), abs(high)):
        return low - (0.05 * abs(low) or 1.0), high + (0.05 * abs(high) or 1.0)
    return low, high


def save_figure(figure: Figure, path: PathLike) -> None:
    suffix = extension(path, FIGURE_FORMATS)
    with replacing(path) as draft:
        figure.savefig(draft, format=suffix[1:], dpi=130)

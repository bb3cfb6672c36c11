"""`python -m manual.pictures [MODEL]...` solves the catalogue's models, and draws them for the gallery."""

from __future__ import annotations

import contextlib
import io
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import dto
from manual.catalogue import DOCS, Model

GRIDS: dict[str, dict[str, Any]] = {
    "cylinder": {"refine": False},
    "poisson-degenerate": {"refine": False},
    "state-bound-square": {"refine": False},
    "state-bound-disc": {"refine": False},
    "poisson-lobes": {"space": dto.FiniteElement(128)},
    "cooling-plate": {"space": dto.FiniteElement(degree=2), "time": dto.Radau(8, 3)},
    "fast-charge": {"space": dto.Legendre(16), "time": dto.BackwardEuler(200)},
    "diffuser": {"method": "ipopt", "space": dto.Legendre(3, edges=tuple(np.linspace(0, 1, 19)))},
}
"""For the models that are slow to refine, or whose controls need more of a grid than their costs do."""

_WIDTH, _COLOURS = 1000, 128


def solved(name: str) -> dto.Solution:
    return dto.solve(dto.catalogue[name](), **{"method": "auto", **GRIDS.get(name, {})})


def drawn(solution: dto.Solution) -> Figure:
    """The readings of a fit, and else the states and controls alone."""
    if solution.parts:
        return solution.plot()
    return replace(solution, adjoints={}, multipliers={}).plot(fields=[*solution.states, *solution.controls], title="")


def save(figure: Figure, path: Path) -> None:
    """With a palette, which takes a third of the bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=min(110, _WIDTH / figure.get_figwidth()))
    path.parent.mkdir(parents=True, exist_ok=True)
    image = Image.open(buffer).convert("RGB")
    image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)


def front_page() -> None:
    """Run the README's model as it stands, which saves its own picture."""
    code = re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.DOTALL)[0]
    with contextlib.chdir(DOCS / "figures"):
        exec(code, {})


def main(names: list[str]) -> None:
    if not names:
        front_page()
    for name in names or dto.catalogue:
        solution = solved(name)
        save(drawn(solution), DOCS / Model(name).picture)
        print(f"{name}: {solution}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

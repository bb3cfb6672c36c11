"""The reference's pages: an entry for each public name, which mkdocstrings fills from its docstring."""

from __future__ import annotations

import dto

PAGES = {
    "Statements": ("problem", "models"),
    "Domains": ("domains",),
    "Solving": ("solving", "comparing", "sweeps", "printing", "accuracy"),
    "Results": ("results",),
    "Grids": ("grids",),
    "Methods": ("planning", "indirect", "nlp"),
    "Files": ("io",),
    "Errors": ("errors",),
}
"""The parts of `dto` whose public names stand on each page, in this order."""

RETURNED = ("dto.comparing.Comparison", "dto.accuracy.verify.Verification", "dto.printing.presentation.Writeup")
"""Classes that users get back, but never name."""

MEMBERS: dict[str, bool | list[str]] = {
    "Problem": True,
    "Solution": True,
    "Comparison": True,
    "Verification": True,
    "Writeup": ["latex"],
    "Field": ["values", "points", "times", "integral", "plot", "animate"],
    "Mesh": ["read", "with_boundary", "regions", "region"],
    "Disc": ["with_boundary"],
}
"""The members that are for users. Those of any other class serve the solvers."""

_FIRST = {"Problem", "solve", "Solution", "Error", "Auto", "Ipopt"}


def path(title: str) -> str:
    return f"reference/api/{title.lower()}.md"


def page(title: str) -> str:
    homes = {f"dto.{name}": getattr(dto, name).__module__ for name in dto.__all__}
    names = [name for part in PAGES[title] for name, home in homes.items() if home.split(".")[1] == part]
    names.sort(key=lambda name: name.removeprefix("dto.") not in _FIRST)
    names += RETURNED if title == "Results" else ()
    return "\n\n".join([f"# {title}", *map(_entry, names)]) + "\n"


def _entry(name: str) -> str:
    if name == "dto.catalogue":  # `dto.models` lies outside the folder that mkdocstrings reads
        return f"## `catalogue` {{ #{name} }}\n\n{dto.catalogue.__doc__}"
    members = MEMBERS.get(name.rpartition(".")[2], False)
    return f"::: {name}" + ("" if members is True else f"\n    options:\n      members: {members}")

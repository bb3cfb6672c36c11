"""HTML for notebooks and the report. All text is escaped, and mathematics is MathML, which needs no script."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape, unescape
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from dto.grids.spelling import brief
from dto.io.frames import cell_text, split_notes, text_rows

if TYPE_CHECKING:
    import pandas as pd

    from dto.results.solution import Solution

_TAGS = re.compile(r"math|m(row|[ino]|text|space|sub|sup|subsup|frac|sqrt|root|over|under|underover|table|t[rd]|style)")
_ATTRIBUTES = re.compile(r"mathvariant|stretchy|fence|form|accent|width|columnalign|displaystyle|scriptlevel|[lr]space")


def text(value: object) -> str:
    """Escaped text. A notebook would typeset what stands between two dollar signs in one element."""
    return escape(str(value)).replace("$", "<span>$</span>")


def facts(solution: Solution) -> dict[str, object]:
    """What a reader wants to know of a solution first."""
    names = ("method", "route", "status", "cost", "error_estimate", "control_error")
    found = {name: getattr(solution, name) for name in names}
    found |= {"chosen because": solution.choice} if solution.choice else {}
    for name, value in solution.controls.items():
        if not callable(value):
            found[f"control {name}"] = ", ".join(f"{each:.7g}" for each in np.ravel(value))
    found |= {f"violation of {name}": clause for name, clause in solution.violations.items()}
    found |= {"space": brief(solution.space), "time": brief(solution.time)}
    return found | {name: getattr(solution, name) for name in ("iterations", "unknowns", "seconds")}


def held_arcs(solution: Solution) -> pd.DataFrame | None:
    """One table of the arcs of all controls that some limit holds back; None if there is no such control."""
    import pandas as pd

    tables = {name: table for name, table in solution.arc_tables.items() if (table["limit"] != "free").any()}
    if not tables:
        return None
    return pd.concat(tables, names=["control", None]).reset_index("control").reset_index(drop=True)


def _labelled(label: str, content: str) -> str:
    return f'<tr><th style="text-align:left">{text(label)}</th><td style="text-align:left">{content}</td></tr>'


def facts_html(values: Mapping[str, object]) -> str:
    rows = (
        _labelled(name.replace("_", " "), text(shown))
        for name, value in values.items()
        if (shown := cell_text(value, name))
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def solution_html(solution: Solution) -> str:
    names = {"states": ", ".join(solution.states), "controls": ", ".join(solution.controls)}
    arcs = held_arcs(solution)
    return facts_html(facts(solution) | names) + ("" if arcs is None else table_html(arcs))


def table_html(table: pd.DataFrame, keys: Sequence[str] = ()) -> str:
    table, notes = split_notes(table, keys)
    header, rows, numeric = text_rows(table)

    def line(tag: str, cells: Iterable[str]) -> str:
        sides = ("right" if each else "left" for each in numeric)
        parts = (
            f'<{tag} style="text-align:{side}">{text(cell)}</{tag}>' for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    head, body = line("th", (name.replace("_", " ") for name in header)), "".join(line("td", row) for row in rows)
    return (
        f'<div style="overflow-x:auto"><table class="figures"><thead>{head}</thead><tbody>{body}</tbody></table></div>'
        + "".join(f'<p class="note">{text(each)}</p>' for each in notes)
    )


def comparison_html(comparison: Any) -> str:
    verdict = getattr(comparison, "verdict", None)
    table = comparison.table.dropna(axis="columns", how="all").drop(columns="converged")
    effort = [
        name for name in ("space", "time", "unknowns", "iterations", "seconds", "status", "reason") if name in table
    ]
    tables = table_html(table.drop(columns=effort)) + "<br>" + table_html(table[["method", *effort]], ["method"])
    return tables + (f'<p class="verdict">{text(verdict)}</p>' if verdict else "")


def formulas_html(lines: Iterable[tuple[str, str, str]]) -> str:
    """Rows of a label, plain text and LaTeX, typeset."""
    rows = (
        _labelled(label * (k == 0), _formula(plain, latex))
        for label, group in itertools.groupby(lines, key=lambda line: line[0])
        for k, (_, plain, latex) in enumerate(group)
    )
    return f'<div style="overflow-x:auto"><table class="formulas">{"".join(rows)}</table></div>'


def _formula(plain: str, latex: str) -> str:
    from latex2mathml.converter import convert_to_element

    try:
        spaced = re.sub(r"(?<=[\w}]) (?=\{*\\mathrm)", r"\\,", latex)  # a word must not touch the factor before it
        return _serialized(convert_to_element(r"\displaystyle " + spaced))
    except Exception:  # the converter has an exception class for each piece of LaTeX that it lacks
        return f"<code>{text(plain)}</code>"


def _serialized(element: ElementTree.Element) -> str:
    """The converter's own output leaves text unescaped, and honours \\href: a name could carry markup through it."""
    if not _TAGS.fullmatch(element.tag):
        raise ValueError(element.tag)
    content = unescape(element.text or "")
    if element.tag == "mtext":
        content = re.sub(r"\\([_$%&#{}])", r"\1", content)
    if re.match(r"\\[A-Za-z]", content):
        raise ValueError(content)  # a command that the converter passed through
    attributes = "".join(f' {key}="{escape(value)}"' for key, value in element.items() if _ATTRIBUTES.fullmatch(key))
    return f"<{element.tag}{attributes}>{escape(content)}{''.join(map(_serialized, element))}</{element.tag}>"

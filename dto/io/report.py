"""A comparison as one HTML page that needs no network and no script."""

from __future__ import annotations

import base64
import io
from html import escape
from importlib.metadata import version
from typing import Any

from dto.errors import UnsupportedError
from dto.io.markup import comparison_html, formulas_html, text
from dto.plots import plot_solution
from dto.printing.presentation import derive
from dto.writing import PAGE_FORMATS, PathLike, check_writable, write_text

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 70rem; margin: 0 auto;
       padding: 1.5rem; overflow-wrap: break-word }
h1 { margin-bottom: .2rem }
h2 { margin-top: 2.2rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dae2; font-size: 1.25rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .55rem }
th { font-weight: 600; font-size: .85rem; color: #4a5568 }
.figures { font-size: .9rem }
.figures th { vertical-align: bottom; border-bottom: 2px solid #4a5568 }
.figures td { white-space: nowrap; border-bottom: 1px solid #e4e8ee }
.formulas th { white-space: nowrap; padding-right: 1.5rem }
.formulas td { padding: .4rem 0 }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", math }
.verdict { background: #f0f4fa; border-left: 4px solid #3465a4; padding: .6rem 1rem }
.note, footer { color: #4a5568; font-size: .9rem }
footer { margin-top: 2rem }
img { max-width: 100% }
"""


def write_report(
    comparison: Any, path: PathLike, *, title: str = "Comparison of methods", description: str = ""
) -> None:
    """The table and the verdict, the problem and its optimality system, and the figures."""
    check_writable(path, PAGE_FORMATS)
    problem, solutions = comparison.problem, comparison.solutions
    arguments = ", ".join(f"{name} = {value}" for name, value in problem.arguments.items())
    sections = {
        "Result": comparison_html(comparison),
        "Problem": formulas_html(problem.lines()),
        "Optimality system": _optimality(problem),
    }
    if solutions:
        name = comparison.reference
        sections[f"Solution by {name}"] = _image(plot_solution(solutions[name]), f"The fields that {name} found")
        if len(solutions) > 1:
            sections["Differences"] = _image(comparison.plot(), "The methods' fields and their differences")
    body = "\n".join(f"<h2>{text(heading)}</h2>\n{content}" for heading, content in sections.items())
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{text(title)}</h1>
<p>{text(description)}</p>
<p class="note">{text(arguments)}</p>
{body}
<footer>Written by dto {version("dto")}.</footer>
</body>
</html>
"""
    write_text(path, page)


def _optimality(problem: Any) -> str:
    try:
        return formulas_html(derive(problem).lines()[len(problem.lines()) :])  # it begins with the statement
    except UnsupportedError as error:
        return f"<p>{text(error)}</p>"


def _image(figure: Any, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" width="{round(96 * figure.get_figwidth())}" src="{source}">'

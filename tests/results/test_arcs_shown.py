"""A control's error and its arcs, wherever a solution is shown."""

import json

import pytest

import dto
from dto.cli import main


@pytest.fixture(scope="module")
def solution():
    return dto.solve(dto.catalogue["brachistochrone"]())


def test_a_plot_marks_the_junctions_and_names_the_constraint(solution):
    (axes,) = [axes for axes in solution.plot().axes if axes.get_ylabel() == "angle"]
    upright = [line.get_xdata()[0] for line in axes.lines if line.get_linestyle() == ":"]
    assert upright == list(solution.arcs("angle")["start"][1:])
    assert "held by ramp" in [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_report_and_the_summary_have_both(solution, tmp_path):
    solution.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Arcs" in page and ">ramp<" in page and f"{solution.control_error:.1e}" in page
    assert f"control error {solution.control_error:.1e}" in repr(solution)


def test_the_command_line_has_both(capsys):
    def output(*flags):
        with pytest.raises(SystemExit, match="0"):
            raise SystemExit(main(["solve", "catalyst-mixing", *flags]))
        return capsys.readouterr().out

    assert all(word in output() for word in ("control error", "upper"))
    found = json.loads(output("--json"))
    assert [arc["limit"] for arc in found["arcs"]["share"]] == ["upper", "free", "lower"]
    assert 0 < found["control_error"] < 2e-3


@pytest.mark.slow
def test_comparisons_and_sweeps_table_the_error():
    assert (dto.compare(dto.catalogue["catalyst-mixing"]()).table["control_error"] < 2e-3).all()
    assert (dto.sweep("catalyst-mixing", {"length": [1, 2]}, rtol=1e-3, workers=1)["control_error"] < 2e-3).all()

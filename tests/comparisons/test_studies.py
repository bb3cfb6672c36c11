"""Each study's quick mode runs, writes its files, and shows in small what the full study shows."""

import pandas as pd
import pytest
import sympy

from comparisons.__main__ import STUDIES, main, perform
from comparisons.published.exact_errors import bump
from comparisons.studies.strategies import differences


@pytest.fixture
def quick(tmp_path):
    def tables(name):
        found = perform(name, quick=True, out=tmp_path)
        assert len(list(tmp_path.glob("*.csv"))) == len(found)
        return found.get("", found)

    return tables


def test_every_study_has_a_test():
    assert [name for name in STUDIES if f"test_{name}" not in globals()] == []


@pytest.mark.slow
def test_coverage(quick):
    """Of 20 intervals, fewer than 16 cover the truth in one run out of 400."""
    table = quick("coverage")
    assert (table["covered"] >= 0.8).all()
    assert (table["scatter"] / table["standard_error"]).between(0.6, 1.5).all()


def test_the_runner_prints_and_writes(tmp_path, capsys):
    main(["particles", "--quick", "--out", str(tmp_path / "new")])
    assert "ddft-source-1d" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "new" / "particles.csv").published.item() == 0.0383
    assert (tmp_path / "new" / "particles.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cure"), [(["rutes"], "The studies are: routes"), (["--out", __file__], "folder")]
)
def test_the_runner_refuses_bad_input(arguments, cure, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert cure in capsys.readouterr().err


@pytest.mark.slow
def test_routes(quick):
    tables = quick("routes")
    direct, indirect = tables["same-grid"].itertuples()
    assert direct.cost == pytest.approx(indirect.cost, rel=1e-7)
    assert direct.achieved > 0 > direct.reported
    strong, weak = tables["strong-and-weak"].mass_change.abs()
    assert weak < 1e-10 and strong > 1e-2
    assert tables["gradients"].discrete.item() < 1e-5 and tables["gradients"].continuous.item() > 1e-2
    sweeps = tables["small-beta"].query("method == 'fixed-point'")
    assert sweeps.steps.iloc[1] > sweeps.steps.iloc[0] and (sweeps.reported.abs() < 1e-6).all()


@pytest.mark.slow
def test_route_gaps(quick):
    tables = quick("route_gaps")
    gaps = tables["one-grid"].set_index(["problem", "grid"]).gap
    assert gaps[:, "Legendre, Radau"].max() < 1e-6
    assert gaps["fast-charge", "Legendre, Crank–Nicolson"] > 1e-3
    assert gaps["cooling", "Legendre, Crank–Nicolson"] < 1e-6
    assert (tables["to-accuracy"].error < 1e-3).all()


def test_work_precision(quick):
    for _, (coarse, fine) in quick("work_precision")["runs"].groupby("route").cost_error:
        assert fine < coarse / 3


def test_particles(quick):
    (row,) = quick("particles").itertuples()
    assert round(row.dto, 4) == round(row.otd, 4) == row.published


def test_exact_errors(quick):
    tables = quick("exact_errors")
    coarse, fine = tables["zero"].control
    assert fine < 1e-3 * coarse
    assert tables["perturbed"].control.item() < 1e-2


def test_the_bump_is_four_times_the_step_times_its_complement():
    step = sympy.exp(-0.7 / 0.31) / (sympy.exp(-0.7 / 0.31) + sympy.exp(-0.7 / 0.71))
    assert float(bump(0.3)) == pytest.approx(float(4 * step * (1 - step)))


def test_fixed_point(quick):
    table = quick("fixed_point")["methods"].set_index("method")
    assert (table.control_error < 1e-3).all()
    assert table.evaluations["anderson 20"] < table.evaluations["armijo-wolfe"]


@pytest.mark.slow
def test_active_sets(quick):
    tables = quick("active_sets")
    spectral, differences = tables["control"].itertuples()
    assert spectral.control < 1e-12
    assert differences.control == pytest.approx(differences.published_control, rel=1e-4)
    assert tables["state"].cost[0] == pytest.approx(tables["state"].cost[1], rel=1e-6)


def test_opinions(quick):
    (row,) = quick("opinions").itertuples()
    assert row.gap < 1e-2 and row.otd == pytest.approx(2.302, rel=3e-2)
    # By Cauchy and Schwarz, ½a + ½βb is at most ½√((1 + β)(a² + βb²)).
    assert 0 < row.unsquared <= ((1 + row.beta) * 2 * row.otd) ** 0.5 / 2


def test_swarm(quick):
    (row,) = quick("swarm").itertuples()
    assert row.gap < 1e-6 and row.otd < row.uncontrolled


def test_gradient_flow(quick):
    tables = quick("gradient_flow")
    euler = tables["meshes"].iloc[0]
    assert abs(euler.steps - euler.published_steps) <= 1
    assert tables["propagators"].cost.item() == pytest.approx(euler.cost, rel=1e-3)
    assert tables["slices"].gain.iloc[-1] > 1.5


@pytest.mark.slow
def test_sobolev(quick):
    tables = quick("sobolev")
    (row,) = tables["ill-posed"].itertuples()
    assert row.cost < 0.1875 / 2 and abs(row.mean) < 1e-12  # 0.1875 is the cost without control
    assert tables["regularized"].cost[1] == pytest.approx(tables["regularized"].cost[0], rel=1e-6)
    differences, coarse, fine = tables["kappa"].iloc[7, 1:]
    assert differences < 1e-5 and fine < coarse / 10


def test_multigrid(quick):
    table = quick("multigrid")
    assert (table.gap < 1e-8).all() and table.steps.max() <= 15


def test_barrier(quick):
    tables = quick("barrier")
    assert tables["methods"].cost.to_list() == pytest.approx([tables["methods"].cost[0]] * 3, rel=1e-6)
    assert len(tables["path"]) > 3 and tables["path"].cost.is_monotonic_decreasing


@pytest.mark.slow
def test_adaptive(quick):
    table = quick("adaptive")
    uniform, adaptive = (table[table.mesh == mesh].iloc[-1] for mesh in ("uniform", "adaptive"))
    assert adaptive.error < 0.7
    assert adaptive.error * adaptive.nodes < uniform.error * uniform.nodes


@pytest.mark.slow
def test_error_estimates(quick):
    """A plain solve aims at 1e-3."""
    tables = quick("error_estimates")
    runs = tables["runs"]
    assert tables["summary"].solved.sum() == len(runs) == 4 and (runs.true_error <= 1e-3).all()
    assert runs.ratio.count() and runs.ratio.min() > 1


def test_strategies(quick):
    table = quick("strategies")
    chosen = table.set_index(["model", "job"])["strategies"]
    assert "linear solve: modes" in chosen["heat", "indirect"]
    assert not chosen.str.contains("failed").any()
    assert differences(table, table.assign(cost=table["cost"] * (1 + 1e-10))).empty
    assert len(differences(table, table.assign(steps=table["steps"] + (table["job"] == "direct")))) == 2

import numpy as np
import pytest

pytest.importorskip("casadi")

from comparisons import benchmark
from comparisons.timing import fits, plants
from comparisons.timing.large import by_hand, checks


@pytest.mark.parametrize("name", ["flow-1d", "flow-2d-12", "semilinear", "opinion"])
def test_the_peer_reaches_the_same_cost(name):
    case = benchmark.cases(quick=True)[name]
    assert case.peer({})["cost"] == pytest.approx(case.ours()["cost"], rel=1e-6)


def test_the_peer_of_a_fit_can_be_as_accurate_as_is_asked():
    log = fits.logged(fits.HALF, fits.SECONDS, 50, fits.NOISE, np.random.default_rng(0))
    truth = fits.closed_form(log)
    assert (
        fits.error(fits.peer(log, 40, "LSODA", 1e-8), truth) < 1 < fits.error(fits.peer(log, 5, "LSODA", 1e-8), truth)
    )


def test_different_costs_are_noticed():
    cases = benchmark.cases()
    assert not cases["flow-1d"].agree([1.0, 1.0, 1.00001])
    assert not cases["best"].agree([1.0, 1.0, 1.0])


def test_an_unknown_case_lists_the_known(capsys):
    with pytest.raises(SystemExit):
        benchmark.main(["--quick", "--case", "flow"])
    assert "flow-1d, flow-2d-12" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_prints_its_tables(capsys):
    assert benchmark.main(["--quick", "--repeats", "1", "--case", "semilinear", "--case", "growth-bridge"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("same cost", "linear algebra", "ten times the unknowns"))


def test_the_hand_written_heat_control_reaches_the_same_cost():
    assert by_hand.heat(8, 8, 1e-4)["cost"] == pytest.approx(checks.square(8, 8)["cost"], rel=1e-8)


def test_pyomo_dae_reaches_the_same_height():
    assert plants.rocket_by_hand(10)["cost"] == pytest.approx(plants.rocket(10)["cost"], rel=1e-5)

"""Artioli's discrete problem: the published costs, and the step counts that the description determines."""

import pytest

from comparisons.published_flow import COSTS, COUNTS, OFFSET, build, published_method
from tests.nlp.solving import solve

QUICK = [((1.0, 0.01, 4), "paraflows"), ((1.0, 0.01, 8), "paraflows")]
SLOW = [
    *(((1.0, 0.01, cells), "paraflow") for cells in (4, 8)),
    *(((1.0, 0.01, cells), "euler") for cells in (4, 8)),
    *((case, "paraflows") for case in COUNTS if case[2] >= 16),
    ((0.8, 0.05, 32), "euler"),
]


@pytest.mark.parametrize(("case", "name"), [*QUICK, *(pytest.param(*run, marks=pytest.mark.slow) for run in SLOW)])
def test_step_counts(case, name):
    _, monitor = solve(build(*case), published_method(name))
    assert abs(monitor.iterations - COUNTS[case][name]) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("case", COSTS)
def test_costs(case):
    result, _ = solve(build(*case), published_method("adam", nu=case[1]))
    assert result.cost + OFFSET == pytest.approx(COSTS[case], abs=2e-5)

"""Each ordinary feature, mixed with two others, against finite volumes in CasADi and against a replay."""

import numpy as np
import pytest

import dto
from comparisons.mixed_problems import FEATURES, distance, draw

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::dto.DtoWarning")]


@pytest.mark.parametrize("feature", FEATURES)
def test_the_control_is_right_and_keeps_its_limits(feature):
    rod = draw(feature)
    problem = rod.problem()
    solution = dto.solve(problem)
    cost, shares, control = rod.optimum(20, 200)
    jumps = rod.has("bang-bang")  # each is smeared over a step of the reference
    assert solution.cost == pytest.approx(cost, rel=6e-3)
    assert distance(solution, shares, control) < (4e-2 if jumps else 1.5e-2)

    times = np.linspace(0, solution["u"].timeline.interval[1], 4001)
    ours = solution["u"](t=times)
    assert np.abs(np.diff(ours[20:])).sum() < 1.1 * np.abs(np.diff(control)).sum() + 0.05 * np.ptp(control)
    if rod.has("rate"):
        assert np.abs(np.diff(ours) / np.diff(times)).max() <= 5 * (1 + 1e-6)
    replay = dto.simulate(problem, solution, rtol=1e-4)
    assert replay.cost == pytest.approx(solution.cost, rel=1e-3)
    if rod.has("state bound", "sensor bound"):
        watched = replay["y"](np.linspace(0, 1, 201)[:, None] if rod.has("state bound") else 0.75, t=times)
        assert watched.max() <= rod.peak + 2e-3 * np.ptp(watched)

"""The one Newton loop, on scalar equations whose roots are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dto.linalg.newton import PSEUDO_TIME, Step, newton


def on_arctan(x, damping, _previous):
    """Undamped, Newton's method diverges on arctan from beyond 1.39."""
    slope = 1 / (1 + x**2) + damping
    step = -np.arctan(x) / slope
    return Step(x + step, abs(step), abs(np.arctan(x + step) + damping * step) / slope / (abs(step) or 1.0))


def test_it_converges_quadratically_and_reports_each_step():
    sizes = []

    def attempt(x, _damping, previous):
        step = (2 - x**2) / (2 * x)
        return Step(x + step, abs(step), abs(step) / previous if np.isfinite(previous) else None)

    root = newton(attempt, 1.0, 1e-14, report=lambda step, _, is_done: sizes.append((step.size, is_done)))
    assert root.iterate == pytest.approx(np.sqrt(2), abs=1e-14)
    assert [is_done for _, is_done in sizes] == [False] * (root.steps - 1) + [True]
    assert sizes[3][0] == pytest.approx(sizes[2][0] ** 2 / (2 * np.sqrt(2)), rel=1e-2)


@given(st.floats(1.5, 20))
def test_pseudo_time_reaches_a_root_that_undamped_steps_miss(start):
    assert newton(on_arctan, start, 1e-12, 80) is None
    assert abs(newton(on_arctan, start, 1e-12, 80, PSEUDO_TIME).iterate) < 1e-11


def test_it_ends_at_rounding_but_not_at_a_stall_above_that():
    def stalled(size):
        return newton(lambda x, *_: Step(x, size, 0.8), 0.0, 1e-14, 10)

    assert stalled(1e-9).steps == 1
    assert stalled(1e-4) is None

import pytest

from dto.errors import ConvergenceError
from dto.linalg.line_search import line_search
from dto.monitor import OutOfTime


def failing(error):
    def attempt(length):
        if length > 0.3:
            raise error("too far")
        return length

    return attempt


def test_a_failure_shortens_the_step_but_running_out_of_time_ends_the_search():
    assert line_search(failing(ConvergenceError), 1.0, 5) == (0.25, 0.25)
    assert line_search(failing(ConvergenceError), 1.0, 2) is None
    with pytest.raises(OutOfTime):
        line_search(failing(OutOfTime), 1.0, 5)


def test_a_short_step_grows_until_both_conditions_hold_or_exclude_each_other():
    assert 0.27 <= line_search(failing(ConvergenceError), 0.07, 10, lambda length: length < 0.27)[1] <= 0.3
    assert 0.3 / 1.3 < line_search(failing(ConvergenceError), 0.01, 20, lambda _: True)[1] <= 0.3

import numpy as np
import pytest

from dto.discrete.splines import Bernstein


def sampled(seed, continuous):
    random = np.random.default_rng(seed)
    edges = np.cumsum(random.uniform(0.1, 1, 6))
    spline = Bernstein(edges, random.integers(1, 7, 5), continuous)
    x = np.linspace(edges[0], edges[-1], 20_001)
    return spline, random.normal(size=spline.size), x, np.searchsorted(edges[1:-1], x)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_coefficients_bound_a_spline_and_its_variation(seed, continuous):
    spline, coefficients, x, elements = sampled(seed, continuous)
    values = spline.at(x, elements) @ coefficients
    assert coefficients.min() - 1e-12 <= values.min() and values.max() <= coefficients.max() + 1e-12
    assert np.abs(np.diff(values)).sum() <= np.abs(np.diff(coefficients)).sum() + 1e-12
    assert np.trapezoid(values, x) == pytest.approx(spline.weights @ coefficients, abs=2e-3)
    assert spline.at(x, elements) @ spline.points == pytest.approx(x)


@pytest.mark.parametrize("seed", range(5))
def test_the_rate_is_a_spline_of_the_differences(seed):
    spline, coefficients, x, elements = sampled(seed, continuous=True)
    slopes = np.diff(spline.at(x, elements) @ coefficients) / np.diff(x)
    rates = spline.rates.at((x[1:] + x[:-1]) / 2, elements[1:]) @ spline.derivative @ coefficients
    inside = np.diff(elements) == 0
    assert slopes[inside] == pytest.approx(rates[inside], abs=1e-3)

import numpy as np
import pytest
from scipy import integrate

import dto
from dto.grids.grid import Kernel


def wave(*x):
    return np.cos(np.pi * x[0]) + np.sin(2 * np.pi * x[-1] / 3 * (len(x) > 1))


def convolved(space, box, kernel):
    grid = space.on(box)
    return grid, grid.convolution(kernel)(wave(*grid.points.T))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("radius", [0.3, np.inf])
def test_a_kinked_kernel_on_an_interval(periodic, radius):
    kernel = Kernel(lambda s: np.exp(-np.abs(s[0])) + s[0], radius)
    grid, values = convolved(dto.Legendre(24), dto.Box((0, 2), periodic=periodic), kernel)
    for (x,), value in zip(grid.points[::5], values[::5], strict=True):
        low, high = np.clip((-1, 1) if periodic else (x - 2, x), -radius, radius)
        exact = integrate.quad(lambda s, x=x: kernel.function([s]) * wave(x - s), low, high, points=[0])[0]
        assert value == pytest.approx(exact, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("norm", [2, np.inf])
def test_a_cut_kernel_in_a_rectangle(periodic, norm):
    radius, lengths = 0.7, (2, 3)
    kernel = Kernel(lambda s: s[0] + np.exp(s[0] * s[1]), radius, norm)
    grid, values = convolved(dto.Chebyshev(20), dto.Box((0, 2), (0, 3), periodic=periodic), kernel)
    for x, value in zip(grid.points[[0, 65, 210]], values[[0, 65, 210]], strict=True):
        ranges = [(-9, 9) if wraps else (at - size, at) for wraps, at, size in zip(periodic, x, lengths, strict=True)]

        def chord(s, side, ranges=ranges):
            return np.clip(side * (np.sqrt(radius**2 - s**2) if norm == 2 else radius), *ranges[1])

        exact = integrate.dblquad(
            lambda b, a, x=x: kernel.function([a, b]) * wave(x[0] - a, x[1] - b),
            *np.clip(ranges[0], -radius, radius),
            lambda s: chord(s, -1),
            lambda s: chord(s, 1),
        )[0]
        assert value == pytest.approx(exact, abs=1e-6)


def test_a_ball_in_a_cube_has_its_volume():
    grid = dto.Legendre(5).on(dto.Box((0, 2), (0, 2), (0, 2)))
    volumes = grid.convolution(Kernel(lambda s: 1 + 0 * s[0], 0.3))(np.ones(125)) / (4 / 3 * np.pi * 0.3**3)
    assert volumes[[0, 2, 12, 62]] == pytest.approx([1 / 8, 1 / 4, 1 / 2, 1], rel=1e-8)


@pytest.mark.parametrize("periodic", [False, True])
def test_applying_and_assembling_agree(periodic):
    grid = dto.Legendre((5, 6)).on(dto.Box((0, 2), (0, 3), periodic=periodic))
    factors = [[np.sin, np.exp], [np.cos, np.cos]]
    whole = Kernel(lambda s: np.sin(s[0]) * np.exp(s[1]) + np.cos(s[0]) * np.cos(s[1]))
    values = np.random.default_rng(0).normal(size=30)
    expected = grid.convolution(whole)(values)
    for operator in (grid.convolution(whole), grid.convolution(Kernel(whole.function, factors=factors))):
        assert operator(values) == pytest.approx(expected)
        assert operator.matrix() @ values == pytest.approx(expected)

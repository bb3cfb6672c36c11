"""Inverses that are made of others, against dense solves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dto.linalg.diagonalization import StageModes, axis_modes, by_schur_form
from dto.linalg.inverses import chebyshev, gauss_seidel, iterated, jacobi, lifted
from dto.linalg.packing import Packing

SEEDS = st.integers(0, 1000)
BLOCKS = Packing({"a": (3,), "b": (4,)})


def product_with(matrix):
    return lambda change, keys: BLOCKS.unpack(matrix @ BLOCKS.pack(change), keys)


def exactly(key, block):
    return lambda rows: {key: np.linalg.solve(block, rows[key])}


@settings(max_examples=10)
@given(SEEDS)
def test_elimination_around_the_schur_complement_is_exact(seed):
    random = np.random.default_rng(seed)
    matrix, wanted = random.uniform(-1, 1, (7, 7)) + 8 * np.eye(7), random.normal(size=7)
    matrix[:3, :3] = np.diag(pivots := random.uniform(4, 8, 3))
    schur = matrix[3:, 3:] - matrix[3:, :3] @ (matrix[:3, 3:] / pivots[:, None])
    first = ["a"], jacobi({"a": pivots})
    inverse = gauss_seidel(product_with(matrix), [first, (["b"], exactly("b", schur)), first])
    assert BLOCKS.pack(inverse(BLOCKS.unpack(matrix @ wanted))) == pytest.approx(wanted)


def test_lifting_leaves_the_rest_to_the_inner_inverse():
    matrix, wanted = np.random.default_rng(0).uniform(-1, 1, (7, 7)) + 8 * np.eye(7), np.arange(1.0, 8)
    matrix[:3] = np.eye(3, 7)
    inner = exactly("b", matrix[3:, 3:])
    inverse = lifted(product_with(matrix), lambda rows: {"a": rows["a"]}, lambda rows: inner(rows) | {"a": rows["a"]})
    assert BLOCKS.pack(inverse(BLOCKS.unpack(matrix @ wanted))) == pytest.approx(wanted)


@pytest.mark.parametrize("degree", [1, 3, 6])
def test_chebyshev_s_error_is_that_of_its_polynomial(degree):
    eigenvalues = np.linspace(0.5, 2, 2001)
    solve = chebyshev(lambda x: eigenvalues * x, np.ones(2001), (0.5, 2), degree)
    assert np.abs(solve(eigenvalues) - 1).max() == pytest.approx(1 / np.cosh(degree * np.arccosh(2.5 / 1.5)))


def test_gmres_makes_a_rough_inverse_accurate_in_any_units():
    sizes = 10.0 ** np.arange(-10, 10)
    matrix = (np.random.default_rng(0).uniform(-1, 1, (20, 20)) + 6 * np.eye(20)) / sizes
    solve = iterated(matrix.dot, lambda rows: rows / matrix.diagonal(), sizes, 1e-10, 30)
    assert solve(matrix @ sizes) == pytest.approx(sizes, rel=1e-8, abs=0)


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 5))
def test_both_ways_to_decouple_the_stages_invert_the_kronecker_sum(seed, stages):
    random = np.random.default_rng(seed)
    rate, stiffness = (random.uniform(-1, 1, (n, n)) + 6 * np.eye(n) for n in (stages, 4))
    mass, wanted = np.diag(random.uniform(1, 2, 4)), random.normal(size=(stages, 4))
    rows, modes = rate @ wanted @ mass + wanted @ stiffness.T, StageModes(rate)

    def in_space(shift):
        return lambda right: np.linalg.solve(shift * mass + stiffness, right)

    assert modes.inverse([in_space(shift) for shift in modes.shifts])(rows) == pytest.approx(wanted)
    assert by_schur_form(rate, sparse.csr_array(mass), in_space)(rows) == pytest.approx(wanted)


@pytest.mark.parametrize("advection", [0, 0.3])
def test_an_axis_is_the_sum_of_its_modes(advection):
    stiffness = 2 * np.eye(6) - (1 + advection) * np.eye(6, k=1) - (1 - advection) * np.eye(6, k=-1)
    eigenvalues, analysis, synthesis = axis_modes(stiffness, weights := np.linspace(1, 2, 6))
    assert synthesis * eigenvalues @ analysis == pytest.approx(stiffness / weights[:, None])

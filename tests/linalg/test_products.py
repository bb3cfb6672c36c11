"""The quick forms of sparse products and transposes, against dense ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dto.linalg.maps import Circulant, Kronecker, Matrix, Sum, diagonal, kron, transposed

SIZES = st.integers(1, 5)


@given(SIZES, SIZES, SIZES, SIZES, st.integers(0, 1000))
def test_a_kronecker_product_and_a_diagonal(a, b, c, d, seed):
    random = np.random.default_rng(seed)
    left, right = (random.normal(size=shape) * (random.random(shape) < 0.6) for shape in ((a, b), (c, d)))
    assert np.array_equal(kron(sparse.csr_array(left), sparse.csr_array(right)).toarray(), np.kron(left, right))
    assert np.array_equal(diagonal(left[0]).toarray(), np.diag(left[0]))


@given(SIZES, SIZES, st.integers(0, 1000))
def test_a_transpose_keeps_the_structure(a, b, seed):
    random = np.random.default_rng(seed)
    product = Kronecker([random.normal(size=(a, a)), random.normal(size=(b, b))], (a, b))
    whole = Matrix(random.normal(size=(a * b, a * b)))
    for linear in (product, whole, Sum([product, whole]), Circulant(random.normal(size=(a, b)))):
        assert type(transposed(linear)) is type(linear)
        assert transposed(linear)(np.eye(a * b)) == pytest.approx(linear.matrix().toarray())

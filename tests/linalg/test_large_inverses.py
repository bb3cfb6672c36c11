import numpy as np
import pytest
from scipy import sparse

from dto.linalg.definite import symmetric_factors
from dto.linalg.factorization import factorize
from dto.linalg.multigrid import Hierarchy


def laplacian(n, dimension=3):
    line = matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    for _ in range(dimension - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csr_array(matrix)


@pytest.mark.parametrize(("n", "shift"), [(14, 0), (28, 0), (14, 0.1 + 0.2j), (14, 1e3)])
def test_a_cycle_halves_the_error_on_any_grid(n, shift):
    matrix = laplacian(n) + shift * sparse.eye_array(n**3)
    cycle, error = Hierarchy(matrix, [slice(0, n**3)]).cycle(matrix), np.ones(n**3)
    for _ in range(8):
        error = error - cycle(matrix @ error)
    assert np.abs(error).max() < 0.5**8


def test_factors_by_rows_solve_the_matrix_and_not_its_transpose():
    matrix, wanted = laplacian(20, 2) + (1 + 1j) * sparse.eye_array(400, k=1), np.arange(400.0)
    assert factorize(matrix, by_rows=True)(matrix @ wanted) == pytest.approx(wanted, abs=1e-6)


def test_symmetric_factors_take_only_what_they_solve():
    pytest.importorskip("qdldl")
    matrix, wanted = laplacian(20, 2), np.arange(400.0)
    assert symmetric_factors(matrix)(matrix @ wanted) == pytest.approx(wanted, abs=1e-9)
    assert symmetric_factors(matrix + sparse.eye_array(400, k=1)) is None
    assert symmetric_factors(sparse.csr_array(np.ones((2, 2)))) is None

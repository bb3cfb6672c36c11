import numpy as np
import pytest
from scipy import sparse

from dto.linalg.factorization import factorize


@pytest.mark.parametrize("seed", range(4))
def test_more_rows_than_their_columns_can_serve_fail_in_silence(seed, capfd):
    random = np.random.default_rng(seed)
    matrix = np.eye(300) + random.random((300, 300)) * (random.random((300, 300)) < 0.03)
    matrix[:20, :5], matrix[:20, 5:] = random.random((20, 5)), 0
    # Such factors blow a residual up, along a direction that the matrix cannot see, so GMRES gives up.
    solution = factorize(sparse.csr_array(matrix))(np.ones(300))
    assert abs(solution).max() > 1e10
    assert capfd.readouterr() == ("", "")

import numpy as np
import pytest
from scipy import sparse

from dto.indirect.factorization import Singular, factorize


@pytest.mark.parametrize("seed", range(4))
def test_more_rows_than_their_columns_can_serve_are_singular_and_silent(seed, capfd):
    random = np.random.default_rng(seed)
    matrix = np.eye(300) + random.random((300, 300)) * (random.random((300, 300)) < 0.03)
    matrix[:20, :5], matrix[:20, 5:] = random.random((20, 5)), 0
    with pytest.raises(Singular):
        factorize(sparse.csr_array(matrix))
    assert capfd.readouterr() == ("", "")

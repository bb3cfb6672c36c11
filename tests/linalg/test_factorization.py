import numpy as np
import pytest
from scipy import sparse

from dto.linalg.factorization import Singular, factorize, inverses


@pytest.mark.parametrize("seed", range(4))
def test_more_rows_than_their_columns_can_serve_fail_in_silence(seed, capfd):
    random = np.random.default_rng(seed)
    matrix = np.eye(300) + random.random((300, 300)) * (random.random((300, 300)) < 0.03)
    matrix[:20, :5], matrix[:20, 5:] = random.random((20, 5)), 0
    # Such factors blow a residual up, along a direction that the matrix cannot see, so GMRES gives up.
    solution = factorize(sparse.csr_array(matrix))(np.ones(300))
    assert abs(solution).max() > 1e10
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [30, 300])
def test_the_units_of_rows_and_columns_do_not_matter(size):
    random = np.random.default_rng(size)
    rows, columns = 10 ** random.uniform(-9, 9, (2, size))
    plain = 4 * np.eye(size) + np.eye(size, k=1) - np.eye(size, k=-1)
    matrix, exact = rows[:, None] * plain * columns, random.uniform(1, 2, size) / columns
    assert factorize(sparse.csr_array(matrix))(matrix @ exact) == pytest.approx(exact, rel=1e-6, abs=0)
    assert inverses(matrix[None])[0] @ (matrix @ exact) == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("reported", "raised"),
    [
        (MemoryError(), MemoryError),
        (RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"), MemoryError),
        (SystemError("gstrf was called with invalid arguments"), MemoryError),
        (RuntimeError("Factor is exactly singular"), Singular),
    ],
)
def test_a_lack_of_memory_is_not_taken_for_a_singular_matrix(reported, raised, monkeypatch):
    def splu(*_, **__):
        raise reported

    monkeypatch.setattr("dto.linalg.factorization.splu", splu)
    with pytest.raises(raised):
        factorize(sparse.eye_array(300, format="csr"))


@pytest.mark.parametrize("seed", range(5))
def test_a_saddle_point_with_a_full_row_is_solved_accurately(seed):
    random, size, constraints = np.random.default_rng(seed), 600, 150
    stiffness = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    local = sparse.kron(sparse.diags_array(random.uniform(0.5, 2, constraints)), random.normal(size=(1, 4)))
    rows = sparse.vstack([local, random.normal(size=(1, size))])
    matrix = sparse.block_array([[stiffness, rows.T], [rows, None]], format="csr")
    known = random.normal(size=matrix.shape[0])
    np.testing.assert_allclose(factorize(matrix)(matrix @ known), known, atol=1e-7)

"""A Jacobian solved by elimination: pointwise unknowns first, then element by element in time if that is possible."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dto.discrete.system import Values
from dto.indirect.jacobian import Jacobian
from dto.linalg.maps import Array, Sparse, diagonal

Solve = Callable[[Array], Array]
Blocks = dict[str, dict[str, Sparse]]


class Singular(ArithmeticError):
    """A linear system could not be solved."""


def factorize(matrix: Sparse, fills: bool = False) -> Solve:
    """The LU factors of the equilibrated matrix. `fills` says that sparsity would not survive the elimination."""
    if not np.isfinite(matrix.data).all():
        raise Singular
    rows, columns = np.ones((2, matrix.shape[0]))
    for _ in range(3):  # Ruiz's scaling, which makes the pivoting independent of units
        sizes = abs(matrix)
        across, down = (np.sqrt(sizes.max(axis=axis).toarray().ravel()) for axis in (1, 0))
        if not (across.all() and down.all()):
            raise Singular
        matrix, rows, columns = diagonal(1 / across) @ matrix @ diagonal(1 / down), rows / across, columns / down
    if fills or matrix.shape[0] <= 200 or matrix.nnz > 0.05 * matrix.shape[0] ** 2:
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            factors = linalg.lu_factor(matrix.toarray(order="F"), overwrite_a=True, check_finite=False)
        if not np.diagonal(factors[0]).all():
            raise Singular
        return lambda vector: columns * linalg.lu_solve(factors, rows * vector, check_finite=False)
    # Pivots on the diagonal keep the symmetric ordering, which has far less fill. The Krylov method mends the rest.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-8, "options": {"SymmetricMode": True}}
    if (gaps := matrix.diagonal() == 0).any():
        # On a structurally singular matrix SuperLU floods the terminal with BLAS errors, and finding the structural
        # rank can take minutes. With a full diagonal it is the Krylov method that fails, and quietly.
        matrix, options = matrix + diagonal(1e-15 * gaps), {}
    try:
        sparse_factors = splu(matrix.tocsc(), **options)
    except RuntimeError:
        raise Singular from None
    return lambda vector: columns * sparse_factors.solve(rows * vector)


class Factorization:
    """The exact inverse of a Jacobian."""

    def __init__(self, jacobian: Jacobian) -> None:
        system, blocks = jacobian.system, jacobian.blocks()
        self._keys, self._shapes = jacobian.keys, {key: system.shape(key) for key in blocks}
        self._eliminated: list[tuple[str, Array, dict[str, Sparse], dict[str, Sparse]]] = []
        for key in reversed(list(blocks)):
            balance = system.balances[key]
            # An integral is left as a border, since eliminating it would couple every point with every other.
            local = balance.variable.role in ("control", "multiplier") or balance.kernel is not None
            if local and balance.variable.place == _finest(jacobian):
                self._eliminate(blocks, key)
        self._order = list(blocks)
        if not blocks:
            return
        matrix = sparse.block_array([[blocks[row].get(column) for column in blocks] for row in blocks], format="csr")
        matrix.eliminate_zeros()
        elements = np.concatenate([_elements(jacobian, key) for key in blocks])
        spectral = system.layout.spectral and any(system.balances[key].elliptic for key in blocks)
        self._solve = _marching(matrix, elements, spectral)

    def _eliminate(self, blocks: Blocks, key: str) -> None:
        own = blocks[key][key]
        pivots = own.diagonal()
        if own.count_nonzero() != len(pivots) or not pivots.all():
            return
        row = {column: diagonal(1 / pivots) @ block for column, block in blocks.pop(key).items() if column != key}
        column = {other: blocks[other].pop(key) for other in blocks if key in blocks[other]}
        for other, left in column.items():
            for name, right in row.items():
                blocks[other][name] = blocks[other][name] - left @ right if name in blocks[other] else -(left @ right)
        self._eliminated.append((key, pivots, row, column))

    def __call__(self, rows: Mapping[str, Array]) -> Values:
        flat = {
            key: rows[key].ravel() if key in rows else np.zeros(np.prod(shape)) for key, shape in self._shapes.items()
        }
        for key, pivots, _, column in self._eliminated:
            flat[key] = flat[key] / pivots
            flat |= {other: flat[other] - block @ flat[key] for other, block in column.items()}
        if self._order:
            solution = self._solve(np.concatenate([flat[key] for key in self._order]))
            ends = np.cumsum([len(flat[key]) for key in self._order])
            flat |= zip(self._order, np.split(solution, ends[:-1]), strict=True)
        for key, _, row, _ in reversed(self._eliminated):
            flat[key] = flat[key] - sum(block @ flat[other] for other, block in row.items())
        return {key: flat[key].reshape(self._shapes[key]) for key in self._keys}


def _finest(jacobian: Jacobian) -> object:
    """The place of a variable that varies everywhere."""
    return jacobian.system.layout.form.states[0].place


def _elements(jacobian: Jacobian, key: str) -> Array:
    """The time element of each entry of a variable; −1 for the start and for what does not vary in time."""
    time_basis, (times, points) = jacobian.system.variables[key].time_basis, jacobian.system.shape(key)
    if time_basis is None:
        return np.full(points, -1)
    return np.repeat((np.arange(times) - (time_basis == "nodes")) // jacobian.system.layout.time_grid.width, points)


def _marching(matrix: Sparse, elements: Array, spectral: bool) -> Solve:
    """Block substitution if the matrix is triangular by time elements, as a state's or an adjoint's alone is."""
    entries = matrix.tocoo()
    lag = elements[entries.row] - elements[entries.col]
    if (lag < 0).any() and (lag > 0).any():
        return factorize(matrix, spectral and elements.max() < 4)
    steps: list[tuple[Array, Sparse, Solve]] = []
    previous = None
    order = np.argsort(elements, kind="stable")
    for index in np.split(order, np.flatnonzero(np.diff(elements[order])) + 1)[:: -1 if (lag < 0).any() else 1]:
        rows = matrix[index]
        block = rows[:, index]
        same = previous is not None and previous.shape == block.shape
        same = same and abs(block - previous).max() <= 1e-13 * abs(block).max()
        steps.append((index, rows, steps[-1][2] if same else factorize(block, spectral and block.nnz > 3 * len(index))))
        previous = previous if same else block

    def solve(vector: Array) -> Array:
        solution = np.zeros_like(vector)
        for index, rows, inverse in steps:
            solution[index] = inverse(vector[index] - rows @ solution if len(steps) > 1 else vector[index])
        return solution

    return solve

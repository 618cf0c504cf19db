"""Constant matrices, dense when small and sparse when large, and their ranks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ordcat._common import Array, Matrix, blocks, cached_property
from ordcat._tolerances import COLLINEAR, HALF_PRECISION, NEGLIGIBLE

_DENSE_SIZE = 20_000
_CACHED_ROWS = 4096  # of a tall matrix, so many fit into the processor's cache
LONG_ROW = 30  # a row with more entries fills in a sparse system


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compact(matrix: Matrix) -> Matrix:
    """Store a matrix in the form in which it multiplies fastest."""
    if (size := math.prod(matrix.shape)) > _DENSE_SIZE:
        filled = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
        if filled <= 0.15 * size:
            return sparse.csr_array(matrix, dtype=float)
    return dense(matrix).astype(float, copy=False)


def selection(columns: Array, width: int, values: Array | float = 1.0) -> Matrix:
    """Row r picks ``columns[r]``; a negative entry gives a row of zeros."""
    (rows,) = (filled := columns >= 0).nonzero()
    entries = values[rows] if isinstance(values, np.ndarray) else values
    if len(columns) * width <= _DENSE_SIZE:
        matrix = np.zeros((len(columns), width))
        matrix[rows, columns[rows]] = entries
        return matrix
    parts = np.zeros(len(rows)) + entries, columns[rows], np.append(0, filled.cumsum())
    return sparse.csr_array(parts, shape=(len(columns), width))


def diagonal(values: Array) -> Matrix:
    return selection(np.arange(len(values)), len(values), values)


def identity(size: int) -> Matrix:
    return (
        np.eye(size) if size**2 <= _DENSE_SIZE else sparse.eye_array(size, format="csr")
    )


def along_axis(matrix: Array, shape: Sequence[int], axis: int) -> Matrix:
    """Apply a matrix along one axis of a flattened array."""
    before = math.prod(shape[:axis])
    after = math.prod(shape[axis + 1 :])
    if before == after == 1:
        return matrix
    if matrix.size * (before * after) ** 2 <= _DENSE_SIZE:
        return np.kron(np.kron(np.eye(before), matrix), np.eye(after))
    rows, columns = np.nonzero(matrix)
    outer = np.arange(before)[:, None, None]
    inner = np.arange(after)[:, None]
    places = tuple(
        ((outer * size + index) * after + inner).ravel()
        for size, index in zip(matrix.shape, (rows, columns), strict=True)
    )
    entries = np.tile(matrix[rows, columns].astype(float), before * after)
    height, width = (before * after * size for size in matrix.shape)
    return sparse.csr_array((entries, places), shape=(height, width))


def kronecker(left: Matrix, right: Matrix) -> Matrix:
    if math.prod(left.shape + right.shape) <= _DENSE_SIZE:
        both = dense(left)[:, None, :, None] * dense(right)[:, None]  # np.kron is slow
        return both.reshape(len(both) * right.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array(sparse.kron(left, right))


def product(left: Matrix, right: Matrix) -> Matrix:
    large = left.shape[0] * right.shape[1] > _DENSE_SIZE
    mixed = large and sparse.issparse(left) != sparse.issparse(right)
    if mixed and (right.shape[1] > 40 or sparse.issparse(right)):
        left = sparse.csr_array(left)
        right = sparse.csr_array(right)
    return compact(left @ right)


def row_sums(matrix: Matrix) -> Array:
    return np.asarray(matrix.sum(axis=1)).ravel()


def rank(matrix: Matrix, tol: float = 1e-8) -> int:
    """Numerical rank; a large sparse matrix is first peeled to a small core."""
    peeled = 0
    if sparse.issparse(matrix):
        pattern = sparse.csr_array(abs(matrix) > 0, dtype=float)
        left = row_sums(pattern) > 0
        while left.any():
            # A row that alone touches a column is independent of the others.
            alone = left & (pattern @ (pattern.T @ left == 1) > 0)
            if not alone.any():
                break
            peeled = peeled + int(alone.sum())
            left = left & ~alone
        matrix = sparse.csr_array(matrix)[np.flatnonzero(left)]
        matrix = matrix[:, np.flatnonzero(pattern.T @ left)].toarray()
    if matrix.size == 0:
        return peeled
    values = linalg.svdvals(matrix)
    return peeled + int((values > tol * max(values[0], 1e-4)).sum())


def left_inverse(matrix: Array) -> Array:
    """The pseudo-inverse, by the normal equations where they lose few digits."""
    gram = matrix.T @ matrix
    if len(gram):
        factor, found, info = lapack.dposv(gram, matrix.T, lower=1)
        if not info and all(factor.diagonal() ** 2 > 0.01 * gram.diagonal()):
            return found
    return np.linalg.pinv(matrix)


def triangle_of(parts: Iterable[Array]) -> Array:
    """R of the QR decomposition of a tall matrix that comes in blocks of rows."""
    triangles = [np.asarray(np.linalg.qr(part, "r")) for part in parts]
    return np.asarray(np.linalg.qr(np.vstack(triangles), "r"))


def triangle_with_ones(matrix: Array) -> Array:
    """The same of one matrix, with a last column of ones."""
    parts = (matrix[part] for part in blocks(len(matrix), _CACHED_ROWS))
    return triangle_of(np.column_stack([part, np.ones(len(part))]) for part in parts)


def unit_rows(matrix: Matrix) -> Matrix:
    """Scale rows to length one, leaving negligible rows at zero."""
    norms = np.sqrt(row_sums(matrix * matrix))
    return product(
        diagonal((norms > NEGLIGIBLE) / np.maximum(norms, NEGLIGIBLE)), matrix
    )


def column_lengths(matrix: Array) -> Array:
    """For scaling: a column of zeros, as of a level that nobody chose, gets 1."""
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def aliased_columns(matrix: Array) -> Array:
    """Those that are combinations of the columns before them."""
    triangle = triangle_of([matrix / column_lengths(matrix)])
    ranks = [rank(triangle[:, :k], COLLINEAR) for k in range(matrix.shape[1] + 1)]
    return np.flatnonzero(np.diff(ranks) == 0)


def null_space(matrix: Matrix) -> Array:
    """Orthonormal columns that the rows of a matrix send to zero."""
    if matrix.shape[0] == 0:
        return np.eye(matrix.shape[1])
    return linalg.null_space(dense(unit_rows(matrix)), rcond=HALF_PRECISION)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    if any(map(sparse.issparse, parts)):
        return compact(sparse.vstack([sparse.csr_array(b) for b in parts], "csr"))
    return compact(np.concatenate(parts))


def axes_along(rows: Array) -> Array:
    """A basis whose first coordinates are the values of independent rows."""
    return np.hstack([np.linalg.pinv(rows), null_space(rows)])


def _row_kronecker(left: Matrix, right: Matrix) -> Matrix:
    """Row r is the flattened outer product of the two matrices' rows r."""
    left = sparse.csr_array(left)
    right = sparse.csr_array(right)
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    partners = right[rows].tocoo()
    first = left.indices[partners.row].astype(np.int64)
    places = rows[partners.row], first * right.shape[1] + partners.col
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((left.data[partners.row] * partners.data, places), shape)


class Constant:
    """A matrix that is shared by a whole batch, with cached products."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = compact(matrix)
        self.shape: tuple[int, int] = matrix.shape
        self.is_sparse = sparse.issparse(self.matrix)
        self._kronecker: dict[Constant, Matrix] = {}

    @cached_property
    def transposed(self) -> Constant:
        return Constant(self.matrix.T)

    @cached_property
    def array(self) -> Array:
        return dense(self.matrix)

    @cached_property
    def fill(self) -> float:
        """The share of entries that are not zero; small matrices count as full."""
        size = math.prod(self.shape)
        return row_sums(self.matrix != 0).sum() / size if size > _DENSE_SIZE else 1.0

    @cached_property
    def squares(self) -> Constant | None:
        """Maps w to ``self.T @ diag(w) @ self``, if that is always diagonal."""
        if row_sums(self.matrix != 0).max(initial=0) > 1:
            return None
        return Constant((self.matrix * self.matrix).T)

    @cached_property
    def band(self) -> Matrix | None:
        """Maps w to the lower band of ``self.T @ diag(w) @ self``, if it is narrow."""
        rows = sparse.csr_array(self.matrix)
        n = self.shape[1]
        if np.diff(rows.indptr).max(initial=0) > LONG_ROW:
            return None
        pairs = _row_kronecker(rows, rows).tocoo()
        below = pairs.col // n - pairs.col % n
        column = pairs.col % n
        width = int(below.max(initial=0))
        lower = below >= 0
        if width * width > 20 * n:
            return None
        places = (below * n + column)[lower], pairs.row[lower]
        shape = (width + 1) * n, self.shape[0]
        return sparse.csr_array((pairs.data[lower], places), shape=shape)

    def dot(self, vectors: Array) -> Array:
        """(batch, columns) -> (batch, rows)."""
        if self.is_sparse:
            return (self.matrix @ vectors.T).T
        return vectors @ self.matrix.T

    def times(self, stack: Array) -> Array:
        """(batch, columns, n) -> (batch, rows, n)."""
        if not self.is_sparse:
            return self.matrix @ stack
        batch, columns, n = stack.shape
        flat = self.matrix @ stack.transpose(1, 0, 2).reshape(columns, batch * n)
        return flat.reshape(-1, batch, n).transpose(1, 0, 2)

    def cross(self, weights: Array, other: Constant) -> Array:
        """``self.T @ diag(w) @ other`` for each row w of the weights."""
        shape = (len(weights), self.shape[1], other.shape[1])
        thin = len(weights) > 8 and self.fill * other.fill < 0.07
        either_sparse = self.is_sparse or other.is_sparse or thin
        # The route must not depend on the cache, or rounding would differ between runs.
        worth_caching = len(weights) > 8 and self.shape[0] * shape[1] * shape[2] < 2e6
        if not (either_sparse or worth_caching):
            total = np.zeros(shape)
            for part in blocks(self.shape[0], _CACHED_ROWS):
                weighted = self.matrix[part].T * weights[:, None, part]
                total += weighted @ other.matrix[part]
            return total
        if other not in self._kronecker:
            if either_sparse:
                pairs = _row_kronecker(self.matrix, other.matrix)
            else:
                pairs = self.matrix[:, :, None] * other.matrix[:, None, :]
                pairs = pairs.reshape(self.shape[0], shape[1] * shape[2])
            self._kronecker[other] = Constant(pairs.T)
        return self._kronecker[other].dot(weights).reshape(shape)

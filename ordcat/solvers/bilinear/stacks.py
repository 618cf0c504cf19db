"""Linear algebra on stacks of matrices, (rows, columns, batch).

Many small matrices are worked across the batch; few or large ones go to LAPACK.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ordcat._common import Array, Matrix
from ordcat.solvers.systems import eliminate, is_many_and_small, solve_positive


def times(matrices: Matrix, columns: Array) -> Array:
    """Each matrix times a vector (k, batch) or a matrix (k, n, batch).

    A matrix without a batch axis serves all members.
    """
    if matrices.ndim == 2:
        flat = matrices @ columns.reshape(len(columns), -1)
        return flat.reshape(matrices.shape[0], *columns.shape[1:])
    if columns.ndim == 2:
        return np.einsum("ikb,kb->ib", matrices, columns)
    m, k, batch = matrices.shape
    n = columns.shape[1]
    if batch >= 500 and m * k * n < 700:
        return np.einsum("ikb,kjb->ijb", matrices, columns)
    left = matrices.transpose(2, 0, 1)
    right = columns.transpose(2, 0, 1)
    if m * k * n > 5000:  # older versions of NumPy use BLAS only if nothing is strided
        left = left.copy()
        right = right.copy()
    found = np.empty((m, n, batch))
    np.matmul(left, right, out=found.transpose(2, 0, 1))
    return found


def diagonals(matrices: Array) -> Array:
    """A view, (n, batch)."""
    return np.einsum("iib->ib", matrices)


def inverse_roots(matrices: Array) -> Array:
    """Lower triangles R, with R'R the inverse of each positive definite matrix."""
    n, _, batch = matrices.shape
    if is_many_and_small(batch, n):
        factor = np.zeros((2 * n, n, batch))
        factor[:n] = matrices
        diagonals(factor[n:])[:] = 1
        eliminate(factor)
        return factor[n:].swapaxes(0, 1)
    roots = np.empty(matrices.shape)
    for member in range(batch):
        triangle = lapack.dpotrf(matrices[..., member], lower=1)[0]
        roots[..., member] = lapack.dtrtri(triangle, lower=1)[0]
    return roots


def solve(matrices: Array, rhs: Array) -> tuple[Array, Array]:
    """The solutions (n, batch), and which matrices were positive definite."""
    solution, positive = solve_positive(matrices.transpose(2, 0, 1), rhs.T)
    return solution.T, positive

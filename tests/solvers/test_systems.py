"""Newton steps and ranks that use sparsity, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from ordcat.solvers.jacobian import Jacobian, Term
from ordcat.solvers.matrices import Constant, rank
from ordcat.solvers.systems import newton_step, whitened_step
from tests.helpers import close


def margins(side):
    return np.kron(np.eye(side), np.ones(side))


def neighbours(side):
    return np.diff(np.eye(side**2), axis=0)


@pytest.mark.parametrize(
    ("side", "parts"),
    [(8, [margins]), (21, [neighbours]), (32, [neighbours, margins])],
    ids=["low rank", "banded", "bordered"],
)
def test_a_step_solves_the_dense_system(side, parts):
    rng, n = np.random.default_rng(side), side**2
    terms, hessians = [], np.zeros((2, n, n))
    for rows in (np.eye(n), *(part(side) for part in parts)):
        weights = 10 ** rng.uniform(-2, 4, (2, len(rows)))
        jacobian = Jacobian(Constant(sparse.csr_array(rows)))
        terms.append(Term(jacobian, weights, jacobian))
        hessians += rows.T * weights[:, None] @ rows
    extra, rhs = rng.random((2, n)), rng.normal(size=(2, n))
    step, shift = newton_step(terms, extra, rhs, np.zeros(2))
    hessians += extra[:, None] * np.eye(n)
    close(step, np.linalg.solve(hessians, rhs[..., None])[..., 0], 1e-8)
    assert not shift.any()


@pytest.mark.parametrize("seed", range(5))
def test_the_rank_of_a_sparse_matrix(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-2, 3, (60, 70)) * (rng.random((60, 70)) < 0.02 + seed / 50)
    rows = 1.0 * np.vstack([rows, rows[:5] - rows[5:10]])
    assert rank(sparse.csr_array(rows)) == np.linalg.matrix_rank(rows)


def test_a_whitened_step_keeps_the_digits_that_the_hessian_loses():
    rng, sizes = np.random.default_rng(0), np.logspace(0, -10, 6)
    left, right = (np.linalg.qr(rng.normal(size=(k, 6)))[0] for k in (9, 6))
    rows = Jacobian((left * sizes @ right.T)[None])
    step = whitened_step([Term(rows, np.ones((1, 9)), rows)], (right @ sizes)[None])
    close(step[0] @ right * sizes, np.ones(6), 1e-4)

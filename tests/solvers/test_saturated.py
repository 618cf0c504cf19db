"""The saturated fit to incomplete answers, against cvxpy on the full table."""

import cvxpy as cp
import numpy as np
import pytest

from ordcat.solvers.mixture.saturated import saturated_fit
from ordcat.tables.table import grid
from tests.helpers import close


@pytest.mark.parametrize("seed", range(4))
def test_it_reaches_the_maximum(seed):
    rng = np.random.default_rng(seed)
    answers = np.where(rng.random((80, 4)) < 0.25, -1, rng.integers(3, size=(80, 4)))
    codes, counts = np.unique(answers, axis=0, return_counts=True)
    shown = ((codes[:, None] == grid([3] * 4)) | (codes[:, None] < 0)).all(axis=2)
    p = cp.Variable(81, nonneg=True)
    best = cp.Problem(cp.Maximize(counts @ cp.log(1.0 * shown @ p)), [cp.sum(p) == 1])
    close(saturated_fit(codes, 1.0 * counts)[2], best.solve(cp.CLARABEL), 1e-3)

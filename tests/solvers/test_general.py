"""The general solver on random Poisson regressions under linear constraints."""

import cvxpy as cp
import numpy as np
import pytest

from ordcat.solvers import functions, general
from ordcat.solvers.problem import Problem, WeightedSum
from tests.helpers import close

pytestmark = [
    pytest.mark.parametrize("seed", range(4)),
    pytest.mark.parametrize("quick", [True, False]),
]
EQUALITY = np.array([True, False, False, False])


def parts(seed):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(0, 0.5, (12, 5)),
        rng.normal(size=(4, 5)),
        rng.poisson(2, (6, 12)) + 0.5,
    )


def solved(design, rows, counts, quick):
    eta = functions.affine(design)
    objective = WeightedSum(
        [(eta, -counts), (functions.exp(eta), np.ones(counts.shape))]
    )
    problem = Problem(objective, functions.affine(rows), EQUALITY, True)
    return general.solve(problem, np.zeros((len(counts), 5)), quick=quick)


def test_the_kkt_conditions_hold(seed, quick):
    design, rows, counts = parts(seed)
    found = solved(design, rows, counts, quick)
    values = found.x @ rows.T
    assert found.converged.all()
    close(
        (np.exp(found.x @ design.T) - counts) @ design, found.multipliers @ rows, 1e-7
    )
    close(values[:, 0], 0, 1e-9)
    close(np.minimum(values, found.multipliers)[:, 1:], 0, 1e-7)


def test_a_batch_equals_its_members(seed, quick):
    design, rows, counts = parts(seed)
    alone = [solved(design, rows, row[None], quick).x[0] for row in counts]
    close(solved(design, rows, counts, quick).x, alone, 1e-8)


def test_cvxpy_finds_the_same_minimum(seed, quick):
    (design, rows, counts), x = parts(seed), cp.Variable(5)
    cost = cp.sum(cp.exp(design @ x)) - counts[0] @ design @ x
    best = cp.Problem(cp.Minimize(cost), [rows[0] @ x == 0, rows[1:] @ x >= 0]).solve(
        cp.CLARABEL
    )
    close(solved(design, rows, counts, quick).value[0], best, 1e-5)

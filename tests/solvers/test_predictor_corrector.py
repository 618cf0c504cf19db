"""Mehrotra's method, against the guarded one."""

import numpy as np
import pytest

from ordcat.solvers import functions
from ordcat.solvers.interior import interior_point
from ordcat.solvers.predictor_corrector import predictor_corrector
from ordcat.solvers.problem import Problem, WeightedSum
from tests.helpers import close, random_table


@pytest.mark.parametrize("cases", [500, 20_000])
def test_the_two_interior_point_methods_agree_on_a_large_table(cases):
    table = random_table(0, (21, 21), cases)
    steps = np.diff(np.eye(21), axis=0)
    x = functions.variables(table.size)
    parts = [
        (x, -table.reshape(1, -1) / cases),
        (functions.exp(x), np.ones((1, table.size))),
    ]
    problem = Problem(
        WeightedSum(parts), x.mapped(np.kron(steps, steps)), np.zeros(400, bool), True
    )
    start = np.log((table.ravel() + 0.5) / cases)
    found, _ = predictor_corrector(problem, 0, start, 1e-11)
    guarded = interior_point(problem, np.zeros(1, int), start[None], 200, 1e-11)
    close(np.exp(found), np.exp(guarded.x[0]), 1e-8)

"""The case-by-case likelihood, against its definition."""

import numpy as np
import pytest
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

from ordcat.solvers.active_set import active_set_newton
from ordcat.solvers.functions import Point, constant
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import Problem
from ordcat.solvers.proportional_odds import ProportionalOdds
from tests.helpers import close


@pytest.mark.parametrize("member", range(3))
def test_value_and_derivatives(member):
    rng = np.random.default_rng(0)
    rows, counts = rng.normal(2, 1, (30, 2)), rng.poisson(0.4, (3, 30, 4))
    x, model = np.array([0.3, -0.5, -1, 0.2, 1.1]), ProportionalOdds(rows, np.eye(5))
    cases, who = model.objective(counts), np.array([member])

    def log_prob(x):
        return np.log(
            np.diff(
                special.expit(np.r_[-np.inf, x[2:], np.inf] - (rows @ x[:2])[:, None])
            )
        )

    def cost(x):
        return -(counts[member] * log_prob(x)).sum() / counts[member].sum()

    def gradient(x):
        return cases.gradient(Point(x[None]), who)[0]

    close(model.log_prob(x[None])[0], log_prob(x).ravel(), 1e-12)
    close(cases.value(Point(x[None]), who), cost(x), 1e-10)
    close(gradient(x), approx_fprime(x, cost, centered=True), 1e-6)
    close(
        assemble(cases.curvature(Point(x[None]), who), 1, 5)[0],
        approx_fprime(x, gradient, centered=True),
        1e-6,
    )


def test_replicates_reach_their_own_maxima_with_borrowed_hessians():
    rng = np.random.default_rng(1)
    model = ProportionalOdds(rng.normal(size=(200, 2)), np.eye(5))
    x = np.array([[0.8, -0.5, -1, 0.2, 1.1]])
    counts = rng.multinomial(1, np.exp(model.log_prob(x)).reshape(200, 4), (6, 200))
    cases = model.objective(counts)
    problem = Problem(cases, constant(5, np.zeros(0)), np.zeros(0, bool), True)
    found = active_set_newton(
        problem, np.arange(6), x.repeat(6, axis=0), np.zeros((6, 0)), 20, 1e-10
    )
    assert found.converged.all()
    for member, table in enumerate(counts.reshape(6, -1)):
        best = optimize.minimize(
            lambda x, table=table: -table @ model.log_prob(x[None])[0], x[0]
        )
        close(found.x[member], best.x, 1e-5)

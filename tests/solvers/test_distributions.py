"""Chances of intervals against SciPy, and a regression's derivatives by differences."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from ordcat.solvers import functions
from ordcat.solvers.distributions import DISTRIBUTIONS
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.links import Baseline, Continuation, Cumulative
from ordcat.solvers.matrices import Constant
from ordcat.solvers.regression import Coefficients, Columns, Logits, LogProbabilities
from tests.helpers import close

LAWS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}
pytestmark = pytest.mark.parametrize("name", LAWS)


@pytest.mark.parametrize("ends", [(-0.5, 1.0), (30.0, 31.0), (-31.0, -30.0)])
def test_values_far_into_the_tails(name, ends):
    law = LAWS[name]
    below, above = law.logcdf(ends), law.logsf(ends)
    whole, part = above if ends[0] > 0 else below[::-1]
    right = [below[0], whole + np.log1p(-np.exp(part - whole)), above[1]]
    found = Cumulative(DISTRIBUTIONS[name], np.array(ends[::-1])).log_prob
    np.testing.assert_allclose(found[::-1], right, 1e-9, 1e-15)


def regression(name, link, free_loadings, n_scale):
    """Four levels at six rows, with two common and two varying columns."""
    rng = np.random.default_rng(0)
    x = functions.affine(rng.normal(0, 0.05, (13, 13)))
    varying = np.column_stack([rng.normal(size=6), np.ones(6)])
    blocks = rng.normal(size=(6, 2)), varying, rng.normal(size=(6, n_scale))
    coefficients = Coefficients(
        x[:2],
        x[2:8] + np.array([0, 1.5, 0, 0, 0, -1.5]),
        x[8:11] * float(free_loadings) + 1.0,
        x[11 : 11 + n_scale],
    )
    logits = Logits(Columns(*map(Constant, blocks)), coefficients)
    return LogProbabilities(logits, link, DISTRIBUTIONS[name])


@pytest.mark.parametrize(
    "form",
    [
        (Cumulative, False, 0),
        (Cumulative, False, 2),
        (Continuation, False, 2),
        (Baseline, False, 0),
        (Baseline, True, 0),
    ],
)
def test_derivatives(name, form):
    node, rng = regression(name, *form), np.random.default_rng(1)
    x, weights = rng.normal(size=13), rng.uniform(size=(1, node.size))
    at = Point(x[None])

    def gradient(x):
        return node.gradient(Point(x[None]), weights)[0]

    slopes = approx_fprime(x, lambda x: Point(x[None]).value(node)[0], centered=True)
    close(at.jacobian(node).stack()[0], slopes, 1e-7)
    close(at.jacobian(node).dot(x[None])[0], slopes @ x, 1e-7)
    close(gradient(x), weights[0] @ slopes, 1e-7)
    hessian = approx_fprime(x, gradient, centered=True)
    for factored in (False, True)[: 1 + bool(form[2])]:
        terms = node.curvature(Point(x[None], factored), weights)
        close(assemble(terms, 1, 13)[0], hessian, 1e-7)
    expected = np.exp(at.value(node))
    close(node.information(at, expected)[0], (slopes.T * expected) @ slopes, 1e-7)

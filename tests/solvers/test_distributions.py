"""Chances of intervals and their derivatives, against SciPy and differences."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from ordcat.solvers import functions
from ordcat.solvers.distributions import DISTRIBUTIONS, log_interval
from ordcat.solvers.jacobian import assemble
from tests.helpers import close

LAWS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}
pytestmark = pytest.mark.parametrize("name", LAWS)


def pieces(name):
    """The log chances below, between and above two points."""
    return log_interval(
        DISTRIBUTIONS[name],
        functions.variables(2),
        np.array([0, 1, -1]),
        np.array([-1, 0, 1]),
    )


@pytest.mark.parametrize("ends", [(-0.5, 1.0), (30.0, 31.0), (-31.0, -30.0)])
def test_values_far_into_the_tails(name, ends):
    law = LAWS[name]
    below, above = law.logcdf(ends), law.logsf(ends)
    whole, part = above if ends[0] > 0 else below[::-1]
    right = [below[0], whole + np.log1p(-np.exp(part - whole)), above[1]]
    np.testing.assert_allclose(pieces(name)(np.array([ends]))[0], right, 1e-9, 1e-15)


def test_derivatives(name):
    function, weights, x = pieces(name), np.array([[1.0, 2, 3]]), np.array([-0.4, 0.9])

    def gradient(x):
        return function.gradient(functions.Point(x[None]), weights)[0]

    close(
        gradient(x),
        approx_fprime(x, lambda x: function(x[None])[0] @ weights[0], centered=True),
        1e-7,
    )
    hessian = assemble(function.curvature(functions.Point(x[None]), weights), 1, 2)
    close(hessian[0], approx_fprime(x, gradient, centered=True), 1e-7)

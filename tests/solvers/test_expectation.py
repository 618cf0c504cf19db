"""Each E step, against Bayes' rule pattern by pattern."""

import numpy as np
import pytest
from scipy import special

from ordcat.solvers.mixture.expectation import (
    Expectation,
    Rough,
    SplitExpectation,
    expectation_for,
)
from ordcat.solvers.mixture.likelihood import Mixture, Patterns
from tests.helpers import close


@pytest.mark.parametrize("with_llf", [False, True])
@pytest.mark.parametrize(
    ("items", "kind"), [(4, SplitExpectation), (14, Rough), (300, Rough)]
)
def test_the_expected_cases(items, kind, with_llf):
    rng = np.random.default_rng(items)
    answers = np.unique(rng.integers(-1, 3, (200, items)), axis=0)  # -1 is a gap
    levels = np.where(answers < 0, -1, answers + 3 * np.arange(items))
    patterns = Patterns(levels, 3 * items, np.ones((1, 1)), np.zeros(len(levels), int))
    counts = 1.0 + rng.poisson(2, (2, len(levels)))
    log_theta = np.log(rng.dirichlet(np.ones(3), (2, 3, items))).reshape(2, 3, -1)
    mixture = Mixture(log_theta, rng.normal(size=(2, 3, 1)))

    given = (levels[:, :, None] == np.arange(3 * items)).any(axis=1)
    joint = log_theta @ given.T + special.log_softmax(mixture.gamma, axis=1)
    cases = special.softmax(joint, axis=1) * counts[:, None]
    quick = expectation_for(patterns, counts, 3)
    assert type(quick) is kind
    for step, tol in ((Expectation(patterns, counts), 1e-9), (quick, 2e-3)):
        by_level, by_class, llf = step(mixture, np.arange(2), with_llf)
        close(by_level, cases @ given, tol)
        close(by_class[..., 0], cases.sum(axis=2), tol)
        if with_llf:
            close(llf, (counts * special.logsumexp(joint, axis=1)).sum(axis=1), tol)

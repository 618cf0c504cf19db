"""Small tools that the tests share."""

import contextlib
import re
import warnings

import numpy as np

import ordcat as oc
from ordcat.exceptions import BoundaryWarning, OrdcatError, OrdcatWarning

load = oc.datasets.load
RISING = oc.scores().increasing()
POSITIVE = oc.log_odds_ratios() >= 0


def close(actual, expected, tol):
    np.testing.assert_allclose(
        np.asarray(actual, dtype=float), expected, rtol=0, atol=tol
    )


def within_monte_carlo(test, expected, draws):
    """Four standard errors of both simulations, and the last printed digit."""
    variance = test.pvalue_se**2 + expected * (1 - expected) / draws
    close(test.pvalue, expected, 4 * variance**0.5 + 5e-4)


@contextlib.contextmanager
def allowing(category=oc.exceptions.BoundaryWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def random_table(seed, shape, cases, evenness=3.0):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(np.prod(shape), evenness))
    return rng.multinomial(cases, chances).reshape(shape)


def right_or_explained(compute, right, cause, boundary=False):
    """Pass if the result is right, or an ordcat error or warning matches ``cause``.

    Warnings of infinite estimates list labels and terms without saying what is wrong
    with the input, so they count only with ``boundary``.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = compute()
        except OrdcatError as error:
            assert re.search(cause, str(error), re.I), f"Another cause named: {error}"
            return
    for each in caught:
        counts = boundary or not issubclass(each.category, BoundaryWarning)
        ours = issubclass(each.category, OrdcatWarning)
        if ours and counts and re.search(cause, str(each.message), re.I):
            return
    assert right(value), f"Wrong, and no warning says why: {value!r}"


def lacks_numbers(res):
    """Whether a summary has a dash, which stands for NaN, where a number is due."""
    facts = [str(cell).strip() for row in res.summary().tables[0].data for cell in row]
    ends = res.conf_int()[res.params.notna()]
    return "-" in facts or ends.isna().any(axis=None)

"""The routes that only tables of hundreds of cells take."""

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from tests.helpers import POSITIVE, close

TABLE = np.random.default_rng(0).poisson(
    np.outer(np.linspace(5, 9, 21), np.linspace(9, 5, 21))
)


def test_a_saturated_log_linear_model_has_parameters_that_give_its_fit():
    res = oc.LogLinearModel(TABLE, constraints=POSITIVE).fit()
    free = oc.ProbabilityModel(TABLE, constraints=POSITIVE).fit()
    close(res.model.predict(res.params), np.asarray(free.fittedvalues), 1e-4)


@pytest.mark.parametrize("cases", [1, 0.03])
def test_marginal_homogeneity_equals_its_dual_solution(cases):
    """The fit is n / (1 + a[i] - a[j]) (Madansky 1963)."""
    table = np.random.default_rng(1).poisson(TABLE * cases) + 1
    same = oc.marginal_homogeneity("row", "col")
    fitted = np.asarray(oc.ProbabilityModel(table, constraints=same).fit().fittedvalues)
    close(fitted.sum(axis=0), fitted.sum(axis=1), 1e-6)
    gaps = table / fitted - 1
    close(gaps, gaps[:, :1] - gaps[:, 0], 1e-6)


def test_all_pairs_of_three_variables_equal_proportional_fitting():
    table = np.random.default_rng(0).poisson(9, (13, 13, 13))
    res = oc.LogLinearModel(table, "row*col + row*layer + col*layer").fit()
    fitted = np.ones(table.shape)
    for axis in [0, 1, 2] * 30:
        fitted *= table.sum(axis, keepdims=True) / fitted.sum(axis, keepdims=True)
    close(np.ravel(res.fittedvalues), fitted.ravel(), 1e-6)
    assert res.df_resid == 12**3


def test_pearsons_statistic_over_more_patterns_than_are_listed():
    rng = np.random.default_rng(0)
    answers = 1 * (rng.random((800, 14)) < rng.choice([0.25, 0.75], (800, 1)))
    frame = pd.DataFrame(answers).add_prefix("q")
    res = oc.LatentClassModel(frame, n_classes=2).fit()
    chances = res.item_probabilities.to_numpy().reshape(14, 2, 2)
    patterns, counts = np.unique(answers, axis=0, return_counts=True)
    fitted = 800 * chances[np.arange(14), patterns].prod(axis=1) @ res.class_sizes
    close(res.pearson_chi2, (counts**2 / fitted).sum() - 800, 1e-6)

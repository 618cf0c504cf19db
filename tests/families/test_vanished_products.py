"""Where phi is 0 the scores do not exist, and the delta method has no slope."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ordcat as oc
from tests.helpers import RISING, close

pytestmark = pytest.mark.filterwarnings("ignore::ordcat.exceptions.OrdcatWarning")

WITH = np.array([[20, 10, 5], [10, 10, 10], [5, 10, 20]])
AGAINST = WITH[::-1]
LAYERS = np.stack([WITH, AGAINST], axis=2)
BY_LAYER = "row*layer + col*layer + rc(row, col):layer"
# Under independence, the correlation of known scores has the variance 1 / cases.
REACH = stats.norm.ppf(0.975) / np.sqrt(AGAINST.sum())


def by_layer():
    yield oc.AssociationModel(LAYERS, layer_effect="separate", constraints=RISING).fit()
    yield oc.LogLinearModel(LAYERS, BY_LAYER, constraints=RISING).fit()


def with_gaps():
    counts = pd.DataFrame(AGAINST).rename_axis(index="row", columns="col").stack()
    return pd.concat([counts, pd.Series({(0, np.nan): 3, (2, np.nan): 4})])


@pytest.mark.parametrize(
    "model",
    [
        oc.AssociationModel(AGAINST, constraints=RISING),
        oc.AssociationModel(AGAINST, kind="R", constraints=RISING),
        oc.LogLinearModel(AGAINST, "row + col + rc(row, col)", constraints=RISING),
    ],
)
def test_a_phi_of_zero_has_the_interval_of_a_correlation(model):
    res = model.fit()
    close(res.conf_int().filter(like="phi", axis=0), [[0, REACH]], 1e-4)
    close(res.estimate(oc.strength())[["lower", "upper"]], [[0, REACH]], 1e-4)
    assert (res.estimate(oc.log_odds_ratios())["upper"] > 0.3).all()


def test_an_odds_ratio_between_two_ties_is_not_known_exactly():
    table = [[20, 24, 8], [24, 20, 6], [8, 6, 30]]
    res = oc.AssociationModel(table, constraints=RISING).fit()
    corner = res.estimate(oc.log_odds_ratios()).iloc[0]
    assert res.n_active == 2 and corner["estimate"] == 0 and corner["upper"] > 0.3
    tied = oc.scores("row").sel(row=[0, 1]).constant()
    res = oc.AssociationModel(table, constraints=[RISING, tied]).fit()
    close(res.estimate(oc.log_odds_ratios()).iloc[0], 0, 1e-8)


def test_nor_is_it_beside_a_layer_without_association():
    table = np.stack([[[20, 24, 8], [24, 20, 6], [8, 6, 30]], AGAINST], axis=2)
    res = oc.AssociationModel(table, layer_effect="separate", constraints=RISING).fit()
    assert (res.estimate(oc.log_odds_ratios(given="layer"))["upper"] > 0.3).all()


def test_scores_exist_layer_by_layer():
    first, second = (res.estimate(oc.scores("row")) for res in by_layer())
    assert first.loc[1].isna().all(axis=None) and first.loc[0].notna().all(axis=None)
    close(second, first, 1e-6)
    for res in by_layer():
        boot = res.bootstrap(50, rng=1)
        draws = boot.replicates.filter(like="row[")
        draws = draws.loc[:, draws.isna().any()]
        close(boot.estimate(oc.scores("row")).loc[1, "std_err"], draws.std(), 1e-8)
        close(res.estimate(oc.strength()).loc[1], [0, 0, 0, REACH], 1e-4)


def test_the_scores_of_a_vanished_term_all_tie_with_missing_answers_too():
    formula = "row + col + rc(row, col)"
    res = oc.LogLinearModel(with_gaps(), formula, constraints=RISING).fit()
    assert res.constraints["active"].all() and res.n_active == 3
    assert res.lr_test("unconstrained", "conditional").pvalue < 0.001
    close(res.estimate(oc.strength())["upper"], REACH, 0.005)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: oc.LogLinearModel(LAYERS, BY_LAYER, constraints=RISING).fit(),
        lambda: oc.AssociationModel(
            np.insert(WITH, 1, 0, axis=0), constraints=RISING
        ).fit_map(),
        lambda: oc.LogLinearModel(
            np.insert(WITH, 3, 0, axis=0),
            "row + col + rc(row, col)",
            constraints=RISING,
        ).fit_map(),
    ],
)
def test_scores_that_are_not_reported_are_saved_all_the_same(fit):
    res = fit()
    again = pickle.loads(pickle.dumps(res))
    assert again.n_active == res.n_active
    close(
        again.constraints[["value", "active"]],
        res.constraints[["value", "active"]].astype(float),
        1e-8,
    )
    quantity = oc.probabilities("col", given="row")
    close(again.estimate(quantity), res.estimate(quantity), 1e-6)

"""Latent class models against Galindo-Garre (2004) and a general solver."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ordcat as oc
from benchmarks.data import answers
from ordcat import priors
from ordcat.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InferenceError,
    OrdcatWarning,
)
from ordcat.families.latent import estimation
from ordcat.families.latent.mstep import ConstrainedStep
from ordcat.likelihood.specification import Estimator
from ordcat.models.specified import family_of
from tests import peers
from tests.helpers import allowing, close, load

ROLES = load("gender_roles")
DATA = answers(500, 3, 3, levels=3)
ITEMS = list(DATA)
CROON = oc.stochastic_order(ITEMS, by="class")
LOCAL = [oc.log_odds_ratios("class", item) >= 0 for item in ITEMS]


def test_gender_roles():
    two = oc.LatentClassModel(ROLES, n_classes=2).fit()
    close([two.deviance, two.pearson_chi2, two.df_resid], [53.776, 54.299, 20], 1e-3)
    with pytest.warns(BoundaryWarning, match=r"P\(y2=0 \| class=3\).*fit_map"):
        three = oc.LatentClassModel(ROLES, n_classes=3).fit()
    close(
        [three.deviance, three.pearson_chi2, three.df_resid, three.llf],
        [17.531, 19.311, 14, -1458.784],
        1e-3,
    )
    with pytest.raises(InferenceError, match="not identified"):
        two.lr_test(three, "chi2")
    assert three.lr_test(two, reps=39, rng=1).pvalue == 1 / 40


@pytest.mark.parametrize(
    ("prior", "sizes", "no"),
    [
        (priors.Flat(), [0.4617, 0.4277, 0.1106], [0, 0.2804, 0.9316]),
        (None, [0.4631, 0.4170, 0.1199], [0.0031, 0.2712, 0.9042]),
        (
            priors.MarginPreserving(keep_margins=False),
            [0.4758, 0.4095, 0.1147],
            [0.0060, 0.2814, 0.9186],
        ),
        (priors.Jeffreys(), [0.4908, 0.3816, 0.1276], [0.0146, 0.2748, 0.8978]),
        (priors.Normal(10), [0.4968, 0.3539, 0.1493], [0.0155, 0.2587, 0.8282]),
    ],
)
@pytest.mark.parametrize(
    "order",
    [None, oc.stochastic_order(["y1", "y2"], by="class")],
    ids=["free", "ordered"],
)
def test_priors_on_gender_roles(prior, sizes, no, order):
    with allowing():
        res = oc.LatentClassModel(ROLES, n_classes=3, constraints=order).fit_map(prior)
    close(res.class_sizes[::-1], sizes, 1e-4)
    close(res.item_probabilities.loc["y2", 0][::-1], no, 1e-4)


def _general_solver(data, inequalities, starts=12):
    """Three classes and three items of three levels, in logits."""
    counts = data.value_counts(normalize=True)
    patterns = np.array(counts.index.tolist())

    def theta(x):
        return special.softmax(x[3:].reshape(3, 3, 3), axis=2)

    def llf(x):
        joint = theta(x)[:, np.arange(3), patterns].prod(axis=2)
        return counts.to_numpy() @ np.log(special.softmax(x[:3]) @ joint)

    tilt = np.append(
        np.zeros(3), np.arange(-1, 2)[:, None, None] * np.ones((3, 1)) * np.arange(3)
    )
    points = tilt + np.random.default_rng(0).normal(0, 0.7, (starts, 30))
    return len(data) * peers.slsqp(
        llf, points, lambda x: inequalities(theta(x)).ravel()
    )


@pytest.mark.parametrize(
    ("order", "inequalities"),
    [
        (CROON, lambda t: -np.diff(t.cumsum(axis=2)[:, :, :2], axis=0)),
        (LOCAL, lambda t: np.diff(np.diff(np.log(t), axis=0), axis=2)),
    ],
    ids=["cumulative", "local"],
)
@pytest.mark.parametrize("rows", [slice(0, 250), slice(250, 500)])
@pytest.mark.slow
def test_ordered_classes_against_a_general_solver(order, inequalities, rows):
    with allowing(OrdcatWarning):
        res = oc.LatentClassModel(DATA[rows], n_classes=3, constraints=order).fit()
    assert res.converged
    assert res.constraints["value"].min() > -1e-7
    assert -1e-5 < res.llf - _general_solver(DATA[rows], inequalities) < 1e-3


@pytest.mark.parametrize(
    "order", [None, CROON, LOCAL], ids=["free", "cumulative", "local"]
)
def test_em_never_loses(order):
    family = family_of(oc.LatentClassModel(DATA, n_classes=3, constraints=order))
    search = estimation.Search(
        family.for_solving, family.data.counts, 0.0, Estimator(), False
    )
    starts = estimation.random_starts(family.for_solving, 5, np.random.default_rng(0))
    step = (
        search.step
        if search.closed_form
        else ConstrainedStep(family.for_solving, 5, 1e-11)
    )
    em, state = search.em(np.zeros(5, dtype=int), step), step.state(starts)
    em.run(state, 1)  # into the constraints
    path = np.array([em.run(state, 1)[0] for _ in range(25)])
    assert np.diff(path, axis=0).min() > -1e-10


def test_restricted_classes():
    def fit(constraints, n_classes=3):
        with allowing(OrdcatWarning):
            return oc.LatentClassModel(
                DATA, n_classes=n_classes, constraints=constraints
            ).fit()

    ratios = oc.log_odds_ratios("class", ITEMS)
    column, uniform = (
        fit(ratios.constant("class")),
        fit([ratios.constant("class"), ratios.constant("level")]),
    )
    assert (column.df_model, uniform.df_model) == (14, 11)
    assert uniform.llf < column.llf < fit(None).llf
    assert (
        np.ptp(uniform.estimate(oc.log_odds_ratios("class", "y0"))["estimate"]) < 1e-7
    )
    close(fit(oc.probabilities("class") == [0.3, 0.7], 2).class_sizes, [0.3, 0.7], 1e-8)
    invariant = fit(
        [CROON, oc.cumulative(ITEMS, given="class").increasing("variable")], 2
    )
    below = invariant.item_probabilities.to_numpy().reshape(3, 3, 2).cumsum(axis=1)
    assert np.diff(below, axis=0).min() > -1e-8


def test_two_classes_on_a_crosstab_are_the_correlation_model():
    order = oc.stochastic_order(["health", "ses"], by="class")
    with allowing(OrdcatWarning):
        res = oc.LatentClassModel(
            load("mental_health"), n_classes=2, constraints=order
        ).fit()
    assert np.linalg.matrix_rank(res.fittedvalues, tol=1e-6) == 2
    assert res.nobs == 1660
    assert res.deviance < 4


def test_covariates_and_missing_answers():
    rng = np.random.default_rng(1)
    x = rng.normal(50, 10, 3000)
    high = rng.random(3000) < special.expit(0.1 * (x - 50))
    data = pd.DataFrame(
        1.0 * (rng.random((3000, 5)) < np.where(high, 0.85, 0.2)[:, None]),
        np.arange(3000) * 2,
    ).add_prefix("y")
    data = data.mask(rng.random(data.shape) < 0.1).assign(x=x)
    res = oc.LatentClassModel.from_formula(
        "y0 + y1 + y2 + y3 + y4 ~ x", data, n_classes=2
    ).fit()
    close(res.params["x [class=2]"], 0.1, 3 * res.bse["x [class=2]"])
    assert abs(res.model.score(res.params)).max() < 1e-3
    pd.testing.assert_frame_equal(res.posterior(), res.posterior(data))
    close(((res.predict() == 2) != high).mean(), res.classification_error, 0.015)
    assert res.simulate(rng=1).sum() == res.nobs == 3000
    plain = oc.LatentClassModel(data.drop(columns="x"), n_classes=2).fit()
    test = plain.lr_test(res)
    close([test.statistic, test.df], [2 * (res.llf - plain.llf), 1], 1e-5)


def test_many_items():
    with allowing():
        res = oc.LatentClassModel(answers(400, 200, 2, levels=2), n_classes=2).fit(
            n_starts=4
        )
    assert res.converged
    assert res.entropy > 0.99
    assert res.df_resid == 2**200 - 402


def test_one_class_gives_exact_statistics():
    res = oc.LatentClassModel(DATA, n_classes=1).fit()
    for a, b in itertools.combinations(ITEMS, 2):
        close(
            res.bivariate_residuals.loc[a, b],
            stats.chi2_contingency(pd.crosstab(DATA[a], DATA[b]))[0] / 4,
            1e-6,
        )
    p = res.item_probabilities
    close(res.item_probabilities_se, (p * (1 - p) / 500) ** 0.5, 1e-8)
    close(
        [res.caic, res.sabic],
        -2 * res.llf + 6 * np.array([np.log(500) + 1, np.log(502 / 24)]),
        1e-9,
    )


def test_effect_coding_changes_only_the_parameters():
    dummy, effect = (
        oc.LatentClassModel(ROLES, n_classes=2, coding=c).fit()
        for c in ("dummy", "effect")
    )
    close(effect.item_probabilities_se, dummy.item_probabilities_se, 1e-6)
    close(4 * effect.params["y1[1] [class=2]"], dummy.params["y1[1] [class=2]"], 1e-6)


def test_an_unidentified_model_is_flagged():
    with allowing(), pytest.warns(IdentificationWarning):
        oc.LatentClassModel(answers(2000, 4, 3, levels=2), n_classes=4).fit()


@pytest.mark.parametrize("method", ["gibbs", "hmc"])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.slow
def test_draws_against_importance_sampling(method, ordered):
    counts = np.array([[[9, 2], [2, 1]], [[1, 2], [2, 7]]])
    order = (
        oc.stochastic_order(["row", "col", "layer"], by="class") if ordered else None
    )
    res = oc.LatentClassModel(counts, n_classes=2, constraints=order).fit_eap(
        draws=600, method=method, rng=1, progress=False
    )
    rng = np.random.default_rng(0)
    size, yes = rng.random(400_000), rng.random((400_000, 2, 3))
    yes = np.sort(yes, axis=1) if ordered else yes
    theta = np.stack([1 - yes, yes], axis=3)
    cells = np.einsum(
        "bk,bki,bkj,bkl->bijl",
        np.column_stack([size, 1 - size]),
        *theta.transpose(2, 0, 1, 3),
    ).reshape(-1, 8)
    exact = special.softmax(np.log(cells) @ counts.ravel()) @ cells
    close(
        res.estimate(oc.probabilities("row", "col", "layer"))["estimate"], exact, 0.008
    )
    assert 0.2 < res.posterior_predictive(reps=200, rng=1).pvalue < 0.95

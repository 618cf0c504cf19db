"""Ordinary tables whose maxima lie at or near infinity."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ordcat as oc
from tests.helpers import RISING, allowing, close

TABLES = json.loads(Path(__file__).with_name("hard_tables.json").read_text())


@pytest.mark.parametrize("case", TABLES, ids=lambda case: case["name"])
def test_no_fit_or_replicate_fails(case):
    order = case["increasing"] and getattr(oc, case["increasing"])().increasing()
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        res = oc.AssociationModel(
            np.array(case["counts"]), constraints=order, **case["options"]
        ).fit()
        test = res.lr_test(method="bootstrap", reps=40, rng=1)
        assert (res.converged, test.n_failed, res.bootstrap(30, 1).n_failed) == (
            True,
            0,
            0,
        )


def test_a_limit_within_a_limit_has_its_closed_form():
    counts = np.array(
        [[12, 0, 0, 0, 0], [10, 0, 1, 0, 0], [6, 2, 5, 0, 0], [1, 0, 0, 2, 0],
         [1, 1, 3, 1, 2]]
    )  # fmt: skip
    twelfths = np.array(
        [[144, 0, 0, 0, 0], [120, 3, 9, 0, 0], [72, 21, 63, 0, 0], [8, 4, 12, 12, 0],
         [16, 8, 24, 24, 24]]
    )  # fmt: skip
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        res = oc.AssociationModel(counts, constraints=RISING).fit()
    close(res.deviance, 2 * special.rel_entr(counts, twelfths / 12).sum(), 1e-3)


def test_free_scores_find_a_staircase_of_zeros():
    counts = np.array(
        [[15, 3, 1, 1, 1, 0, 0], [3, 0, 5, 2, 0, 2, 0], [1, 0, 2, 0, 1, 0, 0],
         [0, 0, 0, 1, 2, 3, 1], [0, 0, 0, 4, 0, 1, 2], [0, 0, 0, 0, 2, 1, 3],
         [0, 0, 0, 0, 0, 0, 2]]
    )  # fmt: skip
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        res = oc.AssociationModel(counts).fit()
    # The next best limit, where most starts end, has 17.17.
    close(res.deviance, 13.81, 0.01)


@pytest.mark.parametrize("kind", ["continuation", "global", ("global", "local")])
@pytest.mark.parametrize("model", [oc.ProbabilityModel, oc.LogLinearModel])
def test_a_fixed_row_without_cases_leaves_pooled_odds_ratios_alone(model, kind):
    counts = np.array([[8, 10], [8, 8], [3, 9], [0, 0], [4, 2]])
    order = oc.log_odds_ratios(kind=kind) >= 0
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        res, without = (
            model(table, given="row", constraints=order).fit()
            for table in (counts, np.delete(counts, 3, 0))
        )
        assert (res.converged, res.bootstrap(20, rng=1).n_failed) == (True, 0)
    close(res.deviance, without.deviance, 1e-5)


def test_cuts_on_both_sides_of_an_empty_fixed_column_bind_together():
    order = oc.log_odds_ratios(kind="global") >= 0
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        res = oc.ProbabilityModel(
            [[7, 6, 3, 3, 0, 2], [4, 3, 2, 0, 0, 2]], given="col", constraints=order
        ).fit()
        assert res.bootstrap(100, rng=1).n_failed == 0


@pytest.mark.parametrize("unused", [0, 1, 3])
def test_a_level_that_nobody_chose_leaves_ordered_classes_alone(unused):
    rng = np.random.default_rng(4)
    answers = pd.DataFrame(rng.binomial(2, rng.choice([0.3, 0.7], (400, 1)), (400, 4)))
    answers = answers.add_prefix("y")
    order = oc.stochastic_order(list(answers), by="class")
    wider = answers.assign(
        y0=pd.Categorical(answers.y0 + (answers.y0 >= unused), range(4), ordered=True)
    )
    with allowing():
        plain, res = (
            oc.LatentClassModel(each, constraints=order).fit()
            for each in (answers, wider)
        )
        trend = res.order_test(reps=20, rng=1).trend
    assert (trend.n_failed, len(res.active_constraints)) == (0, 0)
    close(trend.statistic, plain.lr_test("equality", reps=1, rng=1).statistic, 1e-6)


def test_a_small_class_is_found_in_noise():
    rng = np.random.default_rng(6)
    answers = pd.DataFrame(rng.integers(4, size=(8000, 5))).add_prefix("y")
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        found = [oc.LatentClassModel(answers).fit(rng=seed).llf for seed in range(3)]
    close(found, -55426.6848, 1e-3)  # from even sizes, starts end 1.7 lower


def test_two_eleven_point_scales():
    steps = np.linspace(-1, 1, 11)
    table = np.random.default_rng(11).poisson(6 * np.exp(1.2 * np.outer(steps, steps)))
    res = oc.AssociationModel(table, constraints=RISING).fit()
    assert res.order_test(reps=200, rng=1).trend.pvalue == 1 / 201


def test_latent_classes_with_gaps_in_a_large_table_have_a_deviance():
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.binomial(5, rng.choice([0.3, 0.7], (500, 1)), (500, 5)))
    with allowing():
        res = oc.LatentClassModel(
            answers.mask(rng.random((500, 5)) < 0.02).add_prefix("y")
        ).fit()
    assert 0 < res.deviance < -2 * res.llf


def test_an_additive_logit_reaches_a_pattern_without_cases():
    cells = [
        (0, 0, 0, 10),
        (0, 0, 1, 5),
        (1, 0, 0, 6),
        (1, 0, 1, 10),
        (0, 1, 0, 4),
        (0, 1, 1, 11),
    ]
    frame = pd.DataFrame(cells, columns=list("abyn"))
    res = oc.LogitModel.from_formula("y ~ C(a) + C(b)", frame, freq_weights="n").fit()
    odds = oc.logits("y", given=["a", "b"]).sel(a=1, b=1).exp()
    close(res.estimate(odds)["estimate"], 10 / 6 * 11 / 4 * 2, 1e-7)


def test_unidiff_reaches_a_limit_of_nested_scales():
    """Each layer is far stronger than the last, and the top one is fitted exactly."""
    table = np.array(
        [
            [
                [3, 3, 2],
                [2, 2, 2],
                [0, 1, 2],
                [2, 1, 0],
                [0, 1, 0],
                [0, 0, 0],
                [1, 1, 0],
            ],
            [
                [1, 4, 3],
                [0, 2, 0],
                [1, 0, 0],
                [1, 3, 0],
                [0, 1, 0],
                [1, 1, 0],
                [0, 0, 0],
            ],
            [
                [12, 11, 8],
                [2, 5, 2],
                [3, 7, 3],
                [4, 5, 0],
                [0, 2, 0],
                [2, 2, 3],
                [1, 0, 1],
            ],
        ]
    )
    with allowing():
        order = oc.strength().increasing()
        res = oc.AssociationModel(table, kind="unidiff", constraints=order).fit()
        free = oc.AssociationModel(table, kind="unidiff").fit()
        assert res.lr_test(method="bootstrap", reps=40, rng=1).n_failed == 0
    close(np.asarray(res.fittedvalues)[..., -1], table[..., -1], 0.01)
    assert free.llf > res.llf - 1e-4


def test_mixed_odds_ratios_across_an_empty_row():
    """They say the same as a stochastic order, which is a convex problem."""
    table = np.array(
        [
            [2, 3, 0, 0, 0],
            [0, 0, 0, 0, 0],
            [5, 2, 1, 2, 0],
            [6, 2, 4, 0, 0],
            [6, 2, 8, 0, 2],
            [10, 1, 11, 3, 7],
            [5, 3, 7, 7, 2],
            [0, 3, 15, 7, 2],
            [2, 1, 8, 10, 6],
            [1, 3, 15, 19, 27],
        ]
    )
    orders = (
        oc.log_odds_ratios(kind=("local", "global")) >= 0,
        oc.stochastic_order("col", by="row"),
    )
    with allowing(oc.exceptions.OrdcatWarning):
        mixed, convex = (
            oc.ProbabilityModel(table, constraints=c).fit() for c in orders
        )
    assert mixed.converged
    close(mixed.llf, convex.llf, 1e-5)


def test_jeffreys_prior_fills_an_empty_row():
    table = np.array([[7, 7, 4], [7, 5, 2], [1, 8, 6], [0, 0, 0], [1, 5, 18]])
    with allowing(oc.exceptions.DataWarning):
        res = oc.AssociationModel(table, kind="R", constraints=RISING).fit_map()
    assert res.converged
    assert 0.5 < np.asarray(res.fittedvalues)[3].sum() < 1.5

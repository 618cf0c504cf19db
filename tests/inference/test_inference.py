"""Tests of order against the published figures and exact distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ordcat as oc
from ordcat.exceptions import (
    ConvergenceWarning,
    InferenceError,
    LimitError,
    SpecificationError,
)
from ordcat.inference.stopping import StoppingRule
from tests.helpers import POSITIVE, RISING, allowing, close, load, within_monte_carlo

HEALTH = load("mental_health")


def association(kind="RC", order=None, table=HEALTH):
    return oc.AssociationModel(table, kind=kind, constraints=order).fit()


@pytest.fixture(scope="module")
def jobs():
    return oc.ProbabilityModel(load("job_satisfaction"), constraints=POSITIVE).fit()


@pytest.mark.parametrize(
    ("against", "method", "pvalue", "point"),
    [
        ("equality", "chibar", 0.0100, 7.73),
        ("saturated", "chibar", 0.996, 13.74),
        ("saturated", "chibar-local", 0.936, 9.65),
        ("saturated", "chibar-active", 0.510, 4.53),
        ("equality", "chibar-binomial", 0.0401, 10.99),
        ("unconstrained", "chibar-binomial", 0.957, 10.99),
    ],
)
def test_job_satisfaction(jobs, against, method, pvalue, point):
    test = jobs.lr_test(against, method)
    close(test.statistic, 11.5929 if against == "equality" else 0.4440, 1e-4)
    within_monte_carlo(test, pvalue, 100_000)
    close(test.critical_value(0.05), point, 0.06)


def test_weights_and_bootstraps_of_job_satisfaction(jobs):
    weights = [
        0,
        0.0002,
        0.0020,
        0.0134,
        0.0565,
        0.1514,
        0.2629,
        0.2878,
        0.1784,
        0.0474,
    ]
    close(jobs.lr_test("saturated", "chibar").distribution.weights, weights, 0.005)
    within_monte_carlo(jobs.lr_test("equality", reps=5000, rng=1), 0.010, 20_000)
    within_monte_carlo(jobs.lr_test("saturated", reps=5000, rng=1), 0.908, 20_000)


@pytest.mark.parametrize(
    ("method", "pvalue"),
    [
        ("chibar", 0.966),
        ("chibar-active", 0.388),
        ("chibar-local", 0.555),
        ("bootstrap", 0.494),
    ],
)
def test_premarital_sex(method, pvalue):
    res = oc.ProbabilityModel(load("premarital_sex"), constraints=POSITIVE).fit()
    within_monte_carlo(res.lr_test(method=method, rng=1), pvalue, 20_000)


def test_bounds_and_the_conditional_test(jobs):
    test = jobs.lr_test("equality", "bounds")
    tails = stats.chi2.sf(test.statistic, [1, 8, 9])
    close(test.pvalue_bounds, [tails[0] / 2, tails[1:].mean()], 1e-12)
    close(
        jobs.lr_test(method="conditional").pvalue, stats.chi2.sf(jobs.deviance, 2), 1e-9
    )
    inside = oc.ProbabilityModel([[9, 2], [3, 8]], constraints=POSITIVE).fit()
    assert [
        inside.lr_test(method=m, rng=1).pvalue
        for m in ("conditional", "bootstrap", "double-bootstrap", "chibar")
    ] == [1] * 4


def test_the_double_bootstrap_agrees_where_the_statistic_is_pivotal():
    res = association("U")
    within_monte_carlo(
        res.lr_test(method="double-bootstrap", reps=3000, rng=1),
        res.lr_test().pvalue,
        np.inf,
    )


def test_jeongs_three_tests():
    rc, independence = association(), association("independence")
    within_monte_carlo(rc.lr_test(method="bootstrap", rng=1), 0.894, 1000)
    assert rc.lr_test(independence, rng=1).pvalue == 1 / 1001
    close(association("U").lr_test(rc).pvalue, 0.388, 1e-3)
    within_monte_carlo(rc.lr_test(association("U"), "bootstrap", rng=1), 0.391, 1000)
    wishart = rc.lr_test(independence, "wishart")
    close([wishart.critical_value(a) for a in (0.05, 0.01)], [17.21, 21.65], 0.2)


def test_the_ordered_rc_bootstrap():
    res = association(order=RISING, table=load("siblings_happiness"))
    within_monte_carlo(res.lr_test(reps=10_000, rng=1), 0.072, 20_000)


def test_the_models_own_df_are_added():
    res = association("R", RISING)
    own, whole = (
        res.lr_test(a, "chibar").distribution.weights
        for a in ("unconstrained", "saturated")
    )
    close(whole, [0] * res.df_resid + own.tolist(), 1e-12)
    assert res.lr_test(association("independence"), "chibar").pvalue == pytest.approx(
        res.lr_test("equality", "chibar").pvalue
    )


@pytest.mark.parametrize(
    ("first", "against", "method", "words"),
    [
        (("RC",), ("independence",), "chi2", "not identified.*'wishart'"),
        (("RC", RISING), "equality", "chibar", "not identified.*'bootstrap'"),
        (("RC", RISING), "saturated", "chi2", "inequalities"),
        (("RC", RISING), ("independence",), "wishart", "unconstrained RC"),
        (("RC", RISING), ("U",), "chibar", "bootstrap"),
        (("R", RISING), "equality", "chibar-local", "'chibar'"),
        (("U",), "saturated", "chibar", "neither model"),
        (("U",), "equality", None, "no inequalities"),
        (("R",), ("C",), None, "nested"),
        (("RC",), ("U", None, HEALTH + 1), None, "different data"),
    ],
)
def test_what_does_not_hold_is_refused(first, against, method, words):
    other = against if isinstance(against, str) else association(*against)
    with pytest.raises(InferenceError, match=words):
        association(*first).lr_test(other, method)


def test_models_of_different_families_can_be_nested():
    logit = oc.LogitModel(HEALTH, link="adjacent").fit()
    test = association("independence").lr_test(logit)
    close([test.statistic, test.df], [47.4178 - association("R").deviance, 3], 1e-4)


def test_the_order_test_warns_against_a_trend_whose_order_is_false():
    table = [[90, 10], [30, 70], [60, 40], [10, 90]]
    test = oc.ProbabilityModel(table, constraints=POSITIVE).fit().order_test()
    assert (test.table["pvalue"] < 0.001).all()
    assert "contradict" in test.conclusion
    assert "support the order" in str(association(order=RISING).order_test(rng=1))


def test_the_bootstrap_at_equality_tends_to_the_least_favourable_mixture():
    table = [[450, 500, 400], [440, 560, 500], [460, 440, 600]]
    res = oc.ProbabilityModel(table, constraints=oc.log_odds_ratios() >= 0).fit()
    simulated = res.lr_test("unconstrained", "bootstrap-equality", 4000, rng=1)
    limit = res.lr_test("unconstrained", "chibar", rng=1)
    close(simulated.replicates.mean(), limit.distribution.mean(), 0.15)
    with pytest.raises(InferenceError, match="has none"):
        res.lr_test("equality", "bootstrap-equality")


def test_classes_without_a_trend_are_tested_at_equality():
    answers = pd.DataFrame(np.random.default_rng(2).integers(2, size=(100, 4)))
    answers = answers.add_prefix("y")
    order = oc.stochastic_order(list(answers), by="class")
    with allowing(), allowing(oc.exceptions.IdentificationWarning):
        res = oc.LatentClassModel(answers, constraints=order).fit()
        test = res.order_test(reps=39, rng=1)
    assert test.trend.pvalue > 0.05
    assert (test.violation.method, test.violation.n_failed) == ("bootstrap-equality", 0)


def test_the_order_test_chooses_methods_that_keep_their_level():
    def methods(kind, table=HEALTH):
        test = association(kind, RISING, table).order_test(reps=50, rng=1)
        return test.table["method"].tolist()

    assert methods("C") == ["chibar", "conditional"]
    assert methods("RC") == ["bootstrap", "double-bootstrap"]
    assert methods("RC", HEALTH.iloc[:, 1:]) == ["bootstrap", "conditional"]


def test_compare():
    table = [[30, 10], [15, 25]]
    fits = {
        "none": oc.LogLinearModel(table, "row + col").fit(),
        "positive": oc.ProbabilityModel(table, given="row", constraints=POSITIVE).fit(),
        "free": oc.ProbabilityModel(table).fit(),
    }
    found = oc.compare(fits)
    close(found["aic"] - found["aic"]["free"], [fits["none"].deviance - 2, 0, 0], 1e-8)
    close(found["aic"] - found["goric"], [0, 1, 0], 1e-8)
    assert np.isnan(
        oc.compare({"RC": association(order=RISING)}, reps=9)["goric"].iloc[0]
    )


@pytest.mark.parametrize("size", [3, 4, 6, 10])
def test_weights_of_a_simple_order_are_stirling_numbers(size):
    steps = np.diff(np.eye(size), axis=0)
    exact = np.poly(-np.arange(1, size))[::-1]
    law = oc.ChiBarSquare.from_covariance(steps @ steps.T)
    close(law.weights, exact / exact.sum(), 1e-12 if size < 5 else 0.005)
    assert (law.weights_se > 0).any() == (size > 4)


def test_dependent_constraints_give_the_same_weights():
    rows = np.array([[-1, 1, 0], [0, -1, 1], [-1, 0, 1]])
    close(
        oc.ChiBarSquare.from_covariance(rows @ rows.T).weights,
        [1 / 3, 1 / 2, 1 / 6],
        0.01,
    )


def test_the_distribution_is_consistent():
    law = oc.ChiBarSquare([0.25, 0.5, 0.25])
    close(law.sf(3), stats.chi2.sf(3, [1, 2]) @ [0.5, 0.25], 1e-14)
    close(law.cdf(law.ppf([0.3, 0.95])), [0.3, 0.95], 1e-9)
    assert law.ppf(0.2) == 0
    close((law.rvs(40_000, rng=1) > 3).mean(), law.sf(3), 0.006)
    with pytest.raises(SpecificationError):
        oc.ChiBarSquare.from_covariance([[1, 2], [2, 1]])


def test_workers_do_not_change_the_result():
    res = association(order=RISING)
    serial, parallel = (
        res.lr_test(reps=2500, rng=3, n_jobs=n).replicates for n in (1, 2)
    )
    assert np.array_equal(serial, parallel)


def test_replicates_with_empty_rows_are_fitted():
    res = oc.AssociationModel([[1, 1, 0.0], [6, 5, 4], [3, 5, 9]], kind="U").fit()
    assert res.lr_test(method="bootstrap", reps=300, rng=1).n_failed == 0


def test_failed_replicates_are_counted():
    res = oc.AssociationModel(HEALTH, constraints=RISING).fit(method="pav", maxiter=16)
    with pytest.warns(ConvergenceWarning, match="replicates did not converge"):
        test = res.lr_test(reps=200, rng=1)
    assert test.n_failed == 200 - len(test.replicates) > 0


def test_short_runs_are_quiet_unless_asked(capsys):
    association().bootstrap(10, rng=1)
    assert not capsys.readouterr().err
    association().bootstrap(10, rng=1, progress=True)
    assert "10/10" in capsys.readouterr().err
    with pytest.raises(LimitError):
        association().bootstrap(10**10)


@pytest.mark.parametrize("kind", ["R", "RC"])
@pytest.mark.parametrize("name", ["siblings_happiness", "mental_health"])
def test_bounds_hold_the_least_favourable_p_value_of_ordered_scores(name, kind):
    res = oc.AssociationModel(load(name), kind=kind, constraints=RISING).fit()
    lower, upper = res.lr_test("unconstrained", "bounds").pvalue_bounds
    assert lower <= res.lr_test("unconstrained", "chibar").pvalue <= upper
    weights = res.lr_test("unconstrained", "chibar-binomial").distribution.weights
    assert len(weights) == len(res.constraints) + 1


def test_an_order_that_fills_an_unobserved_level_adds_no_df():
    table = [[1, 1, 0, 1], [2, 0, 0, 0], [0, 0, 0, 1], [0, 2, 0, 0]]
    order = oc.stochastic_order("col", "row")
    res = oc.ProbabilityModel(table, given="row", constraints=order).fit()
    test = res.order_test().violation
    close([test.statistic, test.df], [res.deviance, res.n_active], 1e-6)


def test_the_stopping_rule_decides_as_all_replicates_would():
    rule = StoppingRule(0.05, lambda rows: (rows.sum() + 1) / (len(rows) + 1))
    rng = np.random.default_rng(0)
    runs = rng.random((4000, rule.most)) < rng.random((4000, 1)) ** 3
    stops = [
        next((k for k in rule.looks if rule.is_settled(run[:k])), rule.most)
        for run in runs
    ]
    stopped = np.array(
        [rule.pvalue(run[:k]) <= 0.05 for run, k in zip(runs, stops, strict=True)]
    )
    whole = np.array([rule.pvalue(run) <= 0.05 for run in runs])
    assert (stopped != whole).mean() < 0.002 and np.mean(stops) < rule.most / 2


def test_slow_replicates_stop_unless_their_number_is_given():
    answers = load("gender_roles")
    order = oc.stochastic_order(answers.index.names, by="class")
    res = oc.LatentClassModel(answers, constraints=order).fit()
    default, again = (res.lr_test("equality", rng=1, progress=False) for _ in range(2))
    assert default.is_sequential and len(default.replicates) == 99
    np.testing.assert_array_equal(default.replicates, again.replicates)
    assert "after 99" in default.summary().as_text().replace("\n ", "")
    assert len(res.lr_test("equality", reps=25, rng=1).replicates) == 25

"""Shares by a covariate, direct effects and distal means of latent classes."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

import ordcat as oc
from ordcat.exceptions import (
    IdentificationWarning,
    InferenceError,
    SeparationWarning,
    SpecificationError,
)
from tests.helpers import allowing, close

ITEMS = list("abcde")
LEFT = " + ".join(ITEMS)
SHARES = oc.probabilities("class", given="educ", standardize=True)


@functools.cache
def answers(size=1500):
    """Sex raises the logit of item a by 1, and the classes' means of z are 0 and 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"educ": rng.integers(3, size=size), "sex": rng.integers(2, size=size)}
    )
    high = rng.random(size) < np.array([0.3, 0.55, 0.5])[data["educ"]]
    for item in ITEMS:
        latent = (
            3 * high
            - 1.5
            + (item == "a") * (data["sex"] - 0.5)
            + rng.logistic(size=size)
        )
        data[item] = (1.0 * (latent > 0)).mask(rng.random(size) < 0.05)
    outcome = (
        high + 2 * (data["sex"] - data["sex"].mean()) + rng.exponential(size=size) - 1
    )
    return data.assign(
        z=outcome.mask(rng.random(size) < 0.1), psu=np.arange(size), weight=3.0
    )


def model(right="C(educ) + sex", data=None, **options):
    return oc.LatentClassModel.from_formula(
        f"{LEFT} ~ {right}", answers() if data is None else data, **options
    )


def solved(direct, constraints=()):
    """By SciPy: x has 10 logits of items, 4 of the class and 1 direct effect."""
    cells = (
        answers()
        .groupby([*ITEMS, "educ", "sex"], dropna=False)
        .size()
        .reset_index(name="n")
    )
    seen = cells[ITEMS].to_numpy()

    def minus_llf(x):
        logits = x[:10].reshape(2, 1, 5) + direct * x[14] * np.outer(
            cells["sex"], np.eye(5)[0]
        )
        given = np.nanprod(special.expit((2 * seen - 1) * logits), axis=2)
        high = special.expit(x[10:13][cells["educ"]] + x[13] * cells["sex"])
        return -cells["n"] @ np.log((1 - high) * given[0] + high * given[1]) / 1500

    start = np.r_[np.repeat([-1.0, 1.0], 5), np.zeros(5)]
    return optimize.minimize(
        minus_llf,
        start,
        method="SLSQP",
        constraints=constraints,
        tol=1e-14,
        options={"maxiter": 500},
    )


def test_direct_effects_agree_with_a_general_solver(tmp_path):
    res, peer = model(direct={"a": "sex"}).fit(), solved(True)
    close(res.llf, -1500 * peer.fun, 1e-5)
    close(res.params["a[1] ~ sex"], peer.x[14], 1e-4)
    lower, upper = res.conf_int().loc["a[1] ~ sex"]
    assert lower < 1 < upper
    at = res.params.to_numpy() + 0.1
    close(
        res.model.hessian(at), approx_fprime(at, res.model.score, centered=True), 1e-4
    )
    res.save(tmp_path / "fit")
    close(oc.load(tmp_path / "fit").posterior(answers()[:9]), res.posterior()[:9], 1e-9)
    by_sex = res.estimate(
        oc.logits("a", given=["class", "sex"], standardize=True).diff("sex")
    )
    close(by_sex["estimate"], peer.x[14], 1e-4)


def test_shares_are_averaged_predictions_and_can_be_ordered():
    peer = solved(False).x
    high = special.expit(
        peer[10:13, None] + peer[13] * answers()["sex"].to_numpy()
    ).mean(axis=1)
    close(model().fit().estimate(SHARES).loc[2, "estimate"], high, 1e-4)
    for direction, sign in (("increasing", 1), ("decreasing", -1)):
        order = oc.stochastic_order(
            "class", by="educ", direction=direction, standardize=True
        )
        res = model(constraints=order).fit()
        bound = {"type": "ineq", "fun": lambda x, sign=sign: sign * np.diff(x[10:13])}
        close(res.llf, -1500 * solved(False, bound).fun, 1e-5)
        # The classes are not renumbered to meet the order.
        assert (res.order_test().trend.pvalue < 0.001) == (sign == 1)
    assert res.plot_shares("educ").axes
    with pytest.raises(InferenceError, match="fit_map"):
        res.model.fit_eap()


@pytest.mark.parametrize(
    "survey", [None, oc.SurveyDesign(weights="weight", clusters="psu")]
)
def test_invariance_points_to_the_item(survey):
    res = model(survey=survey).fit()
    found = res.invariance_test("sex")
    statistic = 3000 * (solved(False).fun - solved(True).fun)
    close(found.loc["a", ["statistic", "df"]], [statistic, 1], 1e-4)
    close(np.log(found.loc["a", "pvalue"]) / stats.chi2.logsf(statistic, 1), 1, 0.15)
    assert found.loc["overall", "df"] == 5
    residuals = res.covariate_residuals
    assert residuals.stack().idxmax() == ("a", "sex")
    close(residuals.loc["a", "sex"] / statistic, 1, 0.25)
    freed = model(direct={"a": "sex"}, survey=survey).fit()
    close(freed.invariance_test("sex").loc["a"], found.loc["a"], 1e-4)
    assert freed.covariate_residuals.loc["a", "sex"] < 1e-6
    with pytest.raises(SpecificationError, match="Add it to the right"):
        res.invariance_test("country")


def test_distal_means_are_corrected_adjusted_and_open_to_an_order(tmp_path):
    res = model(direct={"a": "sex"}).fit()
    means = oc.mean("z", given="class")
    found = res.distal("z", continuous=True, covariates="sex")
    table = found.estimate(means)
    assert (abs(table["estimate"] - [0, 1]) < 2.5 * table["std_err"]).all()
    close(found.params["sex"], 2, 0.15)
    assert (
        found.nobs + found.n_dropped == 1500
        and found.n_dropped == answers()["z"].isna().sum()
    )
    assert (
        res.distal("z", continuous=True, constraints=means.decreasing()).n_active == 1
    )
    found.save(tmp_path / "means")
    close(oc.load(tmp_path / "means").estimate(means), table, 1e-10)
    surveyed = model(
        direct={"a": "sex"}, survey=oc.SurveyDesign(weights="weight", clusters="psu")
    ).fit()
    close(
        surveyed.distal("z", continuous=True, covariates="sex").bse / found.bse, 1, 0.01
    )


def test_the_mean_of_an_indicator_is_its_three_step_share():
    res = model("1").fit()
    indicator = 1 * (answers()["z"] > 0.5).rename("u")
    share = res.distal(indicator).estimate(
        oc.probabilities("u", given="class").sel(u=1)
    )
    mean = res.distal(indicator, continuous=True).estimate(oc.mean("u", given="class"))
    close(mean[["estimate", "std_err"]], share[["estimate", "std_err"]], 1e-4)


def test_what_the_data_cannot_tell_is_named():
    with pytest.warns(IdentificationWarning, match="direct effects"):
        oc.LatentClassModel.from_formula(
            "a + b ~ sex", answers(), direct={"a": "sex", "b": "sex"}
        ).fit()
    sure = (answers()[ITEMS].sum(axis=1) == 5) & (answers().index % 2 == 0)
    with pytest.warns(SeparationWarning, match="sure"):
        model("sure", answers().assign(sure=sure)).fit()
    with pytest.raises(SpecificationError, match="is an item|both sides"):
        model(direct={"a": "b"})


def test_the_table_for_choosing_the_number():
    fits = [model("1", n_classes=k).fit() for k in (1, 2)]
    table = oc.compare(fits, reps=0)
    assert table["bic"].idxmin() == 2
    close(
        table.loc[2, ["entropy", "smallest_class"]],
        [fits[1].entropy, fits[1].class_sizes.min()],
        1e-12,
    )
    assert table.plot_criteria().axes


def test_equal_shares_do_not_empty_a_class_that_a_covariate_separates():
    """They did, and the test for a trend then gave p < 0.001 in flat data."""
    rng = np.random.default_rng([55, 64])
    size = int(np.exp(rng.uniform(np.log(500), np.log(2000))))
    data = pd.DataFrame(
        {"educ": rng.integers(0, 3, size), "sex": rng.integers(0, 2, size)}
    )
    member = rng.integers(0, 3, size)
    logits = np.outer(1.25 * rng.uniform(1.7, 2.4) * (member - 1), [0, 0.5, 1])
    below = special.softmax(logits, axis=1).cumsum(axis=1)
    for item in "abcdef":
        data[item] = (rng.random((size, 1)) > below).sum(axis=1)

    def llf(right, constraints=None):
        with allowing():
            return (
                oc.LatentClassModel.from_formula(
                    f"{LEFT} + f ~ {right}", data, n_classes=3, constraints=constraints
                )
                .fit()
                .llf
            )

    assert llf("C(educ) + sex", SHARES.constant("educ")) > llf("1")

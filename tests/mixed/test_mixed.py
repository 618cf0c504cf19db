"""Mixed models and sandwiches, against R, plain integration and their edge cases."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ordcat as oc
from ordcat.exceptions import (
    DataError,
    DataWarning,
    IdentificationWarning,
    InferenceError,
    SeparationWarning,
    SpecificationError,
)
from tests import sweep
from tests.helpers import allowing, close, load

TRIAL = load("pain_trial", long=True).astype(int)
TRIAL["severe"] = 1 * (TRIAL["pain"] > 1)
FIXED = "pain ~ C(dose) + week"
FORMULA = f"{FIXED} + (1 | patient)"
FALLING = oc.coef("C(dose)").decreasing()
IN_R = pd.read_csv(Path(__file__).with_name("results.csv"), index_col="name")
mixed = oc.MixedLogitModel.from_formula


@pytest.mark.parametrize("name", IN_R.index.drop("sandwich"))
def test_fits_agree_with_r(name):
    peer = IN_R.loc[name]
    res = mixed(peer["formula"], TRIAL, distr=peer["distr"]).fit(nodes=peer["nodes"])
    assert res.converged
    # R's optimisers have no gradients, and are good to three decimals.
    close(
        [res.llf, res.params["week"], res.bse["week"]],
        peer[["llf", "week", "std_err"]].astype(float),
        1e-3,
    )


def test_the_sandwich_agrees_with_r():
    peer = IN_R.loc["sandwich"]
    model = oc.LogitModel.from_formula(peer["formula"], TRIAL)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": TRIAL["patient"]})
    close(res.bse["week"], peer["std_err"], 1e-6)
    assert res.use_t and res.df_design == 119


@pytest.mark.parametrize(
    ("link", "distr"),
    [("cumulative", "cloglog"), ("adjacent", "logit"), ("continuation", "loglog")],
)
def test_the_likelihood_is_the_integral(link, distr):
    data = TRIAL[TRIAL["patient"] <= 25]
    res = mixed("pain ~ week + (1 | patient)", data, link=link, distr=distr).fit(
        nodes=41
    )
    plain = oc.LogitModel.from_formula("pain ~ week", data, link=link, distr=distr)
    slope, *intercepts, variance = res.params
    effects = np.linspace(-8, 8, 161) * variance**0.5
    # A cluster's effect is a shift of the week, in the model without random effects.
    rows = pd.DataFrame(
        {"week": np.add.outer(effects / slope, data["week"].to_numpy()).ravel()}
    )
    chances = (
        plain.predict([slope, *intercepts], rows)
        .to_numpy()
        .reshape(len(effects), len(data), -1)
    )
    own = (
        pd.DataFrame(chances[:, np.arange(len(data)), data["pain"]].T)
        .groupby(data["patient"].to_numpy())
        .prod()
    )
    density = stats.norm.pdf(effects, scale=variance**0.5)
    close(res.llf, np.log(integrate.trapezoid(own * density, effects)).sum(), 1e-7)


def test_the_default_is_accurate_for_binary_data_in_small_clusters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(1200) // 4, "x": rng.normal(size=1200)})
    latent = (
        data["x"] - 2 + 4 * rng.normal(size=300)[data["id"]] + rng.logistic(size=1200)
    )
    model = mixed("y ~ x + (1 | id)", data.assign(y=1 * (latent > 0)))
    default, exact, laplace = (
        model.fit(nodes=k).params["var[id]"] for k in (None, 101, 1)
    )
    close(default, exact, 0.02)
    assert abs(laplace - exact) > 1


def test_predictions_are_averaged_over_the_clusters():
    res = mixed("severe ~ week + (1 | patient)", TRIAL).fit()
    intercept, slope, variance = res.params
    new = pd.DataFrame({"week": [4], "patient": [7]})
    logit = intercept + 4 * slope
    mean = stats.norm(logit, variance**0.5).expect(special.expit)
    mode = res.random_effects["patient"].loc[7, "estimate"]
    found = [
        res.predict(new, effects=e).item() for e in ("marginal", "zero", "estimated")
    ]
    close(found, [mean, special.expit(logit), special.expit(logit + mode)], 1e-6)
    own = TRIAL[TRIAL["patient"] == 7]
    excess = own["severe"] - special.expit(intercept + slope * own["week"] + mode)
    close(excess.sum(), mode / variance, 1e-6)
    close(res.icc, variance / (variance + np.pi**2 / 3), 1e-12)
    with pytest.warns(DataWarning, match="no cluster 999"):
        close(res.predict(new.assign(patient=999), effects="estimated"), mean, 1e-6)


def test_an_order_pools_levels_as_merging_them_does():
    data = TRIAL.replace({"dose": {10: 20, 20: 10}})
    res = mixed(FORMULA, data, constraints=FALLING).fit(nodes=9)
    merged = mixed(FORMULA, data.replace({"dose": {20: 10}})).fit(nodes=9)
    close(res.llf, merged.llf, 1e-6)
    assert res.n_active == 1
    order = oc.stochastic_order(
        "pain", by="dose", direction="decreasing", standardize=True
    )
    close(mixed(FORMULA, data, constraints=order).fit(nodes=9).llf, res.llf, 1e-6)
    assert "cluster of" not in res.summary().as_text()


def test_a_variance_is_tested_on_its_boundary():
    data = TRIAL.assign(site=TRIAL["patient"] // 4)
    larger = mixed(f"{FIXED} + (1 | site)", data).fit()
    smaller = oc.LogitModel.from_formula(FIXED, data, link="cumulative").fit()
    statistic = 2 * (larger.llf - smaller.llf)
    assert statistic > 0.1
    close(
        larger.lr_test(smaller, method="chibar").pvalue,
        stats.chi2.sf(statistic, 1) / 2,
        1e-9,
    )


def test_a_variance_of_zero_is_a_converged_fit_with_an_interval():
    data = TRIAL.assign(k=np.random.default_rng(0).integers(0, 5, len(TRIAL)))
    model = mixed("pain ~ week + (1 | k)", data)
    res = model.fit()
    assert res.converged and res.params["var[k]"] == 0
    assert "estimated as zero" in res.summary().as_text()
    for method in (None, "profile"):
        lower, upper = res.conf_int(method=method).loc["var[k]"]
        assert lower < 1e-8 and 0.01 < upper < 2
    assert model.fit_map().params["var[k]"] > 1e-3


def test_nested_factors_are_their_interaction():
    data = TRIAL.assign(site=TRIAL["patient"] // 10, within=TRIAL["patient"] % 10)
    nested, spelled = (
        mixed(f"{FIXED} + {terms}", data).fit()
        for terms in ("(1 | site/within)", "(1 | site) + (1 | patient)")
    )
    close(nested.llf, spelled.llf, 1e-6)
    with pytest.raises(InferenceError, match="fit_map"):
        nested.model.fit_eap()


def test_replicates_have_new_clusters():
    res = mixed(FORMULA, TRIAL).fit()
    errors = res.bootstrap(300, rng=1, progress=False).replicates.std()
    close(errors / res.bse, 1, 0.2)
    again = res.simulate(rng=1).reset_index()
    assert mixed(FORMULA, again, freq_weights="count").nobs == len(TRIAL)


@pytest.mark.parametrize(
    ("changes", "options", "error", "cause"),
    [
        ({"patient": 1}, {}, DataError, "only one cluster"),
        ({"patient": range(len(TRIAL))}, {}, DataError, "has one case"),
        (
            {},
            {"survey": oc.SurveyDesign(weights="count")},
            SpecificationError,
            "survey",
        ),
        ({}, {"link": "baseline"}, SpecificationError, "more than two levels"),
    ],
)
def test_what_cannot_be_fitted_is_named(changes, options, error, cause):
    with pytest.raises(error, match=cause):
        mixed(FORMULA, TRIAL.assign(**changes), **options)


def test_doubtful_fits_say_why():
    gaps = TRIAL.assign(patient=TRIAL["patient"].where(TRIAL.index > 9))
    assert mixed(FORMULA, gaps).fit().n_dropped == 10
    with pytest.warns(SeparationWarning, match=r"T\.40"):
        mixed(
            "y ~ C(dose) + (1 | patient)",
            TRIAL.assign(y=TRIAL["severe"] * (TRIAL["dose"] < 40)),
        ).fit()
    with (
        allowing(oc.exceptions.ConvergenceWarning),
        pytest.warns(SeparationWarning, match="hardly varies"),
    ):
        mixed("y ~ 1 + (1 | patient)", TRIAL.assign(y=TRIAL["patient"] % 2)).fit(
            nodes=7
        )
    with pytest.warns(IdentificationWarning, match="as many effects"):
        mixed(f"{FIXED} + (C(week) | patient)", TRIAL)
    with pytest.raises(SpecificationError, match="MixedLogitModel"):
        oc.LogitModel.from_formula(FORMULA, TRIAL)


def test_an_offset_is_a_slope_of_one():
    for build in (mixed, oc.LogitModel.from_formula):
        formula = FORMULA if build is mixed else FIXED
        plain, shifted = (
            build(formula, TRIAL, link="cumulative", offset=o).fit()
            for o in (None, TRIAL["week"] / 10)
        )
        close(shifted.llf, plain.llf, 1e-6)
        close(shifted.params["week"], plain.params["week"] - 0.1, 1e-5)


def test_a_sandwich_is_left_to_the_plain_model():
    with pytest.raises(SpecificationError, match=r"\(1 \| site\)"):
        mixed(FORMULA, TRIAL).fit(
            cov_type="cluster", cov_kwds={"groups": TRIAL["dose"]}
        )


def test_steps_do_not_swing_about_small_variances():
    """Without a trust region they did, for all their 80 steps."""
    data = sweep.answers(np.random.default_rng(1), 3, 4)
    model = mixed("c ~ C(a) + (1 + w | psu)", data, link="continuation")
    res = model.fit(nodes=1)
    assert res.converged and res.mle_retvals["iterations"] < 45
    assert abs(model.score(res.params)[:5]).max() < 0.01

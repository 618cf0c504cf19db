"""Effects, doses and planning, against SciPy, statsmodels, R and closed forms.

The two tables are made up. Their reference values are from R's pROC 1.18, Hmisc 4.8,
multcomp 1.4 and MASS 7.3.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.stats.inter_rater import cohens_kappa

import ordcat as oc
from ordcat.exceptions import (
    BoundaryWarning,
    ConstraintError,
    InferenceError,
    MeaningWarning,
    SpecificationError,
)
from tests.helpers import close, random_table

ARMS = pd.DataFrame(
    [[21, 34, 48, 40, 29, 18, 10], [12, 25, 39, 44, 38, 27, 15]]
).rename_axis(index="arm", columns="y")
DOSES = pd.DataFrame(
    {"dose": [0, 5, 10, 20, 40], "yes": [9, 11, 19, 24, 37], "n": [60, 50, 50, 50, 50]}
)
EFFECTS = oc.coef("C(dose)")
RISKS = oc.probabilities("yes", given="dose").sel(yes=1)
CONTROL = RISKS.sel(dose=0)


def by_dose(formula="yes ~ C(dose)", data=DOSES, constraints=None):
    return oc.LogitModel.from_formula(
        formula, data, trials="n", constraints=constraints
    ).fit()


def patients(size=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "dose": rng.choice([0, 5, 10], size),
            "age": rng.uniform(-2, 2, size),
            "sex": rng.choice(["f", "m"], size),
        }
    )
    latent = (
        0.1 * data["dose"] + np.maximum(2 * data["age"], 0) + rng.logistic(size=size)
    )
    return data.assign(y=np.searchsorted([0, 1, 2.5], latent), high=1 * (latent > 1))


def ordinal(formula, data=None, **options):
    data = patients() if data is None else data
    return oc.LogitModel.from_formula(formula, data, link="cumulative", **options).fit()


def test_superiority_is_the_area_under_the_curve():
    res = oc.ProbabilityModel(ARMS, given="arm").fit()
    chance = oc.superiority("y", by="arm")
    found = res.estimate(chance)
    close(found["estimate"], [0.5, 0.58415], 1e-10)
    close(found["std_err"], [0, 0.028016533615 * (199 / 200) ** 0.5], 1e-9)
    close(
        res.estimate(oc.superiority("y", by="arm", reference=1))["estimate"],
        [0.41585, 0.5],
        1e-10,
    )
    ends = found[["lower", "upper"]]
    close(
        res.estimate(chance / (1 - chance))[["lower", "upper"]], ends / (1 - ends), 1e-9
    )
    with pytest.raises(ConstraintError, match="no level 'placebo'"):
        res.estimate(oc.superiority("y", by="arm", reference="placebo"))


@pytest.mark.parametrize("seed", range(3))
def test_measures_agree_with_scipy_and_statsmodels(seed):
    table = random_table(seed, (4, 4), 150) + 1
    res = oc.ProbabilityModel(table).fit()
    rows, cols = (
        each.ravel().repeat(table.ravel()) for each in np.indices(table.shape)
    )
    signs = np.sign(rows[:, None] - rows) * np.sign(cols[:, None] - cols)
    right = {
        "gamma": signs.sum() / abs(signs).sum(),
        "tau-b": stats.kendalltau(rows, cols)[0],
        "somers": stats.somersd(rows, cols).statistic,
    }
    for kind, value in right.items():
        close(
            res.estimate(oc.concordance("row", "col", kind=kind))["estimate"],
            value,
            1e-9,
        )
    for weights in (None, "linear", "quadratic"):
        peer = cohens_kappa(table, wt=weights)
        close(
            res.estimate(oc.kappa("row", "col", weights=weights)).iloc[0, :2],
            [peer.kappa, peer.std_kappa],
            1e-8,
        )


def test_raters_may_differ_in_their_categories():
    table = pd.DataFrame([[20, 0, 1], [4, 0, 6], [1, 0, 12]]).rename_axis(
        index="a", columns="b"
    )
    agreement = oc.kappa("a", "b", weights="linear")
    found = oc.ProbabilityModel(table[[0, 2]]).fit().estimate(agreement)
    close(found["estimate"], cohens_kappa(table.to_numpy(), wt="linear").kappa, 1e-9)
    with pytest.raises(ConstraintError, match="different categories"):
        oc.ProbabilityModel(
            table[[0, 2]].rename(columns={0: "x", 2: "z"})
        ).fit().estimate(agreement)


def test_an_order_on_a_measure_agrees_with_a_general_solver():
    counts = np.array([[20, 15, 10], [8, 14, 25], [14, 18, 15]])
    table = pd.DataFrame(counts).rename_axis(index="dose", columns="y")
    res = oc.ProbabilityModel(
        table, given="dose", constraints=oc.superiority("y", by="dose").increasing()
    ).fit()

    def shares(x):
        return special.softmax(x.reshape(3, 3), axis=1)

    def steps(x):
        p = shares(x)
        return np.diff(p @ (p[0].cumsum() - p[0] / 2))

    peer = optimize.minimize(
        lambda x: -(counts * np.log(shares(x))).sum(),
        np.zeros(9),
        constraints={"type": "ineq", "fun": steps},
        tol=1e-12,
    )
    close(res.llf, -peer.fun, 1e-6)
    assert res.n_active == 1


def test_ratios_have_katzs_and_fiellers_intervals():
    res = by_dose()
    reach = stats.norm.ppf(0.975) * np.sqrt(1 / 37 - 1 / 50 + 1 / 9 - 1 / 60)
    close(
        res.estimate(RISKS / CONTROL).loc[40, ["lower", "upper"]],
        0.74 / 0.15 * np.exp([-reach, reach]),
        1e-7,
    )
    with pytest.warns(BoundaryWarning, match="may be zero at 5"):
        needed = res.estimate(1 / (RISKS - CONTROL))
    close(needed.loc[5, ["lower", "upper"]], [-np.inf, np.inf], 0)
    close(
        needed.loc[20, ["lower", "upper"]],
        1 / res.estimate(RISKS - CONTROL).loc[20, ["upper", "lower"]],
        1e-8,
    )
    line = by_dose("yes ~ dose")
    fieller = line.estimate(-oc.coef("Intercept") / oc.coef("dose")).iloc[0]
    for end in fieller[["lower", "upper"]]:
        close(abs(line.t_test([1, end]).tvalue), stats.norm.ppf(0.975), 1e-7)
    found = line.effective_dose("dose", 0.5).iloc[0]
    close(found[:2], [22.2553086138, 2.4076590856], 1e-5)
    close(found, fieller, 1e-3)


def test_simultaneous_intervals_are_dunnetts():
    found = by_dose().estimate(EFFECTS, simultaneous=True).iloc[1:]
    close(found["lower"], [-0.73507, 0.12077, 0.54276, 1.60765], 2e-4)
    close(found["upper"], [1.67293, 2.36933, 2.76636, 3.95349], 2e-4)
    close(found["pvalue"], [0.72426, 0.02477, 0.00117, 0], 2e-4)
    ratios = by_dose().estimate(EFFECTS.exp(), simultaneous=True).iloc[1:]
    close(ratios["pvalue"], found["pvalue"], 1e-10)
    close(ratios["lower"], by_dose().odds_ratios(simultaneous=True)["lower"], 1e-8)


def test_simultaneous_intervals_use_the_order_and_match_their_p_values():
    data = DOSES.assign(yes=[9, 11, 21, 2, 37], n=[60, 50, 50, 4, 50])
    free, ordered = (
        by_dose(data=data, constraints=c) for c in (None, EFFECTS.increasing())
    )
    assert free.estimate(EFFECTS, simultaneous=True).loc[20, "lower"] < 0
    found = ordered.estimate(EFFECTS, simultaneous=True)
    assert found.loc[20, "lower"] >= found.loc[10, "lower"] > 0
    assert found.loc[20, "pvalue"] <= found.loc[10, "pvalue"] < 0.05
    at_end = free.estimate(
        RISKS, simultaneous=True, null=free.estimate(RISKS, simultaneous=True)["upper"]
    )
    close(at_end["pvalue"], 0.05, 1e-6)


def test_the_minimum_effective_dose_steps_down(tmp_path):
    res = by_dose(constraints=EFFECTS.increasing())
    found = res.minimum_effective_dose(EFFECTS)
    assert found.dose == 10
    three = by_dose(data=DOSES[:3], constraints=EFFECTS.increasing())
    close(found.table.loc[10, "pvalue"], three.order_test().trend.pvalue, 1e-7)
    assert res.minimum_effective_dose(RISKS, margin=0.1).dose == 20
    assert res.minimum_effective_dose(RISKS, margin=0.6).dose is None
    found.save(tmp_path / "dose")
    assert oc.load(tmp_path / "dose").conclusion == found.conclusion
    falling = by_dose(
        data=DOSES.assign(yes=DOSES["n"] - DOSES["yes"]),
        constraints=EFFECTS.decreasing(),
    )
    assert falling.minimum_effective_dose(oc.superiority("yes", by="dose")).dose == 10


def test_effective_doses_say_when_they_rest_on_nothing():
    with pytest.warns(BoundaryWarning, match="outside those given"):
        by_dose("yes ~ dose").effective_dose("dose", 0.95)
    with pytest.warns(BoundaryWarning, match="never reaches"):
        assert (
            by_dose("yes ~ mono(dose)")
            .effective_dose("dose", 0.95)
            .isna()
            .all(axis=None)
        )
    with pytest.warns(BoundaryWarning, match="may be flat"):
        flat = by_dose(
            "yes ~ dose", DOSES.assign(yes=[24, 26, 23, 25, 27], n=50)
        ).effective_dose("dose")
    close(flat[["lower", "upper"]], [[-np.inf, np.inf]], 0)
    with pytest.raises(SpecificationError, match="is a factor"):
        by_dose().effective_dose("dose")


@pytest.mark.parametrize(
    "formula",
    ["y ~ mono(age)", "y ~ sex * mono(age, df=4)", "y ~ sex + sex:mono(age, 3)"],
)
def test_mono_rises_in_each_group_and_is_flat_beyond_the_data(formula):
    res = ordinal(formula, patients(150))
    assert res.n_active
    for sex in "fm":
        top = res.predict(pd.DataFrame({"age": np.linspace(-3, 3, 200), "sex": sex}))[
            3
        ].to_numpy()
        assert np.diff(top).min() > -1e-9 and top[-1] > top[0] + 0.2
        close(top[-20:], top[-1], 1e-12)


def test_mono_sets_flat_against_monotone_against_free():
    data = patients()
    res = ordinal("y ~ mono(age, df=5)", data)
    test = res.order_test(reps=19)
    close(test.trend.statistic, 2 * (res.llf - ordinal("y ~ 1").llf), 1e-6)
    close(
        test.violation.statistic,
        2 * (ordinal("y ~ bs(age, df=5, degree=2)").llf - res.llf),
        1e-6,
    )
    mirrored = ordinal(
        "y ~ mono(age, df=5, direction='decreasing')", data.assign(age=-data["age"])
    )
    close(mirrored.llf, res.llf, 1e-6)
    with pytest.raises(SpecificationError, match="mono"):
        ordinal("y ~ dose", scale="mono(age)")


def test_sample_sizes_agree_with_whitehead():
    logits = special.logit(ARMS.sum().cumsum()[:-1].to_numpy() / 400) + np.log(
        1.5
    ) * np.array([[0.5], [-0.5]])
    table = (
        pd.DataFrame(np.diff(special.expit(logits), prepend=0, append=1) * 1e5)
        .round()
        .rename_axis(index="dose", columns="y")
    )
    res = oc.LogitModel(
        table, "y ~ C(dose)", link="cumulative", constraints=EFFECTS.increasing()
    ).fit()
    close(res.sample_size(0.8, 0.025), 590.6, 12)
    close(res.sample_size(0.8, 0.025, allocation=[2, 1]), 590.6 * 9 / 8, 14)
    with pytest.raises(InferenceError, match="no sample size"):
        by_dose(constraints=EFFECTS.decreasing()).sample_size()
    with pytest.raises(SpecificationError, match="no sample size"):
        res.sample_size(1)


def test_a_smaller_study_has_fewer_cases_even_with_a_continuous_predictor():
    res = ordinal("y ~ C(dose) + age", constraints=EFFECTS.increasing())
    close(res.power(res.sample_size(0.8), rng=3)["power"], 0.8, 0.05)
    assert res.power(30, 200, rng=3)["power"].item() < 0.5


def test_a_predictor_moves_in_all_of_its_terms():
    data = patients()
    res = oc.LogitModel.from_formula("high ~ C(dose) * age + I(age ** 2)", data).fit()
    peer = smf.logit("high ~ C(dose) * age + I(age ** 2)", data).fit(disp=0)
    found = res.get_margeff(by="variable").summary_frame()["dy/dx"]
    up, down = (
        peer.predict(data.assign(age=data["age"] + h)).mean() for h in (1e-5, -1e-5)
    )
    close(found["age"], (up - down) / 2e-5, 1e-6)
    close(
        found["dose: 10 vs 0"],
        (peer.predict(data.assign(dose=10)) - peer.predict(data.assign(dose=0))).mean(),
        1e-7,
    )


@pytest.mark.parametrize("distr", ["logit", "cloglog"])
def test_surrogate_residuals_follow_the_latent_errors(distr):
    rng = np.random.default_rng(0)
    law = {"logit": stats.logistic, "cloglog": stats.gumbel_l}[distr]
    x = rng.normal(size=3000)
    data = pd.DataFrame(
        {
            "x": x,
            "y": np.searchsorted([-1, 0, 1], x + law.rvs(size=3000, random_state=rng)),
        }
    )
    res = ordinal("y ~ x", data, distr=distr)
    residuals = res.surrogate_residuals(rng=1)
    assert stats.kstest(residuals + law.mean(), law.cdf).pvalue > 0.05
    assert abs(residuals.corr(data["x"])) < 0.04
    assert res.plot_surrogate_residuals("x").axes


def test_calibration_is_hosmer_and_lemeshows_test_and_finds_a_bend():
    data = patients(2000)
    res = oc.LogitModel.from_formula("high ~ age", data).fit()
    parts = data.assign(p=res.predict()).groupby(
        pd.qcut(res.predict(), 10), observed=True
    )
    seen, expected = parts["high"].sum(), parts["p"].sum()
    test = res.calibration_test()
    close(
        test.statistic,
        ((seen - expected) ** 2 / (expected * (1 - expected / 200))).sum(),
        1e-7,
    )
    assert test.df == 8
    bent = ordinal("y ~ age", data).calibration_test()
    assert bent.df == 26 and bent.pvalue < 1e-6
    with pytest.raises(InferenceError, match="lr_test"):
        by_dose().calibration_test()


def test_subgroups_have_the_effects_and_test_of_the_interaction_model():
    data = patients()
    found = oc.subgroups("high ~ C(dose) + age", data, treatment="dose", by="sex")
    alike, apart = (
        smf.logit(f"high ~ C(dose) {sign} sex + age", data).fit(disp=0) for sign in "+*"
    )
    women = apart.params["C(dose)[T.10]"]
    close(
        found.loc["sex", "estimate"],
        np.exp([women, women + apart.params["C(dose)[T.10]:sex[T.m]"]]),
        1e-6,
    )
    close(
        found.loc["sex", "interaction_pvalue"],
        stats.chi2.sf(2 * (apart.llf - alike.llf), 2),
        1e-7,
    )
    assert "interaction p" in found.plot().axes[0].get_yticklabels()[1].get_text()


def test_stacked_bars_show_the_observed_shares():
    ax = by_dose("yes ~ dose").plot_shares().axes[0]
    close(
        [bar.get_width() for bar in ax.containers[1]],
        100 * DOSES["yes"] / DOSES["n"],
        1e-8,
    )
    assert ax.get_yticklabels()[0].get_text() == "0 (n = 60)"


@pytest.mark.parametrize("ordered", [False, True])
def test_a_ratio_whose_divisor_is_one_less_a_certainty_is_infinite(ordered):
    table = pd.DataFrame([[15, 0, 0], [10, 5, 0], [0, 0, 15]])
    table = table.rename_axis(index="arm", columns="y")
    order = oc.stochastic_order("y", by="arm") if ordered else None
    res = oc.ProbabilityModel(table, given="arm", constraints=order).fit()
    chance = oc.superiority("y", by="arm")
    wins = res.estimate(chance / (1 - chance))
    losses = res.estimate((1 - chance) / chance)
    close(wins["estimate"], [1, 2, np.inf], 1e-8)
    close(wins["lower"], 1 / losses["upper"], 1e-6)
    assert res.estimate((chance / (1 - chance)).log())["estimate"].iloc[2] == np.inf
    (note,) = res.plot_quantity(chance / (1 - chance)).axes[0].texts
    assert note.get_text() == "not finite" and note.get_position()[0] == 2


@pytest.mark.parametrize("model", [oc.LogitModel, oc.ProbabilityModel])
def test_a_pooled_number_needed_to_treat_is_that_of_its_fits(model):
    table = pd.DataFrame([[3000, 2000], [2000, 5000]])
    fit = model(table.rename_axis(index="arm", columns="y")).fit()
    risks = oc.probabilities("y", given="arm").sel(y=1)
    needed = 1 / (risks.sel(arm=1) - risks.sel(arm=0))
    close(oc.pool([fit, fit]).estimate(needed), fit.estimate(needed), 1e-4)


def test_a_far_effective_dose_has_fiellers_interval():
    data = pd.DataFrame({"dose": [0, 10, 20], "yes": [40, 50, 58], "n": 100})
    res = by_dose("yes ~ dose", data)
    with pytest.warns(BoundaryWarning, match="outside those given"):
        found = res.effective_dose("dose", 0.9).iloc[0]
    for dose in found[["lower", "upper"]]:
        row = np.array([1, dose])
        error = np.sqrt(row @ res.cov_params() @ row)
        z = abs(row @ res.params - special.logit(0.9)) / error
        close(z, stats.norm.ppf(0.975), 1e-3)


def test_an_ordered_covariate_does_not_pass_for_the_treatment():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"dose": np.arange(400) % 2, "age": rng.integers(6, size=400)})
    latent = 0.4 * data["dose"] + 0.6 * data["age"] + rng.logistic(size=400)
    data["y"] = np.digitize(latent, [1, 2.5])
    order = EFFECTS.increasing()
    curved, straight = (
        oc.LogitModel.from_formula(
            f"y ~ C(dose) + {age}", data, link="cumulative", constraints=order
        ).fit()
        for age in ("mono(age, df=2)", "age")
    )
    assert "may come from one alone" in curved.order_test(reps=19).conclusion
    of_age = curved.order_test(only="mono(age)", reps=19)
    assert "(y rises along the curve mono(age, df=2))" in of_age.conclusion
    with pytest.warns(MeaningWarning, match="only="):
        joint = curved.sample_size()
    assert joint < straight.sample_size() / 3
    close(curved.sample_size(only=order) / straight.sample_size(), 1, 0.15)


@pytest.mark.parametrize("draws", ["bootstrap", "posterior"])
def test_draws_of_a_ratio_do_not_hide_a_divisor_of_zero(draws):
    res = by_dose()
    needed = 1 / (RISKS - CONTROL)
    source = (
        res.bootstrap(2000, rng=1) if draws == "bootstrap" else res.model.fit_eap(rng=1)
    )
    with pytest.warns(BoundaryWarning, match="may be zero at 5,"):
        found, plain = source.estimate(needed), res.estimate(needed)
    assert found.loc[0].isna().all()
    close(found.loc[5, ["lower", "upper"]], [-np.inf, np.inf], 0)
    close((found / plain).loc[40].drop("std_err"), 1, 0.1)


@pytest.mark.parametrize("bands", [["young", "old"] * 10, pd.cut(range(20), 4)])
def test_a_monotone_curve_of_labels_is_refused_with_its_cure(bands):
    data = pd.DataFrame({"y": [0, 1, 1, 0] * 5, "age": bands})
    with pytest.raises(SpecificationError, match=r"use C\(\)"):
        oc.LogitModel.from_formula("y ~ mono(age)", data)

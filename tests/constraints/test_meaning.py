"""The hypothesis that is fitted, tested and shown is the one that was meant.

Each test asserts the right behaviour. Where the input is ambiguous, an ordcat error or
warning that names the cause passes as well as the right value does.
"""

import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.imputation import mice

import ordcat as oc
from ordcat.exceptions import OrdcatError
from tests.helpers import right_or_explained

ITEMS = "q1 + q2 + q3 + q4 + q5 ~ 1"


def close(expected, tolerance=1e-4):
    return lambda value: value == pytest.approx(expected, abs=tolerance)


def rises(values, tolerance=1e-5):
    return bool((np.diff(np.asarray(values, dtype=float)) >= -tolerance).all())


def printed(report):
    return " ".join(str(report).split())


def logit(formula, data, **options):
    return oc.LogitModel.from_formula(formula, data, **options).fit()


def exact_trend_pvalue(events, sizes):
    """Of the likelihood ratio for rising risks, given the number of events."""
    events, sizes = np.array(events), np.array(sizes)

    def loglike(k):
        p = optimize.isotonic_regression(k / sizes, weights=sizes).x
        return (special.xlogy(k, p) + special.xlog1py(sizes - k, -p)).sum()

    law = stats.multivariate_hypergeom(sizes, events.sum())
    drawn = np.array([loglike(k) for k in law.rvs(10_000, random_state=0)])
    return np.mean(drawn >= loglike(events) - 1e-9)


def mass_of_rising(params, cov):
    """The chance that 0 <= b1 <= b2 <= ... under a normal posterior."""
    draws = np.random.default_rng(0).multivariate_normal(params, cov, 100_000)
    return (np.diff(draws, prepend=0) >= 0).all(axis=1).mean()


def points(figure):
    """The finite points of every line that is drawn in the units of the data."""
    lines = [
        n for a in figure.axes for n in a.lines if n.get_transform() == a.transData
    ]
    found = np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in lines)])
    return found[np.isfinite(found).all(axis=1)]


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    plt.close("all")


def patients(n=400):
    """Ten rows for each id, a binary y, and a grade in 0..6."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "age": rng.integers(20, 70, n)})
    data = data.assign(id=np.arange(n) // 10, arm=np.arange(n) % 2)
    latent = data["x"] + 0.03 * (data["age"] - 45) - 0.5 * data["arm"]
    latent += rng.logistic(size=n)
    grade = np.digitize(latent, [-2.4, -1.4, -0.6, 0.1, 0.9, 1.9])
    return data.assign(y=(latent > 0).astype(int), grade=grade)


def litters():
    """Sixty litters of 20, which differ far more than binomial counts would."""
    rng = np.random.default_rng(0)
    dose = np.repeat([0, 1, 2, 3], 15)
    dead = rng.binomial(20, special.expit(-1 + 0.3 * dose + rng.normal(0, 1.3, 60)))
    return pd.DataFrame({"litter": range(60), "dose": dose, "dead": dead, "born": 20})


def binomial_glm(data):
    counts = np.column_stack([data["dead"], data["born"] - data["dead"]])
    return sm.GLM(counts, sm.add_constant(data["dose"]), family=sm.families.Binomial())


def answers(n, seed):
    """Five binary items that are independent within two classes."""
    rng = np.random.default_rng(seed)
    chance = np.where(rng.random(n) < 0.5, 0.85, 0.15)
    return pd.DataFrame({f"q{k}": 1.0 * (rng.random(n) < chance) for k in range(1, 6)})


def bivariate_residuals(data, **options):
    model = oc.LatentClassModel.from_formula(ITEMS, data, n_classes=2, **options)
    return model.fit().bivariate_residuals


# Orders in a regression


def test_an_increasing_spline_gives_an_increasing_curve():
    """The risk falls from 0.82 to 0.18 and then rises; the fit must not follow it."""
    x = np.arange(41) / 4
    risk = special.expit(np.where(x < 2, 1.5 - 1.5 * x, -1.5 + 0.35 * (x - 2)))
    data = pd.DataFrame({"x": x, "k": (20 * risk).round().astype(int)})
    rule = oc.coef("bs(x, df=5)").increasing()

    def curve():
        res = logit("k ~ bs(x, df=5)", data, trials=20, constraints=rule)
        return res.predict(data).to_numpy()

    right_or_explained(curve, lambda p: rises(p) and p[-1] > 0.6, r"spline|basis")


def test_a_stochastic_order_in_an_adjusted_model_is_not_silently_the_crude_one():
    """The drug helps in both strata but goes to the severe: the odds ratio is 2.2."""
    data = pd.DataFrame(
        {
            "severe": [0, 0, 0, 0, 1, 1, 1, 1],
            "arm": [0, 0, 1, 1, 0, 0, 1, 1],
            "y": [1, 0, 1, 0, 1, 0, 1, 0],
            "n": [210, 90, 42, 8, 10, 40, 106, 194],
        }
    )
    formula, rule = "y ~ C(arm) + C(severe)", oc.stochastic_order("y", by="arm")
    cases = data.loc[data.index.repeat(data["n"])]
    adjusted = smf.logit(formula, cases).fit(disp=0).params["C(arm)[T.1]"]
    right_or_explained(
        lambda: logit(formula, cases, constraints=rule).params["C(arm)[T.1]"],
        close(adjusted),
        r"standardi[sz]|given=|crude|summed out|adjust",
    )


def test_an_order_on_a_main_effect_does_not_silently_hold_in_one_group_alone():
    """With dose * sex, the verdict must not turn on which sex is the reference."""
    data = pd.DataFrame(
        {
            "sex": np.repeat(["f", "m"], 4),
            "dose": [0, 1, 2, 3] * 2,
            "k": [40, 50, 60, 70, 70, 55, 40, 20],
        }
    )
    rule = oc.coef("C(dose)").increasing()

    def deviances():
        formulas = [f"k ~ C(dose) * C(sex, Treatment('{s}'))" for s in "fm"]
        return [logit(f, data, trials=100, constraints=rule).deviance for f in formulas]

    right_or_explained(
        deviances,
        lambda both: both[0] == pytest.approx(both[1], abs=1e-4),
        r"interact|reference",
    )


def test_an_increasing_effect_of_a_number_is_not_silently_an_order_of_the_responses():
    """The response falls with the dose, so the data cannot support a rising effect."""
    counts = [[100, 100, 100], [160, 40, 100], [200, 12, 88], [230, 4, 66]]
    table = pd.DataFrame(counts).rename_axis(index="dose", columns="y")
    rule = oc.coef("dose").increasing()

    def mean_response():
        res = oc.LogitModel(table, "y ~ dose", constraints=rule).fit()
        return res.predict(pd.DataFrame({"dose": range(4)})).to_numpy() @ [0, 1, 2]

    right_or_explained(mean_response, rises, r"C\(dose\)|along|axis")


def test_the_summary_shows_the_order_of_levels_that_was_fitted():
    """With C(code, levels=[3, 2, 1]), the effect does not rise along 1 | 2 | 3."""
    data = pd.DataFrame({"code": [1, 2, 3], "k": [60, 45, 30]})
    rule = oc.coef("code").increasing()

    def along_the_printed_order():
        res = logit("k ~ C(code, levels=[3, 2, 1])", data, trials=100, constraints=rule)
        orders = re.findall(r"(\d) \| (\d) \| (\d)", str(res.summary()))
        codes = [int(code) for code in orders[-1]]
        return res.predict(pd.DataFrame({"code": codes})).tolist()

    right_or_explained(along_the_printed_order, rises, r"levels=")


def test_an_order_on_a_reversed_predictor_is_not_reported_as_one_on_the_predictor():
    """The risk falls with the dose: no support for "the effect of dose rises"."""
    data = pd.DataFrame({"dose": [1, 2, 3], "k": [60, 45, 30]})
    rule, term = oc.coef("dose").increasing(), r"4 ?- ?dose"

    def fit():
        res = logit("k ~ C(4 - dose)", data, trials=100, constraints=rule)
        return res.predict(data).tolist(), res.order_test(rng=1).conclusion

    right_or_explained(fit, lambda f: rises(f[0]) or re.search(term, f[1]), term)


def test_nonnegative_effects_in_sum_coding_are_not_silently_no_effects():
    """Every dose beats the control, but effects that sum to 0 are all forced to 0."""
    data = pd.DataFrame({"dose": [0, 1, 2], "k": [30, 60, 50]})
    rule = oc.coef("dose") >= 0
    right_or_explained(
        lambda: logit("k ~ C(dose, Sum)", data, trials=100, constraints=rule).deviance,
        close(0),
        r"coding|sum to|tree\(|reference|equalit",
    )


# Formulas in the style of R


def test_a_random_intercept_is_refused_rather_than_fitted_as_a_bitwise_or():
    """(1 | id) is refused by name, while an "or" of two conditions still works."""
    data = patients()
    either = "y ~ I((age > 60) | (x > 1))"
    expected = smf.logit(either, data).fit(disp=0).llf
    assert logit(either, data).llf == pytest.approx(expected)
    with pytest.raises(OrdcatError, match=r"(?i)mixed|random"):
        logit("y ~ x + (1 | id)", data)


def test_a_caret_is_not_silently_an_exclusive_or():
    """I(age^2) is the square of age, or else the user is told to write **."""
    data = patients()
    square = smf.logit("y ~ age + I(age**2)", data).fit(disp=0)
    right_or_explained(
        lambda: logit("y ~ age + I(age^2)", data).llf, close(square.llf), r"\*\*"
    )


# Labels that are numbers


def test_the_mean_of_uneven_numbers_is_not_silently_the_mean_level_number():
    """Days of 0, 1, 5 and 20 have means 4.0 and 5.95, not 2.40 and 2.25."""
    days, counts = [0, 1, 5, 20], np.array([[10, 50, 30, 10], [40, 20, 15, 25]])
    table = pd.DataFrame(counts, columns=days).rename_axis(index="arm", columns="days")

    def means():
        res = oc.ProbabilityModel(table, given="arm").fit()
        return res.estimate(oc.mean("days", given="arm"))["estimate"].to_numpy()

    right_or_explained(means, close(counts @ days / 100), r"score")


def test_concave_in_uneven_doses_does_not_silently_space_them_evenly():
    """Risks of .10, .15, .30 and .70 are concave in doses of 0, 1, 10 and 100."""
    doses, events = [0, 1, 10, 100], np.array([20, 30, 60, 140])
    assert rises(-np.diff(events) / np.diff(doses))
    table = pd.DataFrame({0: 200 - events, 1: events}, doses)
    table = table.rename_axis(index="dose", columns="y")
    rule = oc.probabilities("y", given="dose").sel(y=1).concave()

    def fit():
        res = oc.ProbabilityModel(table, given="dose", constraints=rule).fit()
        return res.deviance, re.search(r"spac(ed|ing)|scores", str(res.summary()))

    right_or_explained(fit, lambda found: found[0] < 1e-4 or found[1], r"score|spac")


# Counts of successes


def test_trials_do_not_hide_overdispersion():
    """G² is 330 on 58 df over the litters; pooled by dose it is 2.8 on 2 (p = .25)."""
    data = litters()
    deviance = binomial_glm(data).fit().deviance

    def shows_it(text):
        numbers = np.array(re.findall(r"\d+\.\d+", text), dtype=float)
        return "dispers" in text.lower() or (abs(numbers - deviance) < 0.06).any()

    right_or_explained(
        lambda: printed(logit("dead ~ dose", data, trials="born").summary()),
        shows_it,
        r"dispers",
    )


def test_trials_take_a_survey_design():
    """With litters as clusters, the errors are those of the cluster sandwich."""
    data = litters()
    plain = {"groups": data["litter"], "use_correction": False}
    robust = binomial_glm(data).fit(cov_type="cluster", cov_kwds=plain)
    design = oc.SurveyDesign(clusters="litter")
    res = logit("dead ~ dose", data, trials="born", survey=design)
    assert res.params["dose"] == pytest.approx(robust.params["dose"], rel=1e-5)
    assert res.bse["dose"] == pytest.approx(robust.bse["dose"] * (60 / 59) ** 0.5, 1e-3)


# Tests and intervals


def test_tiny_groups_do_not_cost_the_trend_test_its_power_with_rare_events():
    """The exact conditional p is about .02, and the default must be near it."""
    events, sizes = np.array([30, 24, 4, 1, 1]), np.array([12000, 10000, 600, 100, 40])
    table = np.column_stack([sizes - events, events])
    rule = oc.stochastic_order("col", by="row")
    res = oc.ProbabilityModel(table, given="row", constraints=rule).fit()
    exact = exact_trend_pvalue(events, sizes)
    assert res.order_test(rng=1).trend.pvalue == pytest.approx(exact, abs=0.02)


def test_the_printed_order_test_says_that_the_trend_test_is_one_sided():
    """With two arms its p is half the usual one, which a report has to say."""
    table, rule = [[120, 80], [102, 98]], oc.log_odds_ratios() >= 0
    test = oc.ProbabilityModel(table, constraints=rule).fit().order_test(rng=1)
    usual = stats.chi2_contingency(table, False, "log-likelihood").pvalue
    assert test.trend.pvalue == pytest.approx(usual / 2, rel=0.1)
    assert re.search(r"one.{0,2}(sided|tailed)", printed(test), re.I)


def test_the_band_of_a_rising_fit_rises():
    """A risk that is at most the next one cannot reach .64 if that stops at .29."""
    table = pd.DataFrame([[95, 5], [4, 1], [80, 20], [3, 2], [50, 50]])
    table = table.rename_axis(index="dose", columns="y")
    rule = oc.stochastic_order("y", by="dose")
    res = oc.ProbabilityModel(table, given="dose", constraints=rule).fit()
    band = res.estimate(oc.probabilities("y", given="dose").sel(y=1))
    assert rises(band["lower"], 0.01) and rises(band["upper"], 0.01), band


def test_multiple_imputation_by_statsmodels_pools_logit_models():
    """MICE gives the same pooled slopes and errors as with statsmodels' own logit."""
    data = patients()[["y", "x", "age"]].astype(float)
    data.loc[:60, "x"] = np.nan

    def pooled(model):
        # Before statsmodels 0.15, the imputations come from NumPy's global state.
        np.random.seed(0)  # noqa: NPY002
        takes_rng = "rng" in inspect.signature(mice.MICEData).parameters
        imputed = mice.MICEData(
            data, **{"rng": np.random.default_rng(0)} if takes_rng else {}
        )
        return mice.MICE("y ~ x + age", model, imputed, fit_kwds={"disp": 0}).fit(1, 3)

    expected, found = pooled(sm.Logit), pooled(oc.LogitModel)
    assert np.asarray(found.params) == pytest.approx(expected.params, abs=1e-5)
    assert np.asarray(found.bse) == pytest.approx(expected.bse, abs=1e-5)
    assert "age" in str(found.summary())


# Priors


def test_a_noise_covariate_does_not_take_the_evidence_from_the_default_bayes_factor():
    """The posterior mass of the order stays near the 0.9 that the likelihood gives."""
    y = np.concatenate([np.arange(50) < k for k in (14, 23, 32)]).astype(int)
    noise = np.random.default_rng(0).normal(size=150)
    data = pd.DataFrame({"g": np.repeat([0, 1, 2], 50), "noise": noise, "y": y})
    formula, rule = "y ~ C(g) + noise", oc.coef("C(g)").increasing()
    ml = smf.logit(formula, data).fit(disp=0)
    expected = mass_of_rising(ml.params.iloc[1:3], ml.cov_params().iloc[1:3, 1:3])
    model = oc.LogitModel.from_formula(formula, data, constraints=rule)
    factor = oc.bayes_factor(model, draws=1000, rng=1, progress=False)
    assert factor.posterior_mass == pytest.approx(expected, abs=0.08)


def test_a_dirichlet_prior_does_not_silently_outweigh_900_cases():
    """A case in each cell is 1,800 imaginary cases if a predictor is continuous."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=900)
    data = pd.DataFrame({"x": x, "y": 1 * (1.6 * x + rng.logistic(size=900) > 0)})
    ml = smf.logit("y ~ x", data).fit(disp=0)
    prior = oc.priors.Dirichlet(2)
    right_or_explained(
        lambda: oc.LogitModel.from_formula("y ~ x", data).fit_map(prior).params["x"],
        close(ml.params["x"], ml.bse["x"]),
        r"prior|imaginary|pseudo",
    )


# Latent classes and scores


def test_bivariate_residuals_allow_for_answers_that_are_missing_at_random():
    """Most who say no to q1 skip q2. The model is true, until q5 copies q4."""
    data, rng = answers(3000, 0), np.random.default_rng(1)
    data.loc[(data["q1"] == 0) & (rng.random(3000) < 0.8), "q2"] = np.nan
    copied = data.assign(q5=data["q5"].mask(rng.random(3000) < 0.3, data["q4"]))
    assert bivariate_residuals(copied).loc["q4", "q5"] > 3.84
    assert bivariate_residuals(data).max(axis=None) < 8


def test_bivariate_residuals_allow_for_a_survey_design():
    """Clusters of 12 copies of a case hold no more evidence than the cases do."""
    data = answers(400, 3).assign(psu=range(400))
    copies = data.loc[data.index.repeat(12)].reset_index(drop=True)
    design = oc.SurveyDesign(clusters="psu")
    plain = bivariate_residuals(data).max(axis=None)
    right_or_explained(
        lambda: bivariate_residuals(copies, survey=design).max(axis=None),
        lambda largest: largest < 4 * plain,
        r"survey|design",
    )


def test_unidiff_with_a_free_diagonal_reports_and_draws_the_strengths():
    """The cells off the diagonal determine strengths in the ratios 1 : 0.7 : 0.4."""
    k, ratios = np.arange(4), np.array([1, 0.7, 0.4])
    pattern = -0.5 * abs(k[:, None] - k)
    counts = 2000 * np.exp(pattern[..., None] * ratios + 0.5 * np.eye(4)[..., None])
    index = pd.MultiIndex.from_product([k, k, [1950, 1960, 1970]], names=list("odc"))
    table = pd.Series(counts.round().ravel(), index)
    res = oc.AssociationModel(table, kind="unidiff", diagonal=True).fit()
    found = res.estimate(oc.strength()).to_numpy()
    assert found[:, 0] / found[0, 0] == pytest.approx(ratios, abs=0.01)
    assert np.isfinite(found).all(), found
    assert len(points(res.plot())) >= 3


# Output


def test_the_effects_plot_does_not_put_effects_per_sd_and_per_year_on_one_axis():
    """Age is drawn per standard deviation, so its unit must not move arm:age."""
    data = patients()
    years, decades = (
        logit("grade ~ C(arm) * age", each, link="cumulative").plot()
        for each in (data, data.assign(age=data["age"] / 10))
    )
    if len(years.axes) == 1:
        assert points(years) == pytest.approx(points(decades), abs=1e-3)


def test_the_summary_shows_bands_of_pd_cut_as_pandas_does():
    """The reference is band[(19, 35]], so the next is no Interval(35, 50, ...)."""
    data = patients().assign(band=lambda d: pd.cut(d["age"], [19, 35, 50, 70]))
    text = str(logit("y ~ band", data).summary())
    assert "closed=" not in text, text


def test_predictions_along_a_dose_are_drawn_as_the_fitted_curve():
    """Between doses of 10 and 100 the model is a curve, 0.13 above the chord."""
    data = pd.DataFrame({"dose": [0, 1, 3, 10, 100], "k": [2, 5, 4, 12, 17]})
    res = logit("k ~ np.log1p(dose)", data, trials=20)
    ax = res.plot_predictions("dose").axes[0]
    line = max(ax.lines, key=lambda each: len(each.get_xdata()))
    fitted = special.expit(res.params.to_numpy() @ [1, np.log1p(35)])
    assert np.interp(35, *line.get_xydata().T) == pytest.approx(fitted, abs=0.01)


def test_predictions_for_seven_levels_are_not_squeezed_into_a_strip():
    """Seven lines and their bands take up at least half of the axis."""
    res = logit("grade ~ C(arm)", patients(), link="cumulative")
    ax = res.plot_predictions("arm").axes[0]
    assert ax.dataLim.height / abs(ax.viewLim.height) >= 0.5

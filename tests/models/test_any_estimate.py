"""constrain, pool, goric and screen, against closed forms and other programs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.stats.multitest import multipletests

import ordcat as oc
from ordcat.exceptions import (
    CategoryOrderWarning,
    ConstraintError,
    DataError,
    DataWarning,
    InferenceError,
    SeparationWarning,
    SpecificationError,
)
from tests.helpers import RISING, close, random_table

EFFECTS = oc.coef("C(dose)")
UP = EFFECTS.increasing()


def trial(seed=0, size=12):
    rng = np.random.default_rng(seed)
    dose = np.arange(4).repeat(size)
    data = pd.DataFrame(
        {
            "dose": dose,
            "x": rng.normal(size=len(dose)),
            "id": rng.permutation(len(dose)) // 3,
        }
    )
    latent = (
        np.array([0, 0.9, 0.3, 1])[dose]
        + rng.normal(size=len(dose))
        + rng.normal(size=len(dose))[data["id"]]
    )
    return data.assign(
        z=latent, y=np.searchsorted([0, 1], latent), time=np.exp(-latent)
    )


def test_least_squares_is_isotonic_regression_with_exact_tests():
    data = trial()
    ols = smf.ols("z ~ 0 + C(dose)", data).fit()
    res = oc.constrain(ols, UP)
    means = optimize.isotonic_regression(ols.params).x
    close(res.params, means, 1e-10)
    test = res.order_test()
    trend = 12 * ((means - means.mean()) ** 2).sum() / ols.scale
    weights = np.array([11, 6, 1]) / 24  # Stirling's numbers over 4!
    sizes = np.arange(1, 4)
    close(test.trend.pvalue, weights @ stats.f.sf(trend / sizes, sizes, 44), 1e-10)
    close(
        weights @ stats.f.sf(test.trend.critical_value() / sizes, sizes, 44), 0.05, 1e-9
    )
    assert res.n_active
    close(
        test.violation.pvalue,
        stats.f.sf(test.violation.statistic / res.n_active, res.n_active, 44),
        1e-10,
    )
    residuals = data["z"] - means[data["dose"]]
    close(
        res.llf,
        stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum(),
        1e-8,
    )
    assert "exact" in res.summary().as_text()


FITS = {
    "robust": lambda d: smf.ols("z ~ C(dose) + x", d).fit(
        cov_type="cluster", cov_kwds={"groups": d["id"]}, use_t=True
    ),
    "GLM": lambda d: smf.glm("y ~ C(dose) + x", d, family=sm.families.Poisson()).fit(),
    "ordered": lambda d: OrderedModel.from_formula("y ~ C(dose) + x", d).fit(
        method="newton", disp=0
    ),
    "mixed": lambda d: smf.mixedlm("z ~ C(dose) + x", d, groups="id").fit(),
    "GEE": lambda d: smf.gee("z ~ C(dose) + x", "id", d).fit(),
    "Cox": lambda d: smf.phreg("time ~ C(dose) + x", d).fit(),
}


@pytest.mark.parametrize("kind", FITS)
def test_any_fit_is_projected_in_its_own_metric(kind, tmp_path):
    fit = FITS[kind](trial(size=30))
    free = oc.constrain(fit, None)
    size = len(free.params)
    values, cov = (
        np.asarray(fit.params)[:size],
        np.asarray(fit.cov_params())[:size, :size],
    )
    close(free.conf_int(), np.asarray(fit.conf_int())[:size], 1e-8)
    steps = np.diff(
        np.vstack(
            [np.zeros(size), np.eye(size)[free.params.index.str.contains("dose")]]
        ),
        axis=0,
    )
    root = np.linalg.cholesky(cov)
    multipliers = optimize.nnls((steps @ root).T, -np.linalg.solve(root, values))[0]
    res = oc.constrain(fit, UP)
    close(res.params, values + cov @ steps.T @ multipliers, 1e-8)
    assert "large-sample approximation" in res.summary().as_text()
    res.save(tmp_path / "fit")
    assert oc.load(tmp_path / "fit").summary().as_text() == res.summary().as_text()
    assert res.plot().axes


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_an_order_goes_by_label_in_any_coding(engine, monkeypatch):
    codings = ["Sum", "Treatment(2)"]
    if engine == "formulaic":
        pytest.importorskip("statsmodels", "0.15")
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
        codings = ["contr.sum", "contr.treatment(2)"]
    fits = [
        smf.ols(f"z ~ {term} + x", trial()).fit()
        for term in ["C(dose)", *(f"C(dose, {c})" for c in codings)]
    ]
    found = [oc.constrain(fit, oc.coef("dose").increasing()).llf for fit in fits]
    close(found, found[0], 1e-9)
    assert found[0] < fits[0].llf - 1e-3


def test_an_alphabetical_order_draws_a_warning():
    data = trial().replace({"dose": dict(enumerate(["none", "low", "mid", "high"]))})
    fit = smf.ols("z ~ dose", data).fit()
    with pytest.warns(CategoryOrderWarning, match="alphabet"):
        oc.constrain(fit, oc.coef("dose").increasing())
    listed = oc.constrain(
        fit, oc.coef("dose").sel(dose=["none", "low", "mid", "high"]).increasing()
    )
    close(listed.llf, oc.constrain(smf.ols("z ~ C(dose)", trial()).fit(), UP).llf, 1e-9)


@pytest.mark.parametrize(
    ("cov", "cause"),
    [
        ([[1, 1], [1, 1]], "singular"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        (pd.DataFrame(np.eye(2), list("ac"), list("ac")), "labelled otherwise"),
        ([1, 1], "np.diag"),
    ],
)
def test_a_bad_covariance_is_named(cov, cause):
    with pytest.raises(DataError, match=cause):
        oc.constrain(pd.Series({"a": 1, "b": 0}), "a <= b", cov=cov)


def test_plain_estimates_go_by_label_and_have_no_probabilities():
    values = pd.Series({"a": 1.0, "b": 0.0})
    cov = pd.DataFrame(np.diag([3.0, 1.0]), list("ba"), list("ba"))
    close(oc.constrain(values, "a <= b", cov=cov).params, 0.75, 1e-10)
    close(
        oc.constrain(values, cov=cov, df=5).t_test("a = b").pvalue,
        2 * stats.t.sf(0.5, 5),
        1e-10,
    )
    with pytest.raises(ConstraintError, match="needs probabilities"):
        oc.constrain(values, oc.stochastic_order("y", by="x"), cov=cov)


def imputations():
    data = trial(size=40)
    return [
        data.assign(y=data["y"].where(data.index % 3 > 0, trial(k, 40)["y"]))
        for k in range(1, 6)
    ]


def logit(data, constraints=None):
    return oc.LogitModel.from_formula(
        "y ~ C(dose) + x", data, link="cumulative", constraints=constraints
    ).fit()


def test_pooling_is_rubins_rules_and_then_the_order():
    free = [logit(each) for each in imputations()]
    values = pd.DataFrame([fit.params for fit in free])
    within = sum(fit.cov_params() for fit in free) / 5
    total = within + 1.2 * values.cov()
    res = oc.pool(free)
    close(res.params, values.mean(), 1e-10)
    close(res.cov_params(), total, 1e-10)
    share = 1.2 * values.var() / np.diag(total)
    complete = 160 - 6
    df = 1 / (share**2 / 4 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    close(res.df, df, 1e-7)
    close(res.missing_information, share + (1 - share) * 2 / (df + 3), 1e-9)
    close(
        res.conf_int()[1],
        values.mean() + stats.t.ppf(0.975, df) * np.diag(total) ** 0.5,
        1e-8,
    )
    ordered = oc.pool([logit(each, UP) for each in imputations()])
    assert ordered.n_active
    close(ordered.params, oc.pool(free, UP).params, 1e-7)
    assert ordered.order_test().table["pvalue"].between(0, 1).all()


@pytest.mark.parametrize(
    "fit",
    [
        logit,
        lambda data: smf.ols("y ~ C(dose) + x", data).fit(),
        lambda data: oc.AssociationModel.from_formula("y ~ dose", data).fit(),
    ],
)
def test_pooling_matches_levels_by_label(fit):
    parts = imputations()
    right = oc.pool(map(fit, parts))
    parts[1] = parts[1].assign(dose=pd.Categorical(parts[1]["dose"], [3, 1, 0, 2]))
    found = oc.pool(map(fit, parts))
    close(found.params, right.params, 1e-6)
    close(found.bse, right.bse, 1e-6)


def test_pooling_aligns_signs_and_classes():
    # These scores neither rise nor fall, so their sign is that of the noise.
    table = np.array([[60, 20, 10], [10, 30, 70], [60, 20, 10]])
    fits = [
        oc.AssociationModel(
            table + k * np.array([[3, 0, -3], [0, 0, 0], [0, 0, 0]])
        ).fit()
        for k in (-1, 1)
    ]
    assert fits[0].row_scores.iloc[1] * fits[1].row_scores.iloc[1] < 0
    close(oc.pool(fits).params["row[1]"], fits[0].params["row[1]"], 0.05)
    # These classes have about the same mean answer.
    chances = np.array([[0.85, 0.85, 0.15, 0.15], [0.15, 0.15, 0.85, 0.85]])
    rngs = map(np.random.default_rng, range(6))
    frames = (
        pd.DataFrame(
            1 * (r.random((600, 4)) < chances.repeat(300, 0)), columns=list("abcd")
        )
        for r in rngs
    )
    fits = [oc.LatentClassModel(frame).fit() for frame in frames]
    assert len({fit.params.iloc[1] > 0 for fit in fits}) == 2
    close(abs(oc.pool(fits).params.iloc[1]), 2 * np.log(0.85 / 0.15), 0.4)


def test_pooled_tables_keep_their_quantities():
    tables = [random_table(k, (3, 3), 300, 30) for k in range(3)]
    res = oc.pool(
        [
            oc.ProbabilityModel(t, constraints=oc.log_odds_ratios() >= 0).fit()
            for t in tables
        ]
    )
    assert (
        res.converged and res.estimate(oc.log_odds_ratios())["estimate"].min() > -1e-7
    )
    close(res.params.sum(), 1, 1e-9)
    scored = oc.pool(
        [
            oc.AssociationModel(
                oc.datasets.load("mental_health") + k, constraints=RISING
            ).fit()
            for k in range(2)
        ]
    )
    with pytest.raises(InferenceError, match="not identified"):
        scored.order_test()


def test_fits_of_different_models_are_not_pooled():
    data = trial()
    for other in (
        smf.ols("y ~ C(dose)", data).fit(),
        smf.poisson("y ~ C(dose) + x", data).fit(disp=0),
    ):
        with pytest.raises(DataError, match="not of the same model"):
            oc.pool([smf.ols("y ~ C(dose) + x", data).fit(), other])


def test_goric_has_its_closed_forms():
    values = pd.Series({"a": 0.0, "b": 1.0, "c": 3.0})
    found = oc.goric(values, {"up": "a <= b <= c", "flat": "a = b = c"}, cov=np.eye(3))
    close(found["penalty"], [1 + 1 / 2 + 1 / 3, 1, 3], 1e-10)
    close(found["llf"] - found["llf"].max(), [0, -values.var(), 0], 1e-9)
    support = np.exp(found["llf"] - found["penalty"])
    close(found["weight"], support / support.sum(), 1e-10)
    assert "'up' has the most support" in repr(found)
    with pytest.raises(SpecificationError, match="rivals, or the parts"):
        oc.goric(values, ["a <= b <= c", "a = b = c"], cov=np.eye(3))
    against = oc.goric(values, {"up": "a <= b <= c"}, cov=np.eye(3))
    close(
        against.loc["complement", ["llf", "penalty"]] - [found["llf"].max(), 0],
        [-1 / 4, 3 - 2 / 6],
        1e-9,
    )


def test_goric_of_own_fits_is_that_of_compare():
    data = trial(size=30)
    found = oc.goric(logit(data), {"up": UP}, against="unconstrained")
    compared = oc.compare([logit(data, UP), logit(data)], reps=0)
    close(found[["goric", "weight"]], compared[["goric", "goric_weight"]], 1e-7)


def test_screen_tests_each_outcome_and_explains_the_rest():
    data = trial(size=60).assign(
        noise=lambda d: np.random.default_rng(5).permutation(d["y"]), same=1
    )
    with pytest.warns(DataWarning, match="same"):
        found = oc.screen(data, ["y", "same", "noise"], by="dose", covariates="x")
    test = logit(data, UP).order_test()
    close(
        found.loc["y", ["statistic", "pvalue", "violation_pvalue"]],
        [test.trend.statistic, *test.table["pvalue"]],
        1e-9,
    )
    close(
        found["pvalue_adjusted"].dropna(),
        multipletests(found["pvalue"].dropna(), method="holm")[1],
        1e-12,
    )
    assert "only one level" in found.loc["same", "note"]
    assert found.plot().axes


def test_screen_can_reject_among_many_outcomes_in_thin_data():
    data = trial(size=8).assign(y=lambda d: (d["dose"] + d.index % 2) // 2)
    with pytest.warns(DataWarning, match="note"):
        assert oc.screen(data, "y", by="dose")["pvalue"].item() < 1e-4


def test_a_factor_is_found_whatever_its_coding():
    data = trial()
    plain = oc.constrain(smf.ols("y ~ C(dose)", data).fit(), UP)
    coded = oc.constrain(smf.ols("y ~ C(dose, Treatment(2))", data).fit(), UP)
    close(coded.llf, plain.llf, 1e-9)
    with pytest.raises(ConstraintError, match="no term"):
        oc.constrain(smf.ols("y ~ C(3 - dose)", data).fit(), UP)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("family", [sm.families.Binomial, sm.families.Poisson])
def test_a_group_without_events_is_named(family):
    data = trial(size=30).assign(y=lambda d: (d.index % 3 == 0) * 1)
    data["year"] = 1990 + data.index % 29

    def fitted(data):
        formula = "y ~ C(dose) + year + I(year**2 / 1000)"
        return smf.glm(formula, data, family=family()).fit()

    with warnings.catch_warnings(action="error"):
        oc.constrain(fitted(data), UP)
    separated = fitted(data.assign(y=data["y"] * (data["dose"] < 3)))
    with pytest.warns(SeparationWarning, match=r"of C\(dose\)\[T.3\], as"):
        oc.constrain(separated, EFFECTS.decreasing())


def test_predictions_are_left_to_the_model_that_was_fitted():
    data = trial()
    fit = smf.ols("y ~ C(dose)", data).fit()
    res = oc.constrain(fit, UP)
    with pytest.raises(InferenceError, match=r"fit.model.predict\(res.params\)"):
        res.predict(data)
    means = data.groupby("dose")["y"].mean()
    fitted = fit.model.predict(res.params)[::12]
    close(fitted, optimize.isotonic_regression(means).x, 1e-8)


def test_splines_are_pooled_though_their_knots_differ():
    rng = np.random.default_rng(1)
    data = trial(size=100).assign(high=lambda d: 1 * (d["y"] > d["y"].median()))
    copies = [data.assign(x=data["x"] + rng.normal(0, 0.1, 400)) for _ in range(3)]
    fits = [
        oc.LogitModel.from_formula("high ~ C(dose) + bs(x, df=3)", each).fit()
        for each in copies
    ]
    slopes = np.mean([fit.params.filter(like="dose") for fit in fits], axis=0)
    close(oc.pool(fits).params.filter(like="dose"), slopes, 1e-8)

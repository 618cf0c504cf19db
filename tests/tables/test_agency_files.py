"""Faults met with files, formulas and statsmodels habits. Tests assert what is right.

Where the input is ambiguous, an ordcat error or warning that names the cause passes
as well as the right value does.
"""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ordcat as oc
from ordcat.exceptions import (
    SeparationWarning,
)
from tests.helpers import right_or_explained

SAS_ZERO = (
    16.0**-65
)  # 5.397605e-79: what pandas.read_sas makes of 0 in a transport file
ITEMS = "a1 + a2 + a3 + a4"
STEPS = {1: "low", 2: "middle", 3: "high"}


def close(expected, tolerance=1e-4):
    return lambda value: value == pytest.approx(expected, abs=tolerance)


@pytest.fixture
def data():
    """A number x, a group g in 0..2, y in 1..3, a binary b, and four binary items."""
    rng, n = np.random.default_rng(7), 240
    x, g = rng.normal(size=n), rng.integers(0, 3, n)
    y = np.digitize(x + 0.4 * g + rng.logistic(size=n), [-0.5, 1.2]) + 1
    chance = np.where(x + rng.logistic(size=n) > 0, 0.85, 0.2)
    items = {f"a{k}": (rng.random(n) < chance).astype(int) for k in (1, 2, 3, 4)}
    return pd.DataFrame({"x": x, "g": g, "y": y, "b": (y > 1).astype(int), **items})


@pytest.fixture
def through_spss(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")

    def read_back(frame, labels=None, missing=None):
        path = str(tmp_path / "answers.sav")
        pyreadstat.write_sav(
            frame, path, variable_value_labels=labels, missing_ranges=missing
        )
        if not missing:
            return pd.read_spss(path)
        # What read_spss(user_missing=True) gives, which needs pandas 3.
        frame, metadata = pyreadstat.read_sav(
            path, apply_value_formats=True, user_missing=True
        )
        frame.attrs = vars(metadata)
        return frame

    return read_back


def through_stata(frame, labels=None, **options):
    frame.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def with_code(data, name, code):
    """Every tenth case has ``code`` in this column."""
    return data.assign(**{name: data[name].where(data.index % 10 > 0, code)})


def logit(formula, data, **options):
    return oc.LogitModel.from_formula(formula, data, **options).fit()


def peer(formula, data, **options):
    return smf.logit(formula, data).fit(disp=False, **options)


# SAS and Stata


def test_zero_from_read_sas_is_the_same_level_as_zero(data):
    """Two waves, one from a transport file, have three groups between them."""
    from_sas = data.assign(g=data["g"].astype(float).replace(0, SAS_ZERO))
    both = pd.concat([data, from_sas], ignore_index=True)
    right_or_explained(
        lambda: oc.ProbabilityModel.from_formula("y ~ g", both).levels["g"],
        lambda levels: levels == [0, 1, 2],
        r"\bSAS\b|read_sas",
    )


def test_weight_of_zero_from_read_sas_puts_a_case_outside_the_domain(data):
    """Four of twelve clusters have no weight, so they add no cases and no df."""
    psu = data.index // 20
    data = data.assign(psu=psu, w=np.where(psu < 4, SAS_ZERO, 10.0 + data["g"]))

    def sizes():
        design = oc.SurveyDesign(weights="w", clusters="psu")
        res = oc.ProbabilityModel.from_formula("y ~ 1", data, survey=design).fit()
        return res.nobs, res.df_design

    right_or_explained(sizes, lambda found: found == (160, 7), r"\bSAS\b|read_sas")


def test_stata_missing_value_objects_are_missing_answers(data):
    """``read_stata(convert_missing=True)`` puts objects where the gaps are."""
    frame = through_stata(with_code(data, "b", np.nan), convert_missing=True)
    expected = peer("b ~ x", data[data.index % 10 > 0]).params["x"]
    right_or_explained(
        lambda: logit("b ~ x", frame).params["x"], close(expected), "Stata"
    )


def test_dont_know_from_stata_is_not_silently_the_top_of_the_scale(data):
    """``read_stata`` orders labels by their codes, and 8 and 9 come last."""
    coded = with_code(data, "y", 8 + data.index % 20 // 10)
    frame = through_stata(coded, {"y": {**STEPS, 8: "Don't know", 9: "Refused"}})
    right_or_explained(
        lambda: logit("y ~ x", frame, link="cumulative").model.levels["y"],
        lambda levels: levels == list(STEPS.values()),
        "know|Refused",
    )


# SPSS


def test_distal_honours_a_declared_missing_code(data, through_spss):
    """The outcome of the classes is read as any other column is."""
    frame = through_spss(with_code(data, "y", 9), missing={"y": [9]})
    res = oc.LatentClassModel.from_formula(f"{ITEMS} ~ 1", frame).fit()
    assert res.distal("y").model.levels["y"] == [1, 2, 3]


def test_distal_orders_value_labels_by_their_codes(data, through_spss):
    """The order is that of the file, not of the alphabet."""
    frame = through_spss(data, {"y": STEPS})
    res = oc.LatentClassModel.from_formula(f"{ITEMS} ~ 1", frame).fit()
    assert res.distal("y").model.levels["y"] == list(STEPS.values())


def test_declared_missing_code_is_not_a_sampling_weight(data, through_spss):
    """9999 stands for a weight that is not known."""
    frame = through_spss(
        with_code(data.assign(w=2.0), "w", 9999), missing={"w": [9999]}
    )

    def population():
        design = oc.SurveyDesign(weights="w")
        res = oc.ProbabilityModel.from_formula("y ~ 1", frame, survey=design).fit()
        return res.population_size

    right_or_explained(population, close(2 * 216), "missing")


def test_predict_honours_a_declared_missing_code(data, through_spss):
    """A case that the fit dropped for its 99 gets no prediction at x = 99."""
    frame = through_spss(with_code(data, "x", 99), missing={"x": [99]})
    res = logit("b ~ x", frame)
    assert res.nobs == 216
    assert res.predict(frame).isna().tolist() == (data.index % 10 == 0).tolist()


def test_missing_codes_do_not_silently_apply_to_a_column_that_was_centred(
    data, through_spss
):
    """``attrs`` outlive a recoding, after which -9 to -1 are real values."""
    ages = with_code(data.assign(age=(45 + 10 * data["x"]).round()), "age", -9)
    frame = through_spss(ages, missing={"age": [{"lo": -9, "hi": -1}]})
    frame["age"] = frame["age"].where(frame["age"] > 0)
    frame["age"] -= frame["age"].mean()
    right_or_explained(
        lambda: logit("b ~ age", frame).nobs,
        lambda cases: cases == 216,
        "declare|SPSS|attrs",
    )


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.OrdcatWarning")
def test_label_that_two_unused_codes_share_does_not_undo_the_order(data, through_spss):
    """The labels that do occur still have one code each."""
    frame = through_spss(data, {"y": {**STEPS, 8: "No answer", 9: "No answer"}})
    model = oc.LogitModel.from_formula("y ~ x", frame, link="cumulative")
    assert model.levels["y"] == list(STEPS.values())


def test_label_on_the_top_code_does_not_silently_make_age_a_factor(data, through_spss):
    """One labelled value among dozens of plain numbers marks a cap, not categories."""
    ages = data.assign(age=(45 + 10 * data["x"]).round().clip(upper=60))
    frame = through_spss(ages, {"age": {60: "60 and over"}})
    right_or_explained(
        lambda: logit("b ~ age", frame).params.tolist(),
        close(peer("b ~ age", ages).params.tolist()),
        "60 and over",
    )


# Formulas


def test_series_from_outside_the_frame_is_matched_by_its_index(data):
    """The frame was sorted after the Series was made."""
    names = {"score": 2 * data["x"]}
    ordered = data.sort_values("g", kind="stable")
    right_or_explained(
        lambda: logit("b ~ score", ordered, eval_env=names).params["score"],
        close(peer("b ~ x", data).params["x"] / 2),
        "index",
    )


def standardize(values):
    return (values - values.mean()) / (2 * values.std())


def test_own_function_named_standardize_is_the_one_that_a_formula_calls(data):
    """As in statsmodels, the caller's function comes before patsy's."""
    expected = peer("b ~ z", data.assign(z=standardize(data["x"]))).params["z"]

    def slope():
        model = oc.LogitModel.from_formula("b ~ standardize(x)", data)
        return model.fit().params.iloc[1]

    right_or_explained(slope, close(expected), "standardize")


def test_cumulative_model_of_two_levels_keeps_its_threshold_without_an_intercept(data):
    """``0 +`` leaves the thresholds of three levels in, and so that of two."""
    right_or_explained(
        lambda: logit("b ~ 0 + x", data, link="cumulative").params["x"],
        close(peer("b ~ x", data).params["x"]),
        "intercept|threshold",
    )


def test_constant_covariate_of_the_classes_gets_no_slope_unless_it_is_named(data):
    """A column of threes cannot be told from the intercept."""
    data = data.assign(year=3.0)

    def intercept(terms):
        res = oc.LatentClassModel.from_formula(f"{ITEMS} ~ {terms}", data).fit()
        return res.params.filter(like="Intercept").item()

    expected = intercept("x")
    right_or_explained(lambda: intercept("x + year"), close(expected), r"\byear\b")


def test_subset_takes_an_arrow_array_of_booleans(data):
    """A comparison in pyarrow gives a mask like any other."""
    compute = pytest.importorskip("pyarrow.compute")
    mask = compute.greater(data["x"].to_numpy(), 0)
    model = oc.ProbabilityModel.from_formula("y ~ g", data, subset=mask)
    assert model.nobs == (data["x"] > 0).sum()


# Estimates that do not exist


def test_separation_is_found_when_the_covariate_is_in_millions(data):
    """Everyone with a grant has b = 1, so its slope is infinite in any unit."""
    data["grant"] = (data["g"] == 0) * (10 + data.index % 30) * 1e6
    data["b"] = data["b"].mask(data["g"] == 0, 1)
    with pytest.warns(SeparationWarning, match="grant"):
        res = logit("b ~ grant + x", data)
    assert np.isinf(res.bse["grant"])


def test_separation_names_the_slope_when_the_covariate_is_in_billions(data):
    """The slope is infinite too, not known without error."""
    data = data.assign(b=(data["x"] > 0).astype(int), balance=data["x"] * 1e9)
    with pytest.warns(SeparationWarning, match="balance"):
        res = logit("b ~ balance", data)
    assert np.isinf(res.bse["balance"])


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.IdentificationWarning")
def test_prediction_for_an_empty_cell_of_an_interaction_is_not_silently_a_number(data):
    """It would rest on a parameter that was set to 0 for want of data."""
    res = logit("b ~ C(g) * C(a1)", data[(data["g"] < 2) | (data["a1"] == 0)])
    seen = data.query("g == 2 and a1 == 0")["b"].mean()
    assert res.predict({"g": 2, "a1": 0}).item() == pytest.approx(seen, abs=1e-5)
    right_or_explained(
        lambda: res.predict({"g": 2, "a1": 1}).item(),
        np.isnan,
        "estima|determin|identif|told apart|no cases",
        boundary=True,
    )


# Habits from statsmodels


def test_fit_takes_the_default_cov_type_of_statsmodels(data):
    """The results call their covariance "nonrobust", so ``fit`` takes that word."""
    res = oc.LogitModel.from_formula("b ~ x", data).fit(cov_type="nonrobust")
    assert res.bse.tolist() == pytest.approx(peer("b ~ x", data).bse.tolist(), rel=1e-4)


def test_fit_takes_use_t_or_says_why_not(data):
    """With ``use_t=True``, p values come from t on the residual df."""
    model = oc.LogitModel.from_formula("b ~ x", data[:30])
    right_or_explained(
        lambda: model.fit(use_t=True).pvalues["x"],
        close(peer("b ~ x", data[:30], use_t=True).pvalues["x"]),
        "use_t",
    )


def test_fit_takes_start_params_by_position(data):
    """It is the first argument of every ``fit`` in statsmodels."""
    model = oc.LogitModel.from_formula("b ~ x", data)
    right_or_explained(
        lambda: model.fit([0.0, 0.5]).llf,
        close(peer("b ~ x", data).llf),
        "start_params",
    )


def test_endog_names_is_the_count_column_of_a_log_linear_formula(data):
    """The left side has a name of its own."""
    cells = data.groupby(["g", "y"]).size().reset_index(name="households")
    model = oc.LogLinearModel.from_formula("households ~ C(g) + C(y)", cells)
    assert model.endog_names == "households"


@pytest.mark.parametrize("form", ["as_html", "as_latex", "as_csv"])
def test_edits_to_the_tables_of_a_summary_are_exported(data, form):
    """A table that was removed stays out, and a cell that was renamed stays so."""
    summary = logit("b ~ x", data).summary()
    summary.tables[1][1][0].data = "Baseline"
    del summary.tables[0]
    text = getattr(summary, form)()
    assert "Baseline" in text and "Log-likelihood" not in text


def test_tiny_slope_is_not_exported_as_zero(data):
    """A slope for each unit of currency keeps its leading digits, as does its error."""
    data["turnover"] = (data["x"] + 5) * 1e8
    rows = csv.reader(io.StringIO(logit("b ~ turnover", data).summary().as_csv()))
    (row,) = (row for row in rows if row[:1] == ["turnover"])
    expected = peer("b ~ x", data)
    found = [float(cell) * 1e8 for cell in row[1:3]]
    assert found == pytest.approx([expected.params["x"], expected.bse["x"]], rel=0.05)

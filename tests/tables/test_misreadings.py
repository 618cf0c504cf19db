"""Labels and layouts as people make them: read rightly, or met with their cause."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ordcat as oc
from ordcat.exceptions import DataWarning, OrdcatError
from tests.helpers import allowing, close

SQUARE = pd.DataFrame(
    [[30, 20, 9, 4], [5, 28, 17, 8], [2, 6, 25, 15], [1, 3, 4, 22]],
    pd.Index(range(1, 5), name="a"),
    pd.Index(range(1, 5), name="b"),
)
ROWS = SQUARE.stack().pipe(lambda n: n.index.repeat(n).to_frame(index=False))
SYMMETRY = oc.symmetry("a", "b")


def right_or_told(compute, right, cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found, told = compute(), [str(each.message) for each in caught]
        except OrdcatError as error:
            found, told = None, [str(error)]
    assert found == right or re.search(cause, " ".join(told)), (found, told)


@pytest.mark.parametrize(
    "labels",
    [
        ["$500", "$1k", "$5k", "$1m"],
        ["3 wks", "6 mths", "1 yr", "2 yrs"],
        ["1e-06", "1e-05", "0.001", "0.1"],
        ["0,25", "0,5", "1,5", "10"],
        ["28 Jan 2020", "15 Feb 2020", "3 Apr 2020", "1 May 2020"],
        ["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"],
        ["S", "M", "L", "XL"],
    ],
    ids=lambda labels: labels[0],
)
@pytest.mark.parametrize("form", ["rows", "crosstab", "first seen"])
def test_an_order_is_not_guessed(labels, form):
    rows = ROWS.assign(a=np.array(labels)[ROWS["a"] - 1]).sample(frac=1, random_state=2)
    if form == "first seen":
        rows["a"] = pd.Categorical(rows["a"], rows["a"].unique())

    def order():
        if form == "crosstab":
            return oc.AssociationModel(
                pd.crosstab(rows["a"], rows["b"]), kind="U"
            ).levels["a"]
        return oc.AssociationModel.from_formula("b ~ a", rows, kind="U").levels["a"]

    right_or_told(order, labels, "levels=")


@pytest.mark.parametrize(
    "table",
    [SQUARE.rename(columns=str), SQUARE.drop(columns=1)],
    ids=["text", "lacking"],
)
def test_square_tables_are_matched_by_label(table):
    n = (
        table.rename(columns=int)
        .reindex(columns=SQUARE.columns, fill_value=0)
        .to_numpy()
    )
    right = pytest.approx(2 * special.rel_entr(n, (n + n.T) / 2).sum())
    right_or_told(
        lambda: oc.ProbabilityModel(table, constraints=SYMMETRY).fit().deviance,
        right,
        "same levels",
    )


def test_scores_and_means_are_matched_by_label():
    res, scores = (
        oc.ProbabilityModel(SQUARE).fit(),
        pd.Series({4: 10, 1: 0, 3: 2, 2: 1}),
    )
    close(
        res.estimate(oc.mean("b", scores=scores))["estimate"],
        ROWS["b"].map(scores).mean(),
        1e-9,
    )
    rows = ROWS[ROWS["b"] > 1]
    res = oc.ProbabilityModel(pd.crosstab(rows["a"], rows["b"])).fit()
    right_or_told(
        lambda: res.estimate(oc.mean("a") - oc.mean("b")).iloc[0, 0],
        pytest.approx((rows["a"] - rows["b"]).mean()),
        "levels|scores",
    )


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (ROWS.groupby(["a", "b"], as_index=False).size(), "size"),
        (ROWS["a"].value_counts().reset_index(), "count"),
        (pd.concat([SQUARE.sum(axis=1).rename("Overall"), SQUARE], axis=1), "total"),
        (pd.read_csv(io.StringIO("Table 1,,,,\n" + SQUARE.to_csv())), "header|title"),
        (
            pd.read_csv(
                io.StringIO(",b,,,\n" + SQUARE.to_csv()), header=[0, 1], index_col=0
            ),
            "header",
        ),
    ],
)
def test_the_shape_of_a_table_is_recognised(table, cause):
    right_or_told(lambda: oc.ProbabilityModel(table).nobs, len(ROWS), cause)


def test_a_column_may_describe_the_cells():
    cells = SQUARE.stack().rename("n").reset_index()
    cells["pair"] = [
        f"p{min(ab)}{max(ab)}" for ab in zip(cells["a"], cells["b"], strict=True)
    ]
    assert oc.LogLinearModel.from_formula("n ~ a + b + pair", cells).fit().df_resid == 3


def test_empty_pairs_give_no_df_and_an_infinite_ratio_is_infinite():
    band = SQUARE * (abs(np.subtract.outer(range(4), range(4))) < 2)
    with allowing():
        assert oc.ProbabilityModel(band, constraints=SYMMETRY).fit().df_resid == 3
        assert (
            oc.ProbabilityModel([[21, 40], [9, 0]])
            .fit()
            .estimate(oc.log_odds_ratios())
            .iloc[0, 0]
            == -np.inf
        )


def test_models_with_other_predictors_are_compared_on_one_table():
    rows = ROWS.assign(c=np.arange(len(ROWS)) % 3)
    fits = {x: oc.LogitModel.from_formula(f"b ~ {x}", rows).fit() for x in "ac"}
    close(
        oc.compare(fits)["deviance"].diff().iloc[1],
        2 * (fits["a"].llf - fits["c"].llf),
        1e-7,
    )


def test_spss_missing_codes_are_no_levels(tmp_path):
    import pyreadstat

    labels = {"b": {1: "Low", 2: "Middle", 3: "High", 4: "Refused"}}
    pyreadstat.write_sav(
        ROWS.astype(float),
        tmp_path / "s.sav",
        variable_value_labels=labels,
        missing_ranges={"b": [4]},
    )
    for user_missing in (True, False):
        frame = pd.read_spss(
            tmp_path / "s.sav",
            **{"user_missing": True} if user_missing and pd.__version__ >= "3" else {},
        )
        right_or_told(
            lambda f=frame: oc.LogitModel.from_formula(
                "b ~ a", f, link="adjacent"
            ).levels["b"],
            ["Low", "Middle", "High"],
            "Refused",
        )


def test_messages_name_the_likely_cause():
    with pytest.warns(DataWarning, match="joint"):
        oc.ProbabilityModel.from_formula(
            "b ~ a", ROWS.assign(a=ROWS["a"].mask(ROWS.index == 0))
        )
    with pytest.raises(OrdcatError, match=r"~ b \+ a"):
        oc.LogLinearModel.from_formula(
            "b ~ a", ROWS.assign(b=np.array(list("wxyz"))[ROWS["b"] - 1])
        )
    with pytest.raises(OrdcatError, match=r"C\(a\)"):
        oc.LogitModel.from_formula(
            "b ~ a", ROWS, link="cumulative", constraints=oc.coef("a").increasing()
        )


@pytest.mark.parametrize(
    ("text", "cure"),
    [(ROWS.to_csv(sep=";"), "sep=';'"), ("Title,,\n" + ROWS.to_csv(), "skiprows")],
    ids=["semicolons", "title"],
)
def test_a_misread_header_is_named(text, cure):
    with pytest.raises(OrdcatError, match=cure):
        oc.LogitModel.from_formula("b ~ a", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    "codes",
    [
        ["250.1", "250.10", "250.2"],
        ["250", "250.0", "251"],
        ["01", "1", "2"],
        ["1e1", "10", "nan"],
        ["12345678901234567890", "12345678901234567891", "5"],
    ],
)
def test_codes_that_are_equal_as_numbers_stay_apart(codes):
    data = pd.DataFrame(
        {"g": np.repeat(codes, 2), "y": [0, 1] * 3, "n": [8, 2, 5, 5, 2, 8]}
    )
    options = {"data": data, "freq_weights": "n", "levels": {"g": codes}}
    for formula in ("y ~ g", "y ~ C(g, Sum)"):
        res = oc.LogitModel.from_formula(formula, **options).fit()
        close(res.predict({"g": codes}), [0.2, 0.5, 0.8], 1e-7)
    res = oc.ProbabilityModel.from_formula("y ~ g", **options).fit()
    close(res.predict({"g": codes, "y": 1}, which="prob"), [0.2, 0.5, 0.8], 1e-7)
    scores = dict(zip(codes[::-1], [60, 6, 0], strict=True))
    close(res.estimate(oc.mean("g", scores=scores))["estimate"], 22, 1e-7)


def test_a_new_label_is_matched_only_where_that_is_certain():
    codes = ["1.1", "1.10", "2.1"]
    table = pd.DataFrame([[8, 2], [5, 5], [2, 8]], pd.Index(codes, name="g"))
    res = oc.LogitModel(table, levels={"g": codes}).fit()
    close(res.predict({"g": [2.1]}), 0.8, 1e-7)
    for label in (1.1, "2.10"):
        with pytest.raises(OrdcatError, match="has not seen"):
            res.predict({"g": [label]})

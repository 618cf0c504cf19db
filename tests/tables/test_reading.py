"""Data as people bring it: order, totals, odd values and limits."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from statsmodels.stats.contingency_tables import Table

import ordcat as oc
from ordcat.exceptions import (
    CategoryOrderWarning,
    DataError,
    DataWarning,
    LimitError,
    SpecificationError,
)
from ordcat.tables.table import numbered
from tests.helpers import POSITIVE, allowing, close

DOSES, STATES = ["low", "medium", "high"], ["poor", "fair", "good"]
COUNTS = np.array([[30, 14, 5], [18, 25, 12], [6, 17, 1204]])
ORDER = {"dose": DOSES, "state": STATES}


def crosstab(rows=DOSES, columns=STATES, counts=COUNTS):
    return pd.DataFrame(
        counts, pd.Index(rows, name="dose"), pd.Index(columns, name="state")
    )


def long(rows=DOSES, columns=(1, 2, 3)):
    frame = crosstab(rows, columns).stack().rename("n").reset_index()
    return frame.sample(frac=1, random_state=0)


def uniform(table, **options):
    return oc.AssociationModel(table, kind="U", **options).fit()


def uniform_long(data, formula="state ~ dose", **options):
    options.setdefault("freq_weights", "n")
    return oc.AssociationModel.from_formula(formula, data, kind="U", **options).fit()


RIGHT = uniform(COUNTS)


def assert_right(res):
    close([res.deviance, res.phi, res.nobs], [RIGHT.deviance, RIGHT.phi, 1331], 1e-8)
    assert res.df_resid == 3


# Each model, built from long data so that the order of dose matters.
MODELS = {
    "association": lambda d, **o: oc.AssociationModel.from_formula(
        "state ~ dose", d, kind="U", freq_weights="n", **o
    ),
    "probability": lambda d, **o: oc.ProbabilityModel.from_formula(
        "state ~ dose", d, constraints=POSITIVE, freq_weights="n", **o
    ),
    "loglinear": lambda d, **o: oc.LogLinearModel.from_formula(
        "n ~ dose + state + linear(dose):linear(state)", d, **o
    ),
    "logit": lambda d, **o: oc.LogitModel.from_formula(
        "dose ~ state", d, link="cumulative", freq_weights="n", **o
    ),
    "latent": lambda d, **o: oc.LatentClassModel.from_formula(
        "dose + state ~ 1",
        d,
        n_classes=2,
        constraints=oc.stochastic_order(["dose", "state"], by="class"),
        freq_weights="n",
        **o,
    ),
}


@pytest.mark.parametrize(
    "labels",
    [
        [-1, 2, 10],
        [0.5, 1.5, 10.25],
        ["5-7", "8-9", "10-11"],
        ["<6000", "6000-15000", ">15000"],
        ["<$6,000", "$6,000-$15,000", "$15,000+"],
        ["0", "1-7", "8+"],
        ["1. Never", "2. At times", "10. Always"],
        ["-10", "-2", "3"],
        list(pd.to_datetime(["2019-12-01", "2020-02-01", "2020-10-01"])),
        list(pd.interval_range(5, 20, 3)),
        list(pd.period_range("2019Q3", periods=3, freq="Q")),
    ],
    ids=str,
)
def test_labels_with_an_order_of_their_own(labels):
    assert_right(uniform_long(long(labels)))
    assert_right(uniform(crosstab(labels).sort_index()))
    assert_right(uniform(crosstab(labels).iloc[np.argsort(list(map(str, labels)))]))


def test_booleans_and_cuts_keep_their_order():
    data = pd.DataFrame({"ill": [True, False] * 6, "age": [99, 5, 30] * 4})
    data["age"] = pd.cut(data["age"], [0, 9, 50, 100])
    levels = oc.ProbabilityModel.from_formula("ill ~ age", data).levels
    assert levels["ill"] == [False, True]
    assert [band.left for band in levels["age"]] == [0, 9, 50]


@pytest.mark.parametrize(
    "labels", [DOSES, ["3 days", "2 weeks", "1 month"], ["500", "1.000", "2.000"]]
)
@pytest.mark.parametrize("model", MODELS)
def test_plain_text_needs_levels_where_order_matters(model, labels):
    with pytest.raises(DataError, match=r"levels=\{'dose': \[") as caught:
        MODELS[model](long(labels))
    assert all(repr(label) in str(caught.value) for label in labels)
    assert MODELS[model](long(labels), levels={"dose": labels}).levels["dose"] == labels


def test_plain_text_is_no_trouble_where_order_does_not_matter():
    data = long(DOSES, STATES)
    res = oc.LogLinearModel.from_formula("n ~ dose + state", data).fit()
    free = oc.AssociationModel.from_formula("state ~ dose", data, freq_weights="n")
    assert (res.df_resid, free.fit().df_resid) == (4, 1)
    with pytest.raises(DataError, match="order of 'dose'"):
        res.estimate(oc.cumulative("dose"))


def test_levels_win_over_a_categorical_which_wins_over_numbers():
    data = long([3, 2, 1])
    data["dose"] = pd.Categorical(data["dose"], [3, 2, 1], ordered=True)
    assert_right(uniform_long(data))
    assert uniform_long(data, levels={"dose": [1, 2, 3]}).phi < 0


def test_an_alphabetical_crosstab_warns():
    data = long(DOSES, STATES)
    table = pd.crosstab(data["dose"], data["state"], data["n"], aggfunc="sum")
    with pytest.warns(CategoryOrderWarning, match="'high', 'low', 'medium'"):
        uniform(table)
    with pytest.warns(CategoryOrderWarning):
        uniform_long(data.astype({"dose": "category", "state": "category"}))
    assert_right(uniform(table, levels=ORDER))
    assert_right(uniform(crosstab(list("ABC"))))


def test_the_order_of_value_counts_means_nothing():
    data = long(DOSES)
    cases = data.loc[data.index.repeat(data["n"]), ["dose", "state"]]
    with pytest.raises(DataError, match="levels="):
        uniform(cases.value_counts())
    with pytest.warns(CategoryOrderWarning):
        uniform(cases.groupby(["dose", "state"]).size())
    assert_right(uniform(cases.value_counts(), levels={"dose": DOSES}))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("twin", ["Low", " low", "low\u00a0"])
def test_labels_that_look_alike_are_named(model, twin):
    with pytest.raises(DataError, match="differ only in case"):
        MODELS[model](long(["low", twin, "high"]))


def test_a_label_missing_from_levels_gets_its_nearest_match():
    with pytest.raises(DataError, match="'medium'.*Did you mean 'meduim'"):
        uniform(crosstab(), levels={"dose": ["low", "meduim", "high"]})
    with pytest.raises(DataError, match="Did you mean 'dose'"):
        uniform(crosstab(), levels={"does": DOSES})
    with pytest.raises(SpecificationError, match="Did you mean 'dose'"):
        uniform_long(long(), "state ~ dos")


def with_totals(row=None, column=None):
    table = crosstab()
    if column is not None:
        table[column] = table.sum(axis=1)
    if row is not None:
        table.loc[row] = table.sum()
    return table


@pytest.mark.parametrize(
    "names",
    [
        ("All", "All"),
        ("Total", None),
        (None, " SUM "),
        ("", None),
        (np.nan, None),
        ("Gesamt", "Summe"),
    ],
)
def test_totals_are_dropped(names):
    with pytest.warns(DataWarning, match="dropped as totals"):
        assert_right(uniform(with_totals(*names)))


def test_a_row_that_only_happens_to_be_the_sum_is_kept():
    with pytest.warns(DataWarning, match="kept as a category"):
        assert uniform(with_totals("extreme")).nobs == 2 * 1331


def test_a_real_category_named_all_is_kept():
    assert_right(uniform(crosstab(["None", "Some", "All"])))


def test_totals_in_stacked_and_long_data_are_dropped():
    data = long([1, 2, 10])
    table = pd.crosstab(
        data["dose"], data["state"], data["n"], aggfunc="sum", margins=True
    )
    with pytest.warns(DataWarning, match="totals"):
        assert_right(uniform(table))
        assert_right(uniform(table.stack()))
        assert_right(uniform_long(table.stack().rename("n").reset_index()))


SHEET = """dose,poor,fair,good,
,,,,
low,30,14,5,
medium,18, 25 ,12,
high,6,17,"1,204",
,,,,
"""


@pytest.mark.parametrize(
    "table",
    [
        pd.read_csv(io.StringIO(SHEET)),
        pd.read_csv(io.StringIO(SHEET), index_col=0),
        pd.read_csv(io.StringIO(SHEET), dtype=str, keep_default_na=False),
        pd.read_csv(io.StringIO(SHEET), dtype_backend="pyarrow"),
        crosstab().reset_index(),
        crosstab().astype("Int64"),
        crosstab().astype("int64[pyarrow]"),
        crosstab().astype(np.uint16),
        crosstab().astype(str),
        crosstab().rename_axis(index=None, columns=None),
        crosstab().stack(),
        crosstab().stack().to_frame("cases"),
        pl.DataFrame({"dose": DOSES, **dict(zip(STATES, COUNTS.T, strict=True))}),
        Table(crosstab()),
        COUNTS.tolist(),
    ],
    ids=lambda table: type(table).__name__,
)
def test_forms_of_a_crosstab(table):
    assert_right(uniform(table))


def test_a_statsmodels_table_keeps_its_zeros():
    assert oc.ProbabilityModel(Table(np.array([[0, 3], [4, 5]]))).nobs == 12


def test_a_column_of_numbers_that_labels_the_rows_is_not_counted():
    with pytest.warns(DataWarning, match="read as row labels"):
        assert_right(uniform(crosstab([1, 2, 3]).reset_index()))
    with pytest.raises(DataError, match=r"set_index\('dose'\)"):
        uniform(pd.read_csv(io.StringIO(crosstab([1, 2, 3]).to_csv())))


def test_several_variables_on_an_axis():
    series = oc.datasets.load("two_zeros")
    with allowing():
        fits = [
            oc.LogLinearModel(table, "x1 * x2 + y").fit()
            for table in (series, series.unstack(), series.unstack([1, 2]))
        ]
    close([fit.deviance for fit in fits], fits[0].deviance, 1e-9)
    assert fits[2].fittedvalues.shape == (2, 4)


def test_forms_of_long_data(tmp_path):
    data = long()
    data["dose"] = pd.Categorical(data["dose"], DOSES, ordered=True)
    data.to_stata(tmp_path / "survey.dta", write_index=False)
    split = pd.concat([data.assign(n=1), data.assign(n=data["n"] - 1)])
    polars = pl.DataFrame(
        data.to_dict("list"), schema_overrides={"dose": pl.Enum(DOSES)}
    )
    for form in (
        pd.read_stata(tmp_path / "survey.dta"),
        split,
        polars,
        polars.to_pandas(use_pyarrow_extension_array=True),
        data.convert_dtypes(),
        data.assign(n=data["n"].map("{:,}".format)),
    ):
        assert_right(uniform_long(form))
    assert_right(uniform_long(data, freq_weights=data["n"].sort_index()))
    assert_right(uniform_long(data, freq_weights=data["n"].to_numpy()))


@pytest.mark.parametrize(
    "formula",
    ["état de santé ~ dose (mg)", "`état de santé` ~ Q('dose (mg)')"],
)
def test_column_names_with_spaces_and_accents(formula):
    data = long([1, 2, 3]).set_axis(["dose (mg)", "état de santé", "n"], axis=1)
    assert_right(uniform_long(data, formula))


def test_subset_and_dropped_cases():
    extra = pd.DataFrame({"dose": [1, None, 3], "state": [None, 2, 9], "n": [4, 3, 50]})
    data = pd.concat([long([1, 2, 3]), extra], ignore_index=True)
    res = uniform_long(data, subset=data["state"] != 9)
    assert_right(res)
    assert "7 cases with missing answers were dropped" in str(res.summary())


def test_an_unobserved_level_keeps_its_place():
    with allowing():
        res = uniform(crosstab([1, 2, 5]), levels={"dose": [1, 2, 3, 4, 5]})
    spaced = uniform(COUNTS, row_scores=[1, 2, 5])
    close([res.deviance, res.phi], [spaced.deviance, spaced.phi], 1e-7)
    assert res.df_resid == 3


def test_nan_is_zero_or_impossible_as_the_user_says():
    table = crosstab().where(COUNTS != 5)
    with pytest.raises(DataError, match=r"state=good.*fillna\(0\).*structural_zeros="):
        uniform(table)
    assert uniform(table.fillna(0)).df_resid == 3
    assert uniform(table, structural_zeros=table.isna()).df_resid == 2


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("value", [-1, np.inf, "many", np.nan])
def test_a_bad_count_is_located(model, value):
    data = long([1, 2, 3]).astype({"n": object})
    data.loc[4, "n"] = value
    with pytest.raises(DataError, match="row 4"):
        MODELS[model](data)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (crosstab().replace(25, -25), "row 'medium', column 'fair' is -25"),
        (crosstab().iloc[:1], "'dose'"),
        (crosstab().iloc[:0], "empty"),
        (crosstab() * 0, "no data"),
        (crosstab(["low", "low", "high"]), "'low' occurs twice"),
        (long(DOSES, STATES)[["dose", "state"]], "from_formula"),
        ("state ~ dose", "from_formula"),
        ([[1, 2], [3]], "rectangular"),
    ],
)
def test_what_is_no_table_is_refused(table, words):
    with pytest.raises(DataError, match=words):
        uniform(table)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (COUNTS * 0.37, "assume frequencies"),
        (COUNTS / COUNTS.sum(), "proportions"),
        ((100 * COUNTS / COUNTS.sum(axis=1, keepdims=True)).round(1), "percentages"),
    ],
)
def test_fractional_counts_warn_and_are_not_rounded(table, words):
    with pytest.warns(DataWarning, match=words):
        close(uniform(table).fittedvalues.sum(axis=1), table.sum(axis=1), 1e-6)


def test_limits_are_met_before_anything_large_is_built():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 200, (5000, 3)), columns=list("abc"))
    with pytest.raises(LimitError, match="'income'.*pd.cut"):
        oc.AssociationModel.from_formula(
            "a ~ income", data.assign(income=rng.random(5000))
        )
    with pytest.raises(LimitError, match="200 x 200 x 200"):
        oc.ProbabilityModel.from_formula("a + b + c ~ 1", data)


def test_labels_stay_text(tmp_path):
    trap = f"open({str(tmp_path / 'x')!r}, 'w')"
    table = crosstab(["<b>&", "5% a_b $x$", trap])
    with allowing(CategoryOrderWarning):
        summaries = [oc.AssociationModel(table).fit().summary()]
        summaries.append(oc.LogLinearModel(table).fit().summary())
    for summary in summaries:
        assert "<b>" not in summary.as_html()
        assert "&lt;b&gt;&amp;" in summary.as_html()
        assert r"5\% a\_b \$x\$" in summary.as_latex()
        assert r"\textless{}b\textgreater{}\&" in summary.as_latex()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", oc.datasets.names())
def test_data_sets_come_in_both_forms(name):
    table, frame = oc.datasets.load(name), oc.datasets.load(name, long=True)
    assert table.to_numpy().sum() == frame["count"].sum()
    assert all(frame[column].cat.ordered for column in frame.columns[:-1])
    assert "(19" in oc.datasets.describe(name) or "(20" in oc.datasets.describe(name)


def test_an_accent_is_the_same_as_one_character_or_two():
    one, two = "\u00e9lev\u00e9", "e\u0301leve\u0301"
    data = long(["bas", "moyen", two])
    assert_right(uniform_long(data, levels={"dose": ["bas", "moyen", one]}))
    with pytest.raises(DataError, match="differ only in.*encoding"):
        uniform_long(long(["bas", one, two]))


def test_a_grand_total_under_long_data_is_dropped():
    total = pd.DataFrame({"dose": ["Total"], "n": COUNTS.sum()})
    with pytest.warns(DataWarning, match="dropped as totals"):
        assert_right(uniform_long(pd.concat([long(["5-7", "8-9", "10+"]), total])))


def test_a_file_with_another_separator_is_refused_with_the_cure():
    table = pd.read_csv(io.StringIO(crosstab().to_csv(sep=";")), index_col=0)
    with pytest.raises(DataError, match="sep=';'"):
        uniform(table)


@pytest.mark.parametrize("middle", [{2: "medium"}, {}], ids=["labelled", "bare"])
def test_spss_labels_go_by_their_codes(middle, tmp_path):
    labels = {"dose": {1: "low", **middle, 3: "high", 9: "refused"}}
    data, path = long([1, 2, 3]).astype(float), tmp_path / "survey.sav"
    pyreadstat.write_sav(data, path, variable_value_labels=labels)
    data = pd.read_spss(path)
    assert_right(uniform_long(data[data["n"] > 0]))
    assert not data["dose"].cat.ordered


@pytest.mark.parametrize("kind", ["sorted", "distinct", "few", "gaps"])
def test_every_way_of_numbering_values_agrees(kind):
    values = np.random.default_rng(0).normal(size=20_000)
    if kind == "gaps":
        values[-5:] = np.nan
    elif kind != "distinct":
        values = np.sort(values.round(1)) if kind == "sorted" else values.round()
    for found, wanted in zip(numbered(values), pd.factorize(values, True), strict=True):
        np.testing.assert_array_equal(found, wanted)

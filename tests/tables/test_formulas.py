"""A formula means what it does to patsy and statsmodels, on the same rows."""

import decimal
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from patsy import bs as spline  # noqa: F401
from patsy import center as centred  # noqa: F401

import ordcat as oc
from ordcat.exceptions import DataWarning, IdentificationWarning
from tests.helpers import close

_RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": _RNG.geometric(0.25, 400).clip(1, 9),  # its values are unlike its rows
        "g": _RNG.integers(1, 4, 400),
        "u": _RNG.random(400) < 0.4,
        "gap": np.where(_RNG.random(400) < 0.2, np.nan, _RNG.normal(size=400).round(1)),
        "day": pd.Timestamp("2020")
        + pd.to_timedelta(_RNG.permutation(1500)[:400], "D"),
        "grade": pd.Categorical(_RNG.choice(list("abc"), 400), list("cab")),
    }
)
DATA["y"] = 1 * (_RNG.logistic(size=400) < 0.3 * DATA["x"] - 1)
TERMS = [
    [
        "x",
        "I(x > x.median())",
        "pd.qcut(x, 3)",
        "I(x - x.mean())",
        "standard(x)",
        "centred(x)",
        "spline(x, df=3, degree=1)",
        "I((2000.0 * x) ** 5 / 1e20)",
        "g:x",
    ],
    ["g", "C(g)", "C(g, Sum)", "I(u & (g > 1))", "C(g) * u"],
    ["gap", "I(gap.fillna(0))", "I(gap.isna())", "I(day.dt.year - 2020)"],
    ["grade", "grade.cat.codes", "grade.astype(str).map({'a': 0, 'b': 1, 'c': 5})"],
]


def standard(column):
    return (column - column.mean()) / column.std()


def fit(formula, data=DATA, **options):
    return oc.LogitModel.from_formula(formula, data, **options).fit()


def check(formula):
    peer = smf.logit(formula, DATA).fit(disp=0)
    res = fit(formula)
    assert res.params.index.tolist() == peer.params.index.tolist()
    close([res.nobs, res.llf, *res.params], [peer.nobs, peer.llf, *peer.params], 1e-6)


@pytest.mark.parametrize("term", sorted({t for group in TERMS for t in group}))
def test_each_term(term):
    check(f"y ~ {term}")


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.tuples(*map(st.sampled_from, TERMS)))
def test_any_formula(terms):
    check("y ~ " + " + ".join(terms))


def test_stateful_terms_and_constants_survive_saving():
    cutoff, new = 2, pd.DataFrame({"x": [1, 4, 7], "g": [3, 2, 1]})
    formula = "y ~ spline(x, df=3, degree=1) + I(g > cutoff)"
    right = smf.logit(formula, DATA).fit(disp=0).predict(new)
    saved = pickle.dumps(oc.LogitModel.from_formula(formula, DATA).fit())
    cutoff = 0  # noqa: F841
    close(pickle.loads(saved).predict(new), right, 1e-7)


def test_awkward_columns():
    right = fit("y ~ C(g) + x")
    close(fit("y ~ C(g) + C", DATA.rename(columns={"x": "C"})).llf, right.llf, 1e-9)
    close(
        fit("y ~ C(g) + x", DATA.assign(x=DATA["x"].map(decimal.Decimal))).llf,
        right.llf,
        1e-9,
    )
    seconds = fit("y ~ C(g) + x", DATA.assign(x=1.7e9 + 3600 * DATA["x"]))
    close(3600 * seconds.bse["x"], right.bse["x"], 1e-6)
    with pytest.warns(DataWarning, match="#DIV/0!"):
        oc.LogitModel.from_formula(
            "y ~ x",
            DATA.assign(x=DATA["x"].astype(str).mask(DATA.index == 3, "#DIV/0!")),
        )


def test_a_constant_does_not_take_the_place_of_a_threshold():
    with pytest.warns(IdentificationWarning, match="wave"):
        res = fit("g ~ x + wave", DATA.assign(wave=1), link="cumulative")
    close(res.params.drop("wave"), fit("g ~ x", link="cumulative").params, 1e-8)


def test_the_conventions_of_statsmodels():
    peer = smf.logit("y ~ np.sqrt(x)", DATA[DATA["u"]]).fit(disp=0)
    model = oc.LogitModel.from_formula(
        "y ~ root(x)", DATA, subset=1 * DATA["u"], eval_env={"root": np.sqrt}
    )
    res, right = model.fit(disp=0, start_params=[0, 0]), peer.predict({"x": [4]})
    for found in (
        res.predict({"x": 4}),
        res.predict(pd.Series({"x": 4})),
        res.predict(np.array([[1, 2]]), False),
    ):
        close(found, right, 1e-7)
    assert model.endog_names == "y"


def test_a_function_of_an_array_that_is_no_column():
    data = pd.DataFrame({"y": [0, 1, 0, 1, 1, 0, 1, 1]})
    dose = np.array([1.0, 1, 2, 2, 4, 4, 8, 8])
    outside = oc.LogitModel.from_formula("y ~ np.log(dose)", data).fit()
    inside = oc.LogitModel.from_formula("y ~ np.log(dose)", data.assign(dose=dose))
    close(outside.params, inside.fit().params, 1e-8)

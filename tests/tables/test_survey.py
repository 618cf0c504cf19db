"""Survey designs, against the output of R's survey 4.1 in ``tests/survey``."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from ordcat.exceptions import DataError, InferenceError
from tests.battery import CASES
from tests.helpers import close
from tests.sweep import DESIGN, answers

ROOT = Path(__file__).parents[2]
PEER = pd.read_csv(ROOT / "tests/survey/results.csv").groupby("design")["value"]
LEVELS = {
    "health": ["poor", "fair", "good", "excellent"],
    "education": ["primary", "secondary", "vocational", "degree"],
}
DATA = pd.read_csv(ROOT / "docs/survey.csv")
DATA = DATA.assign(
    well=DATA["health"].map({"poor": 0, "fair": 0, "good": 1, "excellent": 1}),
    size=10 + DATA["stratum"],
    case=DATA.index,
    homes=400,
    **{
        f"r{k}": DATA["weight"] * (DATA["stratum"] != k) * 20 / 19 for k in range(1, 21)
    },
)
CLUSTERED = {"weights": "weight", "strata": "stratum", "clusters": "psu"}
DESIGNS = {
    "weights": {"weights": "weight"},
    "clusters": CLUSTERED,
    "stages": CLUSTERED | {"clusters": ["psu", "case"], "fpc": ["size", "homes"]},
    "domain": CLUSTERED,
    "jackknife": {
        "weights": "weight",
        "replicate_weights": r"r\d+",
        "replicate_method": "jackknife",
    },
}


def fit(
    model=oc.LogitModel,
    formula="well ~ education + age",
    data=DATA,
    design=CLUSTERED,
    **options,
):
    return model.from_formula(
        formula, data, survey=oc.SurveyDesign(**design), levels=LEVELS, **options
    ).fit()


@pytest.mark.parametrize("name", DESIGNS)
def test_estimates_errors_and_rao_scott_tests(name):
    domain = DATA["health"].notna() & (DATA["age"] > 70 * (name == "domain"))
    options = {"design": DESIGNS[name], "subset": domain}
    shares, logit = fit(oc.ProbabilityModel, "health ~ 1", **options), fit(**options)
    test = fit(oc.LogLinearModel, "~ education + health", **options).lr_test()
    found = [shares.df_design, *shares.bse, *logit.params, *logit.bse, *test.f_test]
    np.testing.assert_allclose(found, PEER.get_group(name), 1e-5)


@pytest.mark.parametrize("name", [name for name in CASES if name != "mixed"])
def test_every_model_ignores_the_scale_of_the_weights_and_is_saved(name):
    case, rng = CASES[name], np.random.default_rng(0)
    rows = case.frame.loc[case.frame.index.repeat(case.frame["n"])]
    rows = rows.assign(
        size=rng.uniform(1, 2, len(rows)), psu=rng.integers(25, size=len(rows))
    )
    design = oc.SurveyDesign(weights="size", clusters="psu")
    res, scaled = (
        case.of_frame(rows.assign(size=rows["size"] * k), survey=design).fit()
        for k in (1, 500)
    )
    for twin in (scaled, pickle.loads(pickle.dumps(res))):
        close([twin.params, twin.bse], [res.params, res.bse], 1e-6)
    assert res.order_test(reps=40, rng=1).trend.pvalue < 0.05


def test_the_bootstrap_resamples_clusters():
    res = fit()
    close(res.bootstrap(600, rng=1).bse / res.bse, 1, 0.12)
    with pytest.raises(InferenceError, match="design-based"):
        oc.bayes_factor(fit(constraints=oc.coef("education").increasing()))


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("weight", np.nan),
        ("weight", -1),
        ("stratum", np.nan),
        ("psu", np.nan),
        ("stratum", 99),
    ],
)
def test_a_bad_design_names_its_column(column, value):
    with pytest.raises(DataError, match=column):
        fit(data=DATA.assign(**{column: DATA[column].mask(DATA.index == 5, value)}))


def test_zero_weights_are_a_domain_and_a_population_holds_its_sample():
    old = DATA["age"] > 60
    close(
        fit(data=DATA.assign(weight=DATA["weight"] * old)).bse,
        fit(subset=old).bse,
        1e-10,
    )
    with pytest.raises(DataError, match="homes"):
        fit(data=DATA.assign(homes=10), design=DESIGNS["stages"])


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.BoundaryWarning")
def test_no_kind_of_bic_has_a_meaning_in_a_survey():
    data = answers(np.random.default_rng(0), 4, 3)
    model = oc.LatentClassModel.from_formula("a + b + c + d ~ 1", data, survey=DESIGN)
    res = model.fit_map()
    assert np.isnan([res.bic, res.sabic, res.caic]).all() and np.isfinite(res.aic)

"""Formulas, predictions and effects of a binary logit, beside statsmodels' own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.linalg import hadamard

import ordcat as oc
from ordcat.exceptions import DataError, DataWarning
from tests.helpers import close


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, z, noise = *rng.normal(size=(2, 400)), rng.logistic(size=400)
    g, h = rng.choice(list("abc"), 400), rng.choice(list("uv"), 400)
    y, level = 1 * (x + (g == "b") + noise > 0), np.digitize(x + noise, [-1, 0, 1])
    return pd.DataFrame({"x": x, "z": z, "g": g, "h": h, "y": y, "level": level})


def both(formula, frame):
    own = oc.LogitModel.from_formula(formula, frame).fit()
    return own, smf.logit(formula, frame).fit(disp=0)


def test_effects_and_predictions(frame):
    own, peer = both("y ~ x + z", frame)
    effects = [each.get_margeff(at="mean", atexog={1: 2.0}) for each in (own, peer)]
    close(effects[0].margeff, effects[1].margeff, 1e-6)
    close(effects[0].conf_int(), effects[1].conf_int(), 1e-5)
    assert f"{effects[1].margeff[0]:.4f}" in repr(effects[0])
    close(*(each.get_prediction(frame[:3]).conf_int() for each in (own, peer)), 1e-6)
    close(own.model.information(own.params), -peer.model.hessian(peer.params), 1e-4)


def test_a_pattern_without_cases_is_estimated(frame):
    own, peer = both("y ~ g + h", frame[(frame.g != "c") | (frame.h != "v")])
    found = own.estimate(oc.probabilities("y", given=["g", "h"])).estimate[1, "c", "v"]
    close(found, peer.predict(pd.DataFrame({"g": ["c"], "h": ["v"]}))[0], 1e-7)


def test_gaps_within_expressions(frame):
    frame.loc[::7, "x"] = np.nan
    own, peer = both("y ~ np.exp(x) + I(g == 'b')", frame)
    close(own.params[peer.params.index], peer.params, 1e-6)
    with pytest.warns(DataWarning, match="False where a value is missing"):
        oc.LogitModel.from_formula("y ~ I(x > 0)", frame)


def test_a_term_that_depends_on_the_other_rows(frame):
    res = oc.LogitModel.from_formula("y ~ pd.qcut(x, 3)", frame).fit()
    shares = frame.groupby(pd.qcut(frame.x, 3), observed=True).y.transform("mean")
    close(np.reshape(res.predict(frame[:5]), (5, -1))[:, -1], shares[:5], 1e-8)
    with pytest.raises(DataError, match="depends on the other rows"):
        res.predict({"x": [0.123]})


def test_arithmetic_on_coefficients(frame):
    own, peer = both("y ~ x + z", frame)
    for combined in (
        lambda x, z: x + z,
        lambda x, z: 1 - x,
        lambda x, z: -z / 2,
    ):
        found = own.estimate(combined(oc.coef("x"), oc.coef("z"))).estimate
        close(found, combined(*peer.params[["x", "z"]]), 1e-7)


def test_the_bootstrap_of_single_cases_agrees_with_the_delta_method(frame):
    res = oc.LogitModel.from_formula("level ~ x + z", frame, link="cumulative").fit()
    boot = res.bootstrap(1000, rng=1)
    close(boot.bse / res.bse, 1, 0.1)
    close(boot.estimate(oc.coef("x")).std_err, boot.bse["x"], 1e-10)


def test_fays_coefficient_is_read_from_the_weights(frame):
    rng = np.random.default_rng(1)
    halves = hadamard(8)[:, rng.integers(1, 8, 400)] * rng.choice([-1, 1], 400)
    frame["w"] = rng.uniform(1, 3, 400)
    weights = frame.w.to_numpy() * (1 + 0.7 * halves)
    frame[[f"r{k}" for k in range(8)]] = weights.T
    design = oc.SurveyDesign(
        weights="w", replicate_weights="r[0-9]", replicate_method="fay"
    )
    res = oc.LogitModel.from_formula("y ~ x", frame, survey=design).fit()
    fits = [
        smf.glm("y ~ x", frame, family=sm.families.Binomial(), var_weights=w).fit()
        for w in weights
    ]
    spread = np.cov([each.params for each in fits], rowvar=False, ddof=0)
    close(res.cov_params(), spread / 0.7**2, 1e-7)


def test_equal_weights_leave_the_test_of_parallel_slopes(frame):
    plain, weighted = (
        oc.LogitModel.from_formula(
            "level ~ x + g", frame.assign(w=3.0), link="cumulative", survey=design
        )
        .fit()
        .parallel_test()
        for design in (None, oc.SurveyDesign(weights="w"))
    )
    close(weighted.statistic, plain.statistic, 1e-6)
    close(weighted.pvalue, plain.pvalue, 0.06)

"""Regressions, rc() terms and surveys on data that are awkward, or merely large."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore")


def answers(seed, n=200, groups=4, levels=3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"g": rng.integers(groups, size=n), "x": rng.normal(size=n).round(1)}
    )
    data["y"] = np.digitize(
        0.6 * data.g + 0.3 * data.x + rng.logistic(size=n),
        np.linspace(-0.5, 2, levels - 1),
    )
    data["w"] = rng.lognormal(3, 0.5, n).round(1)
    return data


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_marginal_effects_take_memory_in_proportion_to_the_design():
    """The design of 10,000 cases is under 1 MB, so its effects do not need 150 MB."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(10_000, 6)), columns=list("abcdef"))
    data["y"] = np.digitize(
        data.a + rng.logistic(size=len(data)), [-1.5, -0.5, 0.5, 1.5]
    )
    res = oc.LogitModel.from_formula(
        "y ~ a + b + c + d + e + f", data, link="cumulative"
    ).fit()
    assert peak(lambda: res.get_margeff().summary_frame()) < 150e6


def test_a_nonparallel_fit_whose_curves_touch_can_be_bootstrapped():
    """The curves meet at the lowest age; the replicates are ordinary data."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    data = pd.DataFrame({"g": rng.integers(3, size=100), "age": (45 + 12 * x).round(1)})
    u = rng.logistic(size=100) + 0.4 * data.g
    data["y"] = (u + x > 0).astype(int) + ((u + x > 0) & (u + 0.2 * x > 1.2))
    res = oc.LogitModel.from_formula(
        "y ~ C(g) + age", data, link="cumulative", nonparallel="age"
    ).fit()
    assert res.converged
    assert res.bootstrap(10, rng=1, progress=False).n_failed <= 1


def test_a_scale_group_all_at_the_top_gives_the_limiting_fit():
    """Such a group adds nothing to the limiting likelihood, and can never raise it."""
    data = answers(8)
    data["h"] = np.arange(len(data)) % 2
    data.loc[data.index[data.y == 2][:10], "h"] = 2
    res, rest = (
        oc.LogitModel.from_formula(
            "y ~ C(g) + C(h) + x", rows, link="cumulative", scale="C(h)"
        ).fit(progress=False)
        for rows in (data, data[data.h < 2])
    )
    assert res.llf == pytest.approx(rest.llf, abs=1e-3)
    assert res.converged


def test_an_rc_estimate_at_infinity_lies_within_its_interval():
    """One that runs to minus infinity cannot have the interval from -0.37 upwards."""
    counts = [10, 10, 2, 3, 0, 1, 2, 4, 8, 7, 2, 1, 2, 0, 7, 3, 11, 11]
    table = pd.Series(
        counts,
        pd.MultiIndex.from_product([range(3), range(3), range(2)], names=list("abc")),
    )
    res = oc.LogLinearModel(
        table, "a*c + b*c + rc(a, b):c", constraints=oc.scores().increasing()
    ).fit()
    limits = res.conf_int()
    assert not ((res.params < limits[0] - 1e-4) | (res.params > limits[1] + 1e-4)).any()


def test_the_default_order_test_in_a_survey_does_not_ask_for_the_default():
    """A stereotype model with a numeric predictor is tested."""
    res = oc.LogitModel.from_formula(
        "y ~ C(g) + x",
        answers(1, n=400),
        link="stereotype",
        constraints=oc.scores().increasing(),
        survey=oc.SurveyDesign(weights="w"),
    ).fit()
    test = res.order_test(reps=19, rng=1, progress=False)
    assert test.trend.pvalue == 0.05 and test.violation.pvalue > 0.05


def test_a_cauchit_slope_with_a_small_error_has_a_finite_interval():
    """No constraint bears on x, and its error is 0.1."""
    res = oc.LogitModel.from_formula(
        "y ~ C(g) + x",
        answers(3, 300, 6, 7),
        link="cumulative",
        distr="cauchit",
        nonparallel="C(g)",
        constraints=oc.coef("C(g)").concave("g"),
    ).fit(progress=False)
    assert np.isfinite(res.conf_int().loc["x"]).all()


def test_a_logit_design_past_the_limit_is_refused_before_it_is_built():
    """The manual promises the LimitError before much memory is used."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            name: rng.integers(k, size=30_000)
            for name, k in {"a": 150, "b": 50, "y": 7}.items()
        }
    )

    def refused():
        with pytest.raises(oc.exceptions.LimitError):
            oc.LogitModel.from_formula("y ~ C(a) * C(b)", data, link="cumulative").fit(
                progress=False
            )

    assert peak(refused) < 300e6


@pytest.mark.parametrize("order", [None, oc.scores().increasing()])
def test_a_stereotype_model_takes_a_year_as_it_is(order):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "g": rng.integers(3, size=120)})
    data["y"] = np.digitize(
        0.4 * data["x"] + data["g"] + rng.logistic(size=120), [-0.5, 0.7, 1.5, 3]
    )
    near, far = (
        oc.LogitModel.from_formula(
            "y ~ C(g) + x", each, link="stereotype", constraints=order
        ).fit()
        for each in (data, data.assign(x=data["x"] + 20_000))
    )
    kept = ~near.params.index.str.startswith("Intercept")
    close(far.llf, near.llf, 1e-6)
    close(far.bse[kept], near.bse[kept], 1e-4)
    close(far.conf_int()[kept], near.conf_int()[kept], 1e-4)


@pytest.mark.parametrize("distr", ["cloglog", "loglog"])
def test_an_order_is_reached_through_curves_that_touch(distr):
    table = np.array([[11, 22, 11, 10, 4, 10, 11], [8, 0, 2, 8, 0, 4, 0],
                      [10, 7, 5, 10, 5, 8, 9], [3, 5, 4, 7, 5, 7, 12],
                      [12, 16, 9, 12, 2, 17, 11], [2, 3, 2, 4, 1, 6, 5]])  # fmt: skip
    g, y = np.indices(table.shape).reshape(2, -1).repeat(table.ravel(), axis=1)
    data = pd.DataFrame(
        {"g": g, "y": y, "x": np.random.default_rng(0).normal(size=300)}
    )
    tree = oc.coef("C(g)").tree("g", root=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oc.exceptions.BoundaryWarning)
        free, held = (
            oc.LogitModel.from_formula(
                "y ~ C(g) + x", data, link="cumulative", distr=distr,
                nonparallel="C(g)", constraints=order,
            ).fit()
            for order in (tree, [tree, oc.coef("x") == 0])
        )  # fmt: skip
        below = (-oc.cumulative("y", given="g")).tree("g", root=0)
        plain = oc.ProbabilityModel.from_formula("y ~ g", data, constraints=below).fit()
    assert free.converged and free.llf >= held.llf
    close(held.llf, plain.llf, 1e-6)

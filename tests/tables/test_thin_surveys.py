"""Faults met with complex surveys. Each test asserts the right behaviour.

Where there is no one right number, an ordcat error or warning that names the cause
passes as well. Numbers marked "R" are from the survey package 4.1.1, on these data.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import ordcat as oc
from tests.helpers import allowing, right_or_explained

CLUSTERED = {"weights": "w", "strata": "stratum", "clusters": "psu"}


def near(expected, share):
    return lambda value: np.allclose(value, expected, rtol=share, atol=0)


def within_a_factor(expected, factor):
    return lambda value: bool(np.all(abs(np.log(value / expected)) < np.log(factor)))


def sample(strata=6, size=25, seed=1):
    """Two clusters a stratum; a number x, a group g, y in 1..3 and a binary b."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(2 * strata), size)
    n = len(psu)
    x, g = rng.normal(size=n), rng.integers(0, 4, n)
    latent = 0.7 * x + 0.6 * rng.normal(size=2 * strata)[psu] + rng.logistic(size=n)
    y, w = np.digitize(latent, [-0.7, 0.9]) + 1, rng.uniform(10, 40, n).round(1)
    columns = {"stratum": psu // 2, "psu": psu, "w": w, "x": x, "g": g, "y": y}
    return pd.DataFrame(columns).assign(b=(y > 1).astype(int))


def with_replicates(data, factors):
    """A column of replicate weights for each row of ``factors``."""
    return data.assign(**{f"rep{r}": data["w"] * f for r, f in enumerate(factors)})


def replicated(method, **options):
    return oc.SurveyDesign(
        weights="w", replicate_weights=r"rep\d+", replicate_method=method, **options
    )


def half_samples(data):
    signs = linalg.hadamard(8)[:, 1:][:, data["stratum"]]
    return with_replicates(data, 1 + signs * (1 - 2 * (data["psu"].to_numpy() % 2)))


def paired_jackknife(data, dropped):
    """Each replicate drops one cluster, and doubles the other of its stratum."""
    return with_replicates(
        data,
        [
            np.where(data["stratum"] == k // 2, 2 * (data["psu"] != k), 1)
            for k in dropped
        ],
    )


def share_errors(data, design, **options):
    res = oc.ProbabilityModel.from_formula(
        "y ~ 1", data, survey=design, **options
    ).fit()
    return res.estimate(oc.probabilities("y"))["std_err"].to_numpy()


# Replicate weights


def negative_replicates():
    data = sample()
    rows, signs = np.arange(len(data)), linalg.hadamard(16)[:, 1:]
    steps = (signs[:, rows % 15] - signs[:, (rows + 1) % 15]) / 2**1.5
    return with_replicates(data, 1 + steps * np.where(rows % 4, 1, 3))


def test_replicate_weights_may_be_negative():
    """Calibration leaves some replicate weights below zero; they count as they are."""
    data = negative_replicates()
    assert (data.filter(like="rep") < 0).any(axis=None)
    errors = share_errors(data, replicated("successive-differences"))
    # R: svymean, type="successive-difference".
    assert errors == pytest.approx([0.02773, 0.052325, 0.057521], rel=0.01)


def few_bootstrap_replicates():
    data = sample()
    picks = np.random.default_rng(4).integers(0, 2, (6, 6))[:, data["stratum"]]
    return with_replicates(data, 2 * (picks == data["psu"].to_numpy() % 2))


def test_mse_centres_the_replicates_on_the_full_sample_estimate():
    """``mse=True`` measures replicates from the estimate, not from their own mean."""
    data = few_bootstrap_replicates()
    # R: svymean, type="bootstrap", with mse=TRUE and with mse=FALSE.
    errors = share_errors(data, replicated("bootstrap", mse=True))
    assert errors == pytest.approx([0.05115, 0.026111, 0.035694], rel=1e-3)
    errors = share_errors(data, replicated("bootstrap", mse=False))
    assert errors == pytest.approx([0.050997, 0.025828, 0.034834], rel=1e-3)


def test_jk2_has_one_replicate_a_stratum_and_a_scale_of_one():
    """The paired jackknife adds up its squared deviations as they are."""
    data = paired_jackknife(sample(), range(0, 12, 2))
    errors = share_errors(data, replicated("JK2"))
    # R: svymean, type="JK2", with mse=FALSE and mse=TRUE; either may be the default.
    about_their_mean = near([0.037005, 0.023858, 0.038668], 1e-3)
    about_the_estimate = near([0.042623, 0.025927, 0.040203], 1e-3)
    assert about_their_mean(errors) or about_the_estimate(errors)


def calibrated_jackknife():
    data = paired_jackknife(sample(), range(12))
    totals = data.groupby("g").transform("sum")
    names = data.filter(like="rep").columns
    return data.assign(**{c: data[c] * totals["w"] / totals[c] for c in names})


def test_calibrated_jkn_weights_do_not_get_the_scale_of_jk1():
    """Calibration moves every weight, but the scale is still (n - 1) / n by stratum."""
    right_or_explained(
        lambda: share_errors(calibrated_jackknife(), replicated("JKn")),
        near(
            [0.042749, 0.02736, 0.041407], 0.01
        ),  # R: svymean, type="JKn", rscales=0.5
        "scale",
    )


def test_multipliers_are_not_taken_for_replicate_weights_when_weights_average_one():
    """Columns that leave out the sampling weights are noticed at any scale of these."""
    data = sample()
    weights = data["w"] * np.where(data["y"] == 3, 4, 1)
    weights /= weights.mean()
    multipliers = half_samples(data.assign(w=1.0)).assign(w=weights)
    right_or_explained(
        lambda: share_errors(multipliers, replicated("brr")),
        near([0.026189, 0.015722, 0.034445], 0.01),  # R: combined.weights=FALSE
        "multipl",
    )


# Replicates that lack a part of the sample


def test_half_sample_without_the_domain_does_not_break_a_logit_model():
    """Two of eight half-samples hold nobody from the subset."""
    data = half_samples(sample())

    def error():
        model = oc.LogitModel.from_formula(
            "b ~ x", data, survey=replicated("brr"), subset=data["psu"].isin([0, 2])
        )
        return model.fit().bse["x"]

    # R: svyglm on the strata and clusters.
    right_or_explained(error, within_a_factor(0.37766, 2), "replicate", boundary=True)


def test_half_sample_without_the_domain_does_not_make_ordered_errors_nan():
    """With an active inequality, an empty replicate must not spoil every error."""
    data = half_samples(sample())

    def errors():
        model = oc.ProbabilityModel.from_formula(
            "b ~ g",
            data,
            survey=replicated("brr"),
            subset=data["psu"].isin([0, 2]),
            constraints=oc.stochastic_order("b", by="g"),
        )
        return model.fit().bse

    right_or_explained(
        errors, lambda e: np.isfinite(e).all(), "replicate", boundary=True
    )


def small_group():
    data = half_samples(sample())
    inside = data["psu"].isin([0, 2])
    nearly_all = (data.index % np.where(data["psu"] == 0, 8, 14) > 0).astype(int)
    return data.assign(g=inside.astype(int), b=data["b"].mask(inside, nearly_all))


def test_half_sample_without_a_group_does_not_inflate_the_error_of_its_share():
    """A replicate that lacks a group has no share for it, rather than one of a half."""

    def error():
        design = replicated("brr")
        res = oc.ProbabilityModel.from_formula(
            "b ~ g", small_group(), survey=design
        ).fit()
        return res.estimate(oc.probabilities("b", given="g")).loc[(1, 1), "std_err"]

    # R: svymean on the group, which discards the two empty replicates.
    right_or_explained(error, within_a_factor(0.05255, 1.6), "replicate", boundary=True)


def rare_top_level():
    data = sample()
    data["y"] += (data["psu"] == 3) & (data["y"] == 3)
    return with_replicates(data, [(data["psu"] != k) * 12 / 11 for k in range(12)])


def test_replicate_without_the_top_level_does_not_inflate_the_error_of_a_threshold():
    """The threshold is infinite in one replicate, whatever number the solver gives."""

    def error():
        model = oc.LogitModel.from_formula(
            "y ~ x", rare_top_level(), survey=replicated("jackknife"), link="cumulative"
        )
        return model.fit().bse["threshold[3/4]"]

    # R: svyolr on the clusters.
    right_or_explained(error, within_a_factor(1.0472, 2), "replicate", boundary=True)


# Domains and groups


def two_lonely_strata():
    data = sample(strata=8)
    return data[~data["psu"].isin([1, 15])]


def test_lonely_average_counts_only_the_strata_of_the_domain():
    """One of the domain's three strata is lonely, against two of the sample's eight."""
    data = two_lonely_strata()
    design = oc.SurveyDesign(**CLUSTERED, lonely="average")
    errors = share_errors(data, design, subset=data["stratum"] < 3)
    # R: svymean on subset(), with survey.lonely.psu="average".
    assert errors == pytest.approx([0.11335, 0.045521, 0.10536], rel=1e-3)


def test_interval_for_a_share_of_zero_is_about_as_long_as_korn_and_graubards():
    """Nobody in 300 does not show that a share is below 1 in 500."""
    data = sample()
    res = oc.ProbabilityModel.from_formula(
        "y ~ 1", data, survey=oc.SurveyDesign(**CLUSTERED), levels={"y": [1, 2, 3, 4]}
    ).fit()
    upper = res.estimate(oc.probabilities("y")).loc[4, "upper"]
    # Korn and Graubard (1998): the exact binomial limit, with n reduced for 6 df.
    effective = 300 * (stats.t.ppf(0.975, 299) / stats.t.ppf(0.975, 6)) ** 2
    limit = 1 - 0.025 ** (1 / effective)
    assert limit / 2 < upper < limit * 3


def width_in_group(data, inside):
    data = data.assign(g=inside.astype(int))
    design = oc.SurveyDesign(**CLUSTERED)
    res = oc.ProbabilityModel.from_formula("b ~ g", data, survey=design).fit()
    row = res.estimate(oc.probabilities("b", given="g")).loc[(1, 1)]
    return row["upper"] - row["lower"]


def test_group_within_one_cluster_does_not_silently_get_an_interval_of_no_width():
    """One cluster shows no variance, which is not to say that its share is known."""
    data = sample()
    right_or_explained(
        lambda: width_in_group(data, data["psu"] == 3),
        lambda width: np.isnan(width) or width > 0.25,  # 0.38 for 25 independent cases
        "cluster",
    )


def test_group_within_two_clusters_does_not_borrow_the_df_of_the_whole_design():
    """Its variance has 1 df, whether the group is a level or a subset."""
    data = sample(strata=12)
    right_or_explained(
        lambda: width_in_group(data, data["stratum"] == 2),
        # R: svyciprop on subset(), method="xlogit", is 0.97 wide.
        lambda width: np.isnan(width) or width > 0.8 * 0.97,
        "cluster|degrees? of freedom",
    )


# Wald tests


@pytest.mark.parametrize("method", ["wald_test", "f_test", "wald_test_terms"])
def test_joint_wald_test_is_adjusted_for_few_design_df(method):
    """For k restrictions and d df, (d - k + 1) W / (k d) is F on k and d - k + 1."""
    design = oc.SurveyDesign(**CLUSTERED)
    res = oc.LogitModel.from_formula(
        "b ~ C(g) + x", sample(seed=3), survey=design
    ).fit()
    if method == "wald_test_terms":
        pvalue = res.wald_test_terms().table.loc["C(g)", "pvalue"]
    else:
        pvalue = getattr(res, method)(np.eye(5)[1:4]).pvalue
    wald, k, d = 1.3456, 3, 6  # R: from coef() and vcov() of svyglm
    expected = stats.f.sf((d - k + 1) * wald / (k * d), k, d - k + 1)
    assert float(pvalue) == pytest.approx(expected, rel=1e-3)


def test_use_t_is_true_under_a_design():
    """The attribute says what the p values and intervals use."""
    design = oc.SurveyDesign(**CLUSTERED)
    res = oc.LogitModel.from_formula("b ~ x", sample(), survey=design).fit()
    assert res.pvalues["x"] == pytest.approx(2 * stats.t.sf(abs(res.tvalues["x"]), 6))
    assert res.use_t


def test_rare_events_in_many_groups_keep_the_level():
    """Most groups have no event, so resampling the data could never give them one."""
    pvalues = []
    for rng in map(np.random.default_rng, range(12)):
        data = pd.DataFrame(
            {
                "g": np.arange(400) % 40,
                "psu": rng.integers(20, size=400),
                "w": rng.uniform(1, 2, 400),
            }
        )
        data["y"] = 1 * (rng.random(400) < 0.025)
        design = oc.SurveyDesign(weights="w", clusters="psu")
        with allowing(oc.exceptions.OrdcatWarning):
            res = oc.LogitModel.from_formula(
                "y ~ C(g)", data, survey=design, constraints=oc.coef("g").increasing()
            ).fit()
            pvalues.append(res.order_test(reps=19, rng=1).violation.pvalue)
    assert np.median(pvalues) > 0.25

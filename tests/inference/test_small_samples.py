"""Intervals at the boundary, exact tests, shapes and power."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ordcat as oc
from ordcat.exceptions import InferenceError
from ordcat.families.cells.bartlett import bartlett_factor
from tests import peers, relations
from tests.helpers import POSITIVE, allowing, close, load, within_monte_carlo

RISK = oc.probabilities("col", given="row").sel(col=1)


def doses(events, cases, order):
    table = np.column_stack([cases - np.array(events), events])
    return oc.ProbabilityModel(table, given="row", constraints=order).fit()


def test_pooled_ratios_keep_a_width_within_the_order():
    res = oc.ProbabilityModel(load("job_satisfaction"), constraints=POSITIVE).fit()
    default, held = (
        res.estimate(oc.log_odds_ratios(), method=m) for m in (None, "conditional")
    )
    assert (default["lower"] >= -1e-9).all() and (default["upper"] > 0.1).all()
    close((held["upper"] - held["lower"]).min(), 0, 1e-7)


def test_steps_of_a_gentle_slope_are_covered():
    risks, rng = np.array([0.2, 0.22, 0.25, 0.27, 0.3]), np.random.default_rng(0)
    found = [
        doses(rng.binomial(60, risks), 60, RISK.increasing()).estimate(RISK.diff())
        for _ in range(80)
    ]
    covered = [
        (f["lower"] <= np.diff(risks)) & (np.diff(risks) <= f["upper"]) for f in found
    ]
    assert np.mean(covered, axis=0).min() > 0.9


def test_an_empty_cell_has_an_interval_and_its_replicates_are_infinite():
    exact = 1 - 0.025 ** (1 / 15)
    assert exact < doses([0, 5], 15, None).estimate(RISK)["upper"].iloc[0] < 2 * exact
    res = oc.LogitModel(np.array([[11, 1], [9, 3], [4, 8]])).fit()
    assert res.bootstrap(200, rng=1).conf_int().iloc[0, 0] == -np.inf


def test_a_profile_interval_inverts_the_likelihood_ratio():
    def excess(p):
        return 2 * (
            stats.binom.logpmf(4, 20, 0.2) - stats.binom.logpmf(4, 20, p)
        ) - stats.chi2.ppf(0.95, 1)

    found = doses([4, 9], 20, None).estimate(RISK, method="profile").iloc[0]
    close(
        found[["lower", "upper"]],
        [optimize.brentq(excess, 0.2, end) for end in (0.01, 0.9)],
        1e-4,
    )


def test_doses_without_events_do_not_hide_a_fall():
    assert (
        doses([0, 0, 0, 0, 0, 14, 5], 20, RISK.increasing())
        .order_test(rng=1)
        .violation.pvalue
        < 0.03
    )


def test_the_exact_test_by_monte_carlo_is_the_permutation_test():
    """Given the margins, U's likelihood ratio rises with the sum of products."""
    table = np.array([[12, 8, 6, 3], [7, 9, 8, 6], [5, 7, 9, 8], [6, 5, 8, 9]])
    res = oc.AssociationModel(table, kind="U", constraints=oc.strength() >= 0).fit()
    test = res.lr_test("equality", method="exact", reps=20_000, rng=1)
    others = stats.random_table(table.sum(1), table.sum(0)).rvs(10**5, random_state=0)
    gains = ((others - table) * np.outer(range(4), range(4))).sum(axis=(1, 2))
    assert test.pvalue_se > 0
    within_monte_carlo(test, (gains >= 0).mean(), len(others))


def test_the_exact_test_of_two_doses_is_fishers():
    test = doses([2, 7], 10, RISK.increasing()).lr_test("equality", method="exact")
    close(test.pvalue, stats.fisher_exact([[8, 2], [3, 7]], "greater").pvalue, 1e-10)
    with pytest.raises(InferenceError, match="independence"):
        oc.ProbabilityModel(
            np.eye(3) + 4, constraints=oc.mean("row") >= oc.mean("col")
        ).fit().lr_test("equality", method="exact")


@pytest.mark.parametrize(
    ("shape", "rule"),
    [
        (RISK.tree(root=0), lambda p: [p[1:, 1] >= p[0, 1]]),
        (RISK.convex(), lambda p: [np.diff(np.eye(5), 2, axis=0) @ p[:, 1] >= 0]),
        (RISK.concave(), lambda p: [np.diff(np.eye(5), 2, axis=0) @ p[:, 1] <= 0]),
    ],
)
def test_shapes_equal_cvxpy(shape, rule):
    events = np.array([8, 5, 15, 9, 11])
    close(
        doses(events, 25, shape).deviance,
        peers.cvxpy_linear(np.c_[25 - events, events], rule, True),
        1e-5,
    )


def test_an_unknown_peak_is_the_best_one():
    events = [5, 12, 9, 15, 6]
    best = max(doses(events, 25, RISK.umbrella(peak=k)).llf for k in range(5))
    close(doses(events, 25, RISK.umbrella()).llf, best, 1e-9)


def test_one_term_among_several():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(3, size=(600, 3)), columns=list("abc"))
    data["y"] = 1 * (
        rng.logistic(size=600) < np.array([0, 1, 0.3])[data["a"]] + data["c"] - 1
    )
    first, second = (oc.coef(name).increasing() for name in "ab")
    both, null = (
        oc.LogitModel.from_formula(
            "y ~ C(a) + C(b) + c", data, constraints=[rule, second]
        ).fit()
        for rule in (first, oc.coef("a").constant())
    )
    close(
        both.order_test(only=first, reps=20, rng=1).trend.statistic,
        2 * (both.llf - null.llf),
        1e-6,
    )
    assert both.n_active and both.pvalues["c"] < 0.001


def test_the_power_of_two_doses_is_that_of_a_one_sided_z_test():
    with allowing():
        found = doses([30, 40], 100, RISK.increasing()).power([600], rng=1).loc[600]
    right = stats.norm.sf(stats.norm.isf(0.05) - 0.1 / np.sqrt(0.45 / 300))
    close(found["power"], right, 4 * found["std_err"])


def test_bartletts_factor_is_williams_correction_for_a_whole_table():
    """For k cells of equal chance he has 1 + (k + 1) / (6 n)."""
    expected, size = np.full(40, 30.0), 1200.0
    found = bartlett_factor(expected, size, 1 - expected / size)
    close(found - 1, 41 / (6 * size), 2e-4)


@pytest.mark.slow
def test_a_profile_that_does_not_converge_says_so():
    case = relations.case(np.random.default_rng([123101, 24]))
    with allowing():
        fitted = relations.fit(case)
    with pytest.warns(oc.exceptions.ConvergenceWarning, match="profile did not"):
        found = fitted.res.estimate(case.quantity, method="profile")
    assert not relations.outside(found)


def test_a_probability_that_ties_hold_at_zero_has_no_error():
    fitted = relations.fit(relations.case(np.random.default_rng([123102, 96])))
    assert fitted.res.bse["P(y=2 | g=3)"] == 0


@pytest.mark.slow
def test_the_error_of_power_counts_a_simulated_critical_value():
    order = oc.stochastic_order("col", by="row")
    plan = oc.ProbabilityModel([[7, 2, 1], [4, 3, 3]], given="row", constraints=order)
    found = pd.concat([plan.fit().power(24, reps=200, rng=seed) for seed in range(40)])
    assert 0.75 < found["power"].std() / found["std_err"].mean() < 1.25


def test_a_finite_estimate_with_little_information_is_not_called_infinite():
    fitted = relations.fit(relations.case(np.random.default_rng([123103, 632])))
    close(fitted.table["estimate"].iloc[3], fitted.res.params["C(g)[T.3]"], 1e-9)

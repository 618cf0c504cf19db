"""Scores within latent classes, outcomes of classes, and the evidence for an order."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ordcat as oc
from ordcat.exceptions import DataError
from tests import peers
from tests.battery import CASES, fitted
from tests.helpers import RISING, allowing, close

ITEMS = "y0 + y1 + y2 + y3 + y4 ~ 1"


def rated(cases):
    rng = np.random.default_rng(1)
    logits = np.outer(np.array([0, 2, 5])[rng.integers(3, size=cases)], [0, 0.3, 1]) - [
        0,
        0.3,
        2.4,
    ]
    return pd.DataFrame(
        {
            f"y{j}": (logits + rng.gumbel(size=(cases, 3))).argmax(axis=1)
            for j in range(5)
        }
    )


@pytest.mark.parametrize(("kind", "free"), [("U", 1), ("R", 2), ("C", 2), ("RC", 3)])
def test_a_general_optimiser_finds_no_better_fit(kind, free):
    counts = rated(1500).value_counts()
    codes = counts.index.to_frame().to_numpy()

    def llf(x):
        joint = special.log_softmax(np.r_[0, x[:2]])[:, None]
        for answers, (first, second, *tie) in zip(
            codes.T, x[2:].reshape(5, -1), strict=True
        ):
            classes = (
                np.r_[0, tie[:2]]
                if "R" in kind
                else np.arange(3) * (tie[0] if kind == "U" else 1)
            )
            levels = {"C": [0, *tie], "RC": [0, tie[-1], 1]}.get(kind, [0, 1, 2])
            joint = (
                joint
                + special.log_softmax(
                    np.outer(classes, levels) + [0, first, second], axis=1
                )[:, answers]
            )
        return counts.to_numpy() @ special.logsumexp(joint, axis=0) / 1500

    res = oc.LatentClassModel(counts, n_classes=3, association=kind).fit()
    start = np.r_[0, 0, np.tile([0, -2, 1, 2, 0.4][: 2 + free], 5)]
    close(res.llf, 1500 * peers.slsqp(llf, [start]), 1e-3)
    assert res.df_model == len(start)


def test_ordered_scores_are_recovered():
    res = oc.LatentClassModel(
        rated(60_000), n_classes=3, association="RC", constraints=RISING
    ).fit()
    found = res.estimate(oc.scores())
    assert (
        abs(found["estimate"] - [0, 2, 5, 0, 0.3, 1] * 5) <= 4 * found["std_err"] + 1e-9
    ).all()


def with_outcome(seed, cases):
    rng = np.random.default_rng(seed)
    high = rng.integers(2, size=cases)
    frame = pd.DataFrame(
        {f"y{j}": 1 * (rng.random(cases) < 0.27 + 0.46 * high) for j in range(5)}
    )
    return frame.assign(z=1 * (rng.random(cases) < 0.2 + 0.5 * high))


def test_an_outcome_is_corrected_for_misclassification():
    data = with_outcome(0, 100_000)
    res = oc.LatentClassModel.from_formula(ITEMS, data).fit()
    close(data["z"].groupby(res.predict()).mean(), [0.26, 0.64], 0.01)
    rising = res.distal("z", constraints=oc.stochastic_order("z", by="class"))
    close(rising.params[1::2], [0.2, 0.7], 0.01)
    close(
        res.distal(data["z"].sample(frac=1, random_state=0)).params, rising.params, 1e-9
    )
    assert rising.order_test(rng=1).trend.pvalue < 1e-9


def test_its_errors_are_those_of_the_whole_procedure():
    fits = [
        oc.LatentClassModel.from_formula(ITEMS, with_outcome(k, 1500)).fit().distal("z")
        for k in range(50)
    ]
    close(
        np.std([f.params for f in fits], axis=0)
        / np.mean([f.bse for f in fits], axis=0),
        1,
        0.25,
    )


def test_weights_and_a_design_carry_through():
    data = with_outcome(0, 1500)
    plain = oc.LatentClassModel.from_formula(ITEMS, data).fit().distal("z")
    counted = oc.LatentClassModel.from_formula(
        ITEMS, data.value_counts().reset_index(name="n"), freq_weights="n"
    )
    close(counted.fit().distal("z").bse, plain.bse, 1e-6)
    # Three copies of each case in one cluster say no more than the case.
    design, copies = (
        oc.SurveyDesign(clusters="index"),
        pd.concat([data.reset_index()] * 3),
    )
    res = oc.LatentClassModel.from_formula(ITEMS, copies, survey=design).fit()
    close(res.distal("z").bse, plain.bse, 1e-4)
    with pytest.raises(DataError, match="part of the model"):
        res.distal("y0")


def test_the_prior_mass_of_two_ordered_classes():
    factor = oc.bayes_factor(
        CASES["latent"].of_table(CASES["latent"].table // 10), draws=500, rng=1
    )
    close(factor.prior_mass, 2 / 2**4, 4 * factor.prior_mass_se)
    assert factor.against_unconstrained > 2


@pytest.mark.parametrize(("alpha", "times"), [(0.8, 1), (1, 1), (1, 4)])
def test_the_masses_of_three_ordered_classes(alpha, times):
    """Against the prior's exact mass, and its draws weighted by the likelihood."""
    cells = {(0, 0): 4 * times, (0, 1): times, (1, 0): times, (1, 1): 3 * times}
    order = oc.stochastic_order(["a", "b"], by="class")
    with allowing():
        table = pd.Series(cells).rename_axis(["a", "b"])
        model = oc.LatentClassModel(table, n_classes=3, constraints=order)
        factor = oc.bayes_factor(model, oc.priors.Dirichlet(alpha), draws=1000, rng=1)
    rng = np.random.default_rng(0)
    a, b = rng.beta(alpha, alpha, (2, 400_000, 3))
    sizes, weights = rng.dirichlet([alpha] * 3, len(a)), 1
    for (i, j), count in cells.items():
        weights *= (sizes * abs(1 - i - a) * abs(1 - j - b)).sum(axis=1) ** count
    holds = np.average((a.argsort() == b.argsort()).all(axis=1), weights=weights)
    close(factor.prior_mass, 1 / 6, 4 * factor.prior_mass_se)
    close(factor.posterior_mass, holds, 4 * factor.posterior_mass_se)
    assert factor.posterior_mass_se < 0.03


def test_an_outcome_is_predicted_for_the_true_classes():
    res = fitted("distal", "ml")
    close(np.ravel(res.predict(which="prob")), res.params, 1e-12)
    close(res.predict().to_numpy().sum(), res.nobs, 1e-8)
    counted = res.fittedvalues["yes"] / res.fittedvalues.sum(axis=1)
    assert np.ptp(res.params.iloc[1::2]) > np.ptp(counted) + 0.05


def test_an_unchosen_level_has_no_error_where_others_are_infinite():
    table = pd.Series({(0, 0): 40, (0, 1): 10, (1, 0): 10, (1, 1): 30})
    with allowing(oc.exceptions.IdentificationWarning):
        res = oc.LatentClassModel(
            table.rename_axis(["a", "b"]), n_classes=2, levels={"a": [0, 1, 2]}
        ).fit(maxiter=40)
    errors = res.item_probabilities_se
    assert np.isinf(errors.loc["b"]).all(axis=None)
    close(errors.loc[("a", 2)], 0, 0)

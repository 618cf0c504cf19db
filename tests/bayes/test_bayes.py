"""Samplers and Bayes factors against exact answers."""

import math

import numpy as np
import pytest
from scipy import special, stats

import ordcat as oc
from ordcat import priors
from ordcat.bayes.diagnostics import diagnose
from ordcat.exceptions import ConvergenceWarning, InferenceError, SpecificationError
from tests.helpers import POSITIVE, RISING, allowing, close, load

SMALL = np.array([[6, 3, 1], [3, 4, 2], [2, 2, 5]])


def agrees(found, draws, size):
    """Means within four Monte Carlo errors of exact draws, and spreads within 8%."""
    error = draws.std(axis=0) * (1 / size + 1 / len(draws)) ** 0.5
    assert (abs(found["estimate"] - draws.mean(axis=0)) < 4 * error).all()
    np.testing.assert_allclose(found["std_err"], draws.std(axis=0), rtol=0.08)


@pytest.mark.parametrize("model", [oc.ProbabilityModel, oc.LogLinearModel])
@pytest.mark.parametrize(
    ("prior", "added"),
    [(priors.Dirichlet(2), 2), (priors.Jeffreys(), 0.5), (priors.Flat(), 0)],
)
def test_conjugate_draws(model, prior, added):
    res = model(SMALL).fit_eap(prior, draws=2000, rng=1)
    exact = np.random.default_rng(0).dirichlet(SMALL.ravel() + added, 100_000)
    agrees(res.estimate(oc.probabilities()), exact, 6000)


def _cumulative_falls(p):
    return np.diff((p / p.sum(2, keepdims=True)).cumsum(2)[:, :, :-1], axis=1) <= 0


def _concordant(p):
    below = p.cumsum(1).cumsum(2)
    return (below >= below[:, :, -1:] * below[:, -1:])[:, :-1, :-1]


@pytest.mark.parametrize(
    ("order", "holds", "options"),
    [
        (POSITIVE, lambda p: np.diff(np.diff(np.log(p), axis=1)) >= 0, {}),
        (
            POSITIVE,
            lambda p: np.diff(np.diff(np.log(p), axis=1)) >= 0,
            {"method": "metropolis", "draws": 1500, "chains": 64},
        ),
        (oc.stochastic_order("col", "row"), _cumulative_falls, {}),
        (oc.log_odds_ratios(kind="global") >= 0, _concordant, {}),
    ],
)
def test_truncated_draws_against_rejection(order, holds, options):
    res = oc.ProbabilityModel(SMALL, constraints=order).fit_eap(
        priors.Dirichlet(1), rng=1, progress=False, **options
    )
    exact = np.random.default_rng(0).dirichlet(SMALL.ravel() + 1, 200_000)
    agrees(
        res.estimate(oc.probabilities()),
        exact[holds(exact.reshape(-1, 3, 3)).all(axis=(1, 2))],
        res.ess.min(),
    )
    assert holds(res.draws.to_numpy().reshape(-1, 3, 3)).all()


@pytest.mark.parametrize(
    "order", [oc.log_odds_ratios() == 0, POSITIVE & (oc.log_odds_ratios() <= 0)]
)
def test_draws_under_equalities(order):
    res = oc.ProbabilityModel(SMALL, constraints=order).fit_eap(priors.Flat(), rng=1)
    agrees(
        res.estimate(oc.probabilities("row")),
        np.random.default_rng(0).dirichlet(SMALL.sum(1), 100_000),
        1500,
    )


def test_logit_draws_against_quadrature():
    res = oc.LogitModel([1, 7], constraints="Intercept <= 2").fit_eap(
        priors.Normal(4), rng=1
    )
    grid = np.linspace(-8, 2, 4001)
    density = (
        special.expit(grid) ** 7 * special.expit(-grid) * stats.norm.pdf(grid, 0, 2)
    )
    close(res.params, np.average(grid, weights=density), 0.04)
    close(res.predict(), np.average(special.expit(grid), weights=density), 0.01)


def test_ordered_rc_draws_against_importance_sampling():
    """With two rows, RC is the saturated model in polar coordinates."""
    table = np.array([[12, 8, 4], [5, 9, 10]])
    res = oc.AssociationModel(table, constraints=RISING, scaling="unit").fit_eap(
        priors.PseudoCounts(1), rng=1, draws=800
    )
    logs = np.log(
        np.random.default_rng(0).dirichlet(table.ravel() + 1, 400_000)
    ).reshape(-1, 2, 3)
    pattern = (logs[:, 1] - logs[:, 0]) / 2**0.5
    pattern = (pattern - pattern.mean(axis=1, keepdims=True))[
        (np.diff(pattern) >= 0).all(axis=1)
    ]
    phi = np.linalg.norm(pattern, axis=1)
    close(res.phi, np.average(phi, weights=1 / phi), 0.03)
    close(
        res.col_scores,
        np.average(pattern / phi[:, None], axis=0, weights=1 / phi),
        0.015,
    )


def test_premarital_sex():
    res = oc.ProbabilityModel(load("premarital_sex"), constraints=POSITIVE).fit_eap(
        priors.Flat(), rng=1
    )
    found = res.estimate(oc.log_odds_ratios())
    close(
        found["estimate"],
        [0.277, 0.226, 0.128, 0.427, 0.477, 0.170, 0.164, 0.343, 0.390],
        0.015,
    )
    close(
        found["std_err"],
        [0.188, 0.164, 0.112, 0.234, 0.222, 0.136, 0.138, 0.187, 0.174],
        0.012,
    )
    assert res.ess.min() > 1000
    close(res.posterior_predictive("g2", rng=1).pvalue, 0.362, 0.03)
    close(res.posterior_predictive("deviance", rng=1).pvalue, 0.455, 0.03)

    def deviance(table, expected):
        return 2 * special.xlogy(table, table / expected).to_numpy().sum()

    checks = [res.posterior_predictive(s, 100, rng=2) for s in (deviance, "deviance")]
    close(checks[0].replicates, checks[1].replicates, 1e-7)
    assert res.to_arviz().posterior.sizes["chain"] == 16


def test_the_death_penalty_interaction():
    res = oc.LogitModel(
        load("death_penalty"), "C(defendant, Sum) * C(victim, Sum)"
    ).fit_eap(draws=1000, rng=1)
    close([res.params.iloc[3], res.bse.iloc[3]], [0.2486, 0.5806], 0.05)


def test_diagnostics_match_arviz():
    arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).normal(size=(4, 1000)).cumsum(axis=1) % 7
    rhat, bulk, _ = diagnose(draws[:, :, None])[0]
    close(rhat, arviz.rhat(draws), 1e-6)
    assert bulk == pytest.approx(float(arviz.ess(draws)), rel=0.03)


def test_poor_mixing_is_reported():
    with pytest.warns(ConvergenceWarning, match="not mixed"):
        assert (
            not oc.ProbabilityModel(SMALL)
            .fit_eap(draws=20, chains=2, method="metropolis", rng=1)
            .converged
        )


@pytest.mark.parametrize(
    "model", [oc.ProbabilityModel, oc.LogLinearModel, oc.LogitModel]
)
def test_an_improper_posterior_is_refused(model):
    with pytest.raises(InferenceError, match=r"improper.*row=0, col=1"):
        model([[5, 0], [3, 4]]).fit_eap(priors.Flat())


def test_the_mode_keeps_its_constraints_and_its_prior():
    table = SMALL[::-1] * [1, 1, 0] + [0, 0, 1]
    mode = oc.ProbabilityModel(table, constraints=POSITIVE).fit_map()
    padded = oc.ProbabilityModel(2 * table + 1, constraints=POSITIVE).fit()
    close(mode.params, padded.params, 1e-8)
    assert mode.bootstrap(100, rng=1).replicates.min().min() > 1e-3
    assert mode.lr_test(reps=50, rng=1).method == "bootstrap"


@pytest.mark.parametrize("kind", ["U", "R", "RC"])
def test_a_normal_prior_shrinks_phi(kind):
    model = oc.AssociationModel(load("mental_health"), kind=kind)
    free = model.fit()
    variance = free.bse["phi"] ** 2
    assert model.fit_map(priors.Normal(variance)).phi == pytest.approx(
        free.phi / 2, rel=0.05
    )


def test_priors_that_make_no_sense_are_refused():
    with pytest.raises(SpecificationError, match="CloggEliason"):
        oc.AssociationModel(SMALL).fit_map(priors.Jeffreys())
    with pytest.raises(SpecificationError, match="no mode"):
        oc.ProbabilityModel(SMALL).fit_map(priors.Dirichlet(0.5))
    with pytest.raises(InferenceError, match="improper"):
        oc.bayes_factor(oc.ProbabilityModel(SMALL, constraints=POSITIVE), priors.Flat())


def test_a_bayes_factor_against_the_beta_distribution():
    model = oc.ProbabilityModel([2, 20], constraints=oc.probabilities().increasing())
    found, against = oc.bayes_factor(model, rng=1), stats.beta.sf(0.5, 3, 21)
    close(float(found), 2 * (1 - against), 0.05)
    assert found.against_complement == pytest.approx(1 / against - 1, rel=0.2)


def test_a_tiny_prior_mass_is_still_accurate():
    model = oc.ProbabilityModel(np.full(14, 3), constraints=oc.logits("row") >= 0)
    with allowing():
        found = oc.bayes_factor(model, draws=3000, rng=1)
    assert found.prior_mass_se < 0.2 * found.prior_mass
    assert found.prior_mass == pytest.approx(1 / math.factorial(14), rel=0.5)
    close(float(found), 1, 4 * found.against_unconstrained_se)


def test_jeffreys_cannot_speak_for_a_pattern_without_cases():
    table = np.array([[[3, 1], [0, 0]], [[6, 5], [3, 2]]])
    with pytest.raises(InferenceError, match=r"improper.*row=0, col=1"):
        oc.LogitModel(table, "C(row) * C(col)").fit_eap()
    assert oc.LogitModel(table, "C(row) + C(col)").fit_eap(draws=100, rng=1).converged


def test_the_mode_of_separate_layers_is_that_of_each_alone():
    table = np.random.default_rng(0).poisson(30, (4, 4, 3))
    prior = oc.priors.Normal(0.5)
    both = oc.AssociationModel(table, layer_effect="separate", scaling="unit")
    alone = [oc.AssociationModel(t, scaling="unit") for t in table.transpose(2, 0, 1)]
    close(both.fit_map(prior).phi, [each.fit_map(prior).phi for each in alone], 1e-6)


@pytest.mark.parametrize("keep_margins", [True, False])
def test_imaginary_cases_follow_the_margins_or_lie_evenly(keep_margins):
    table = np.array([[9, 4, 0], [3, 8, 6]])
    added = np.outer(table.sum(1), table.sum(0)) / 30**2 if keep_margins else 1 / 6
    prior = oc.priors.MarginPreserving(3, keep_margins)
    res = oc.ProbabilityModel(table).fit_map(prior)
    close(res.params, (table + 3 * added).ravel() / 33, 1e-9)

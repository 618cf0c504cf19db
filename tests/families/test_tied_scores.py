"""Scores under a prior's density, or under constraints that tie the vectors."""

import numpy as np
import pytest
from scipy import special

import ordcat as oc
from ordcat.families.cells.family import CellFamily
from ordcat.likelihood.specification import Fitting
from ordcat.models.specified import family_of
from tests import peers
from tests.helpers import RISING, allowing, close

GLOBAL = oc.log_odds_ratios(kind="global") >= 0


def global_excess(cells):
    """P(both above) less what independence gives, at each pair of cuts."""
    above = (cells / cells.sum())[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)
    return (above - np.outer(above[:, -1], above[-1]))[:-1, :-1].ravel()


def rc_cells(x, shape):
    a, b, u, v = np.split(x, np.cumsum([*shape, shape[0]]))
    return special.softmax(a[:, None] + b + np.outer(u, v))


@pytest.mark.parametrize("formula", [None, "row + col + rc(row, col)"])
def test_a_free_maximum_that_meets_the_constraints_is_kept(formula):
    counts = np.array(
        [[2, 0, 0, 0, 0], [1, 0, 0, 5, 3], [4, 0, 0, 1, 0], [0, 0, 0, 2, 11],
         [1, 1, 0, 1, 2]]
    )[:, [0, 1, 3, 4]]  # fmt: skip
    with allowing():
        free = oc.AssociationModel(counts).fit()
        if formula:
            res = oc.LogLinearModel(counts, formula, constraints=GLOBAL).fit()
        else:
            res = oc.AssociationModel(counts, constraints=GLOBAL).fit()
    assert res.converged and global_excess(np.array(free.fittedvalues)).min() > 0
    close(res.llf, free.llf, 1e-4)


@pytest.mark.slow
def test_a_constrained_maximum_at_infinity_is_reached():
    counts = np.array(
        [[6, 2, 2, 3, 3], [0, 1, 1, 0, 0], [2, 0, 2, 5, 2], [6, 0, 0, 0, 2]]
    )
    with allowing():
        res = oc.AssociationModel(counts, constraints=GLOBAL).fit()
    fitted = np.array(res.fittedvalues)
    peer = peers.slsqp(
        lambda x: special.xlogy(counts, rc_cells(x, counts.shape)).sum(),
        np.random.default_rng(0).normal(size=(4, 18)),
        lambda x: global_excess(rc_cells(x, counts.shape)),
    )
    assert res.converged and res.kkt_residual < 1e-5
    assert global_excess(fitted).min() > -1e-6
    assert -96 < peer < res.llf + 1e-3 and res.llf > -93.92


@pytest.mark.parametrize("seed", range(3))
def test_the_general_solver_reaches_the_limit_that_the_engine_does(seed):
    """There a tie that is missed by 1e-7 would raise the likelihood above it."""
    counts = np.random.default_rng(seed).poisson(2, (4, 4)) + 1
    counts[0, 2:] = counts[1, 3] = 0
    family = family_of(oc.AssociationModel(counts, constraints=RISING))
    engine = family.maximise(family.data.counts, Fitting())
    general = CellFamily.maximise(family, family.data.counts, Fitting(n_starts=4))
    assert engine.log_prob.min() < -20
    close(general.llf, engine.llf, 1e-3)


def test_shared_scores_converge_at_infinity():
    counts = np.array(
        [[[8, 7, 5], [0, 0, 0], [0, 0, 0]], [[3, 4, 5], [0, 2, 0], [0, 0, 0]],
         [[0, 0, 1], [1, 3, 5], [2, 1, 3]], [[0, 0, 0], [1, 1, 0], [3, 5, 3]]]
    )  # fmt: skip
    first, second = (oc.scores("row", term=f"rc(row, {v})") for v in ("col", "layer"))
    terms = "row + col + layer + rc(row, col) + rc(row, layer)"
    with allowing():
        res = oc.LogLinearModel(counts, terms, constraints=first == second).fit()
        apart = oc.LogLinearModel(counts, terms).fit()
    assert res.converged and -179.4453 < res.llf < apart.llf


def test_positive_odds_ratios_in_separate_layers_are_ordered_scores():
    counts = np.random.default_rng(3).poisson(40, (5, 4, 3)) * 3
    positive = oc.log_odds_ratios("row", "col", given="layer") >= 0
    with allowing(oc.exceptions.IdentificationWarning):
        ratios, scores = (
            oc.AssociationModel(counts, layer_effect="separate", constraints=each).fit()
            for each in (positive, RISING)
        )
    close(ratios.llf, scores.llf, 1e-5)


TWO_MAXIMA = np.array(
    [[17, 38, 16, 179], [38, 58, 35, 97], [55, 86, 40, 316], [66, 80, 35, 158],
     [133, 185, 90, 288], [88, 41, 103, 158]]
)  # fmt: skip
LAYERED = np.array(
    [[[25, 2, 7], [53, 118, 119], [60, 279, 324], [53, 1293, 1359]],
     [[24, 5, 8], [34, 57, 37], [25, 66, 40], [25, 77, 99]],
     [[64, 54, 60], [59, 62, 55], [32, 30, 30], [24, 12, 14]],
     [[131, 227, 279], [140, 133, 112], [96, 53, 56], [40, 15, 11]],
     [[55, 226, 226], [58, 36, 25], [32, 2, 9], [14, 3, 1]],
     [[33, 16, 14], [45, 59, 53], [35, 53, 62], [25, 68, 72]]]
)  # fmt: skip


@pytest.mark.parametrize(
    ("counts", "effect"), [(TWO_MAXIMA, "constant"), (LAYERED, "separate")]
)
def test_an_ordered_mode_is_as_high_as_the_posterior_at_the_ml_fit(counts, effect):
    model = oc.AssociationModel(counts, constraints=RISING, layer_effect=effect)
    with allowing(oc.exceptions.IdentificationWarning):
        fits = model.fit_map(oc.priors.Normal(0.05)), model.fit()
    mode, at_ml = (res.llf - np.sum(res.phi**2) / (2 * 0.05) for res in fits)
    assert mode > at_ml - 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_row_effects_with_least_gaps_converge_against_the_data(seed):
    rng, spaced = np.random.default_rng(seed), np.arange(4.0)
    counts = rng.poisson(20 * np.exp(-0.05 * np.outer(spaced - 1.5, spaced - 1.5)))
    apart = oc.scores("row").diff() >= 0.2
    with allowing():
        model = oc.AssociationModel(counts, kind="R", scaling="unit", constraints=apart)
        res = model.fit()

    def llf(x):
        cells = rc_cells(np.append(x[:12], x[12] * spaced), counts.shape)
        return (counts * np.log(cells)).sum()

    peer = peers.slsqp(
        llf,
        rng.normal(size=(8, 13)),
        lambda x: np.append(np.diff(x[8:12]) - 0.2, x[12]),
        lambda x: np.array([x[8:12].sum(), x[8:12] @ x[8:12] - 1]),
    )
    assert res.converged and res.kkt_residual < 1e-8
    close(res.llf, peer, 1e-6)

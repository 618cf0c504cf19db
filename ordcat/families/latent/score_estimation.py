"""Fits under ``association``: by Newton's method, from free fits put in that form."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array
from ordcat.families.latent import labelling
from ordcat.families.latent.estimation import Search, random_starts
from ordcat.families.latent.score_step import ScoreStep
from ordcat.families.latent.scores import ItemScores
from ordcat.families.parameterization import SAME_MAXIMUM, keep_best
from ordcat.families.specification import Fitting
from ordcat.solvers.mixture.em import EM
from ordcat.solvers.mixture.expectation import Expectation
from ordcat.solvers.mixture.likelihood import Mixture, Patterns
from ordcat.solvers.problem import Estimates, Solution, best_of_starts

if TYPE_CHECKING:
    from ordcat.families.latent.family import LatentFamily

_STARTS = 6
_STEPS, _CYCLES = 80, 150  # by Newton's method, and then by EM
_ARRIVED = 1e-5  # the log-likelihood that a last cycle of EM may gain


def maximise_scores(
    family: LatentFamily, patterns: Patterns, counts: Array, fitting: Fitting
) -> Estimates:
    parameterization = family.parameterization.on(patterns)
    assert isinstance(parameterization, ItemScores)
    density = fitting.penalty.log_density
    free, rng = family.without_form.for_solving.on(patterns), fitting.rng
    search = Search(free, counts, 0.5, fitting, rough=True)
    count = fitting.n_starts or _STARTS
    runs = search.explore(
        np.arange(len(counts)), random_starts(free, 3 * count, rng), rng
    )
    mixtures, starts = search.free.mixture(runs.state), []
    # A free fit may spend a class on what the form cannot follow; a plain scale cannot.
    steps = (
        np.linspace(-1, 1, free.classes)[:, None]
        * free.items.codes
        / np.sqrt(free.items.sizes[free.items.item_of])
    )
    scales = Mixture(
        free.items.log_shares(free.items.shares * np.exp(np.array([steps, -steps]))),
        0 * mixtures.gamma[[0, 0]],
    )
    for k, row in enumerate(counts):
        near = parameterization.starts_near(mixtures.take(runs.source == k), row, count)
        if count > 1:
            near[-1] = parameterization.starts_near(scales, row, 1)[0]
        starts.append(near)
    settings = replace(
        fitting,
        maxiter=fitting.maxiter
        or (_STEPS if ScoreStep(parameterization).applies and not density else 300),
        tol=fitting.tolerance(1e-8),
    )
    found = parameterization.solve(counts, np.array(starts), settings, barrier=1e-5)
    if not (found.converged.all() or density or fitting.maxiter):
        _towards_infinity(parameterization, counts, fitting.penalty.counts, found)
    best, n_best = keep_best(found, count)
    mixture = parameterization.mixture(best.x)
    ranked = labelling.by_mean_response(parameterization, mixture)
    moved = (ranked.log_theta != mixture.log_theta).any(axis=(1, 2)) & (not density)
    estimates = family.evaluated(
        np.where(moved[:, None], parameterization.x_of(ranked), best.x),
        patterns,
        counts,
    ).certified_by(best)
    estimates.n_starts[:], estimates.n_best = count, n_best
    return estimates


def _towards_infinity(
    parameterization: ItemScores, counts: Array, pseudo: Array, found: Solution
) -> None:
    """Finish by EM, in place, the best starts that have not converged."""
    step, values = ScoreStep(parameterization), found.value.reshape(len(counts), -1)
    cases = counts.sum(axis=1)
    best = best_of_starts(
        values,
        found.converged.reshape(values.shape),
        np.full(len(values), SAME_MAXIMUM),
    )[0]
    leading = best + values.shape[1] * np.arange(len(values))
    left = leading[~found.converged[leading]]
    if not (step.applies and len(left)):
        return
    source = left // values.shape[1]
    state = step.state(parameterization.mixture(found.x[left]))
    expectation = Expectation(parameterization.patterns, counts)
    em = EM(
        expectation,
        step,
        cases,
        source,
        *parameterization.pseudo_counts(pseudo),
    )
    tol = _ARRIVED / cases.max()
    reached, gain = em.accelerate(state, _CYCLES, tol)
    found.x[left] = parameterization.x_of(step.mixture(state))
    found.value[left] = -reached
    found.converged[left] = gain < tol
    found.residual[left] = gain

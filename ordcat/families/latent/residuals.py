"""Bivariate residuals: the dependence of two items that the classes leave over."""

from __future__ import annotations

import itertools

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, TRACE_SHARE
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.likelihood.fit import Fit
from ordcat.tables.survey.sampling import SurveySampling


def bivariate_residuals(fit: Fit, parameterization: LatentParameterization) -> Array:
    """X² / df of the two-way table of each pair of items, (items, items).

    A missing answer is shared out by its chances given the case's other answers, so
    the residuals have mean 0 if answers are missing at random. Under a survey design X²
    is divided by the mean design effect of the residuals (Rao and Scott 1984).
    """
    items = parameterization.items
    patterns = parameterization.patterns
    counts = fit.data.counts[0]
    mixture = parameterization.mixture(fit.estimates.x)
    prior = np.exp(patterns.log_sizes(mixture.gamma)[0])[:, patterns.groups]
    posterior = patterns.posterior(mixture)[0][0]  # (classes, patterns)
    answered = patterns.levels >= 0
    scores = fit.covariances.whitened_scores() if fit.table.survey else None

    def chances(item: int) -> tuple[Array, Array]:
        """Of its levels by class: in the model, and given each pattern's own answer."""
        places = np.flatnonzero(items.item_of == item)
        own = patterns.levels[:, item, None] == places
        model = patterns.item_chances(mixture, item, places)
        return model, np.where(answered[:, item, None], own, model)

    found = np.zeros((len(items.names),) * 2)
    for a, b in itertools.combinations(range(len(found)), 2):
        model_a, given_a = chances(a)
        model_b, given_b = chances(b)
        # Each pattern's share in the cells of the two items: (patterns, cells).
        completed = np.einsum("cp,cpi,cpj->pij", posterior, given_a, given_b)
        expected = np.einsum("cp,cpi,cpj->pij", prior, model_a, model_b)
        completed, expected = (
            t.reshape(len(counts), -1) for t in (completed, expected)
        )
        both = counts * answered[:, a] * answered[:, b]
        # Only cases with both answers can depart from the model, and so give variance.
        seen = (both @ completed + both.sum() / counts.sum()) / (counts @ completed + 1)
        deviations = (completed - expected) / np.sqrt(
            np.maximum(counts @ expected * seen, TRACE_SHARE)
        )
        statistic = ((counts @ deviations) ** 2).sum()
        if scores is not None and isinstance(fit.family.sampling, SurveySampling):
            statistic /= _design_effect(deviations, scores, counts, fit.family.sampling)
        df = (items.sizes[a] - 1) * (items.sizes[b] - 1)
        found[a, b] = found[b, a] = statistic / max(df, 1)
    return found


def _design_effect(
    deviations: Array, scores: Array, counts: Array, sampling: SurveySampling
) -> float:
    """Of the part of the deviations that the model's parameters do not take up."""
    root = np.sqrt(counts)[:, None]
    taken_up = np.linalg.lstsq(scores * root, deviations * root, rcond=NEGLIGIBLE)[0]
    left = deviations - scores @ taken_up
    left -= np.average(left, axis=0, weights=counts)
    independent = ((left * root) ** 2).sum()
    by_design = np.trace(sampling.total_covariance(left))
    return (
        float(by_design / independent)
        if min(by_design, independent) > TRACE_SHARE
        else 1.0
    )

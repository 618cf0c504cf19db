"""The design effects of the directions that a test is about."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ordcat._common import Array, Limit
from ordcat._tolerances import NEGLIGIBLE, SAME_FIT, SOLVER_ERROR
from ordcat.inference.hypotheses import Pair
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import at_estimates
from ordcat.normal.distance import DesignScale, effective_count, shrunk_effects
from ordcat.tables.sampling import SandwichSampling
from ordcat.tables.table import distinct_rows, locate

_MOST_PATTERNS = Limit(3000)


def _residual_scores(null: Fit, known: Array) -> Array:
    """The contrasts of all cells that are left to a test of fit, where cases are."""
    table = null.table
    _MOST_PATTERNS.check(
        len(known),
        "Patterns for a design-based test of fit",
        "Test against a larger model.",
    )
    empty, their_scores = null.information.scores_of_empty_cells()
    their_scores = their_scores @ null.covariances.given_active.inverse_root
    codes = np.vstack([table.codes, empty])
    # Each pattern has its own chance, given its fixed margin and its gaps.
    keys = np.hstack([codes[:, [table.axis(v) for v in null.data.fixed]], codes < 0])
    strata = distinct_rows(keys.T)[0]
    indicators = strata[:, None] == np.arange(strata.max() + 1)
    known = np.hstack([np.vstack([known, their_scores]), indicators])
    weights = np.sqrt(table.counts)[:, None]
    contrasts = linalg.null_space(known.T, rcond=SOLVER_ERROR)[: len(weights)]
    if not contrasts.size:
        return contrasts
    scores = linalg.orth(contrasts / weights) / weights
    return scores - np.average(scores, axis=0, weights=table.counts)


def tested_scores(pair: Pair) -> Array:
    """The alternative's scores that the null, with its active set, does not explain."""
    null = pair.null
    table = pair.null.table
    weights = np.sqrt(table.counts)[:, None]
    known = null.covariances.whitened_scores(given_active=True)
    if pair.alternative is None:
        return _residual_scores(null, known)
    point = null.estimates if pair.is_equality else pair.point
    released = pair.is_release and not pair.ordered_alternative
    larger = null if released else pair.alternative
    at_null = larger if point is None else at_estimates(larger, point)
    scores = at_null.covariances.whitened_scores()
    if larger.table.variables != table.variables:
        axes = list(map(table.axis, larger.table.variables))
        scores = scores[locate(table.codes[:, axes], larger.table.codes)]
    directions = np.linalg.lstsq(scores * weights, known * weights, rcond=NEGLIGIBLE)[0]
    return (
        scores @ linalg.null_space(directions.T, SAME_FIT)
        if directions.size
        else scores
    )


def design_scale(pair: Pair) -> DesignScale:
    """Brings a bootstrap's statistics to the design's size, and to its uncertainty."""
    sampling = pair.null.family.sampling
    if not isinstance(sampling, SandwichSampling):
        return DesignScale()
    scores = np.zeros((len(pair.null.table.codes), 0))
    if pair.alternative is not None and not pair.singularity:
        scores = tested_scores(pair)
    if not scores.size:  # all that the larger model can do stands in
        larger = pair.alternative or pair.null
        same_table = larger.table.variables == pair.null.table.variables
        scores = (larger if same_table else pair.null).covariances.whitened_scores()
    effects = np.linalg.eigvalsh(sampling.total_covariance(scores))
    if not effects.sum() > NEGLIGIBLE:
        return DesignScale(1.0, sampling.df)
    ratio = effects.sum() / np.trace(sampling.drawn_covariance(scores))
    df = sampling.df_along(scores)
    return DesignScale(ratio, df * effective_count(shrunk_effects(effects, df)))

"""The reference distributions of tests under a survey design.

In large samples G² is a sum of chi-squares, weighted by the design effects of the
directions that are tested (Rao and Scott 1984).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ordcat._common import Array, entropy_of, listing
from ordcat.exceptions import InferenceError
from ordcat.inference.design_effects import (
    DesignScale,
    effective_count,
    shrunk_effects,
    tested_scores,
)
from ordcat.inference.hypotheses import Pair, equality_variant
from ordcat.inference.reference import Reference, from_draws
from ordcat.inference.references import (
    METHODS,
    chi2_is_valid,
    ordered_side,
    refuse_if_singular,
)
from ordcat.inference.replicates import Run
from ordcat.likelihood.refitting import at_estimates
from ordcat.normal.chibar import ChiBarSquare
from ordcat.solvers.matrices import dense, unit_rows
from ordcat.solvers.projection import projected_squares
from ordcat.tables.survey.sampling import SurveySampling


def _design_effects(pair: Pair, sampling: SurveySampling) -> Array:
    return np.linalg.eigvalsh(sampling.total_covariance(tested_scores(pair)))


def _second_order(
    pair: Pair, effects: Array, design_df: float, statistic: float
) -> Reference:
    """F = statistic / sum(d), on sum(d)² / sum(d²) df and ``design_df`` times those."""
    if statistic <= pair.tolerance or not effects.sum() > 1e-9:
        return Reference(1.0, 0.0, ChiBarSquare([1.0]))
    df, value = effective_count(effects), statistic / effects.sum()
    pvalue = float(special.fdtrc(df, df * design_df, value))
    return Reference(
        pvalue, 0.0, scale=effects.sum(), f_test=(value, df, df * design_df)
    )


def _rao_scott(pair: Pair, run: Run, sampling: SurveySampling) -> Reference:
    refuse_if_singular(pair, "rao-scott")
    if not chi2_is_valid(pair):
        raise InferenceError(
            "method='rao-scott' is for equalities. Under inequalities, leave method "
            "out."
        )
    if pair.too_sparse:
        raise InferenceError(
            "With under two cases for each cell there is no design-based test of fit. "
            "Test against a larger model."
        )
    # For a test of fit X² is nearer its limit, and is what survey programs use.
    statistic = pair.statistic if pair.alternative else pair.null.table_fit.pearson
    return _second_order(pair, _design_effects(pair, sampling), sampling.df, statistic)


def _conditional(pair: Pair, run: Run, sampling: SurveySampling) -> Reference:
    ordered_side(pair, "conditional")
    if pair.ordered_alternative:
        raise InferenceError("For a trend under a survey design, use method='chibar'.")
    effects = shrunk_effects(_design_effects(pair, sampling), sampling.df)
    return _second_order(pair, effects, sampling.df, pair.statistic)


def _chibar(pair: Pair, run: Run, sampling: SurveySampling) -> Reference:
    """The design's normal limit, projected as the weighted likelihood projects it."""
    fit, extra_df = ordered_side(pair, "chibar")
    if extra_df:
        raise InferenceError(
            "Under a survey design, method='chibar' takes only the order against "
            "'equality' or 'unconstrained'. Use method='conditional' or 'bootstrap'."
        )
    corner = at_estimates(fit, equality_variant(fit).estimates)
    normals = dense(unit_rows(corner.covariances.whitened_normals()))
    left, sizes, basis = np.linalg.svd(normals, False)
    kept = sizes > 1e-6
    scores = corner.covariances.whitened_scores() @ basis[kept].T
    values, vectors = np.linalg.eigh(sampling.total_covariance(scores))
    values = shrunk_effects(values.clip(1e-300), sampling.df)
    rng = np.random.default_rng(entropy_of(0 if run.rng is None else run.rng))
    reps = max(run.reps, int(np.clip(1e6 / len(left) ** 2, 400, 10_000)))
    points = rng.standard_normal((reps, len(values)))
    points = points @ (vectors * np.sqrt(values)).T
    draws = projected_squares(left[:, kept] * sizes[kept], points)
    if not pair.ordered_alternative:
        draws = (points**2).sum(axis=1) - draws
    scale = DesignScale(1.0, sampling.df * effective_count(values / values.max()))
    return from_draws(pair.statistic - pair.tolerance, scale.applied(draws, rng))


_METHODS = {"rao-scott": _rao_scott, "conditional": _conditional, "chibar": _chibar}


def chosen_method(pair: Pair, method: str | None) -> str:
    if method is not None:
        return "rao-scott" if method == "chi2" else method
    both = pair.null.n_inequalities and pair.ordered_alternative
    if pair.singularity or pair.null.has_prior or pair.null.searches_peak or both:
        return "bootstrap"
    if pair.ordered_alternative:
        return "chibar" if pair.is_equality else "bootstrap"
    return "conditional" if pair.null.n_inequalities else "rao-scott"


def reference(pair: Pair, method: str, run: Run, sampling: SurveySampling) -> Reference:
    if "bootstrap" in method and method in METHODS:
        return METHODS[method](pair, run)
    if method not in _METHODS:
        raise InferenceError(
            f"method={method!r} takes the cases as independent, which those of a "
            f"survey are not. Leave method out, or use {listing(map(repr, _METHODS))} "
            "or 'bootstrap'."
        )
    return _METHODS[method](pair, run, sampling)

"""The reference distributions of tests under a survey design, or over imputations.

In large samples G² is a sum of chi-squares, weighted by the design effects of the
directions that are tested (Rao and Scott 1984).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from ordcat._common import Array, entropy_of, listing
from ordcat._tolerances import NEGLIGIBLE, SLIGHT
from ordcat.exceptions import InferenceError
from ordcat.inference.design_effects import tested_scores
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
from ordcat.normal.distance import (
    distance_draws,
    shrunk_effects,
    weighted_chi_square,
)
from ordcat.solvers.matrices import dense, unit_rows
from ordcat.tables.sampling import SandwichSampling


def _design_effects(pair: Pair, sampling: SandwichSampling) -> tuple[Array, float]:
    """Of the directions that are tested, and their df."""
    scores = tested_scores(pair)
    effects = np.linalg.eigvalsh(sampling.total_covariance(scores))
    return effects, sampling.df_along(scores)


def _second_order(
    pair: Pair, effects: Array, design_df: float, statistic: float
) -> Reference:
    if statistic <= pair.tolerance or not effects.sum() > NEGLIGIBLE:
        return Reference(1.0, 0.0, ChiBarSquare([1.0]))
    f_test = weighted_chi_square(effects, design_df, statistic)
    pvalue = float(special.fdtrc(*f_test[1:], f_test[0]))
    return Reference(pvalue, 0.0, scale=effects.sum(), f_test=f_test)


def _rao_scott(pair: Pair, run: Run, sampling: SandwichSampling) -> Reference:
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
    return _second_order(pair, *_design_effects(pair, sampling), statistic)


def _conditional(pair: Pair, run: Run, sampling: SandwichSampling) -> Reference:
    ordered_side(pair, "conditional")
    if pair.ordered_alternative:
        raise InferenceError("For a trend under a survey design, use method='chibar'.")
    effects, df = _design_effects(pair, sampling)
    return _second_order(pair, shrunk_effects(effects, df), df, pair.statistic)


def _chibar(pair: Pair, run: Run, sampling: SandwichSampling) -> Reference:
    """The design's normal limit, projected as the weighted likelihood projects it."""
    fit, extra_df = ordered_side(pair, "chibar")
    if extra_df:
        raise InferenceError(
            "Under a survey design, method='chibar' takes only the order against "
            "'equality' or 'unconstrained'. Use method='conditional' or 'bootstrap'."
        )
    corner = at_estimates(fit, equality_variant(fit).estimates)
    normals = dense(unit_rows(corner.covariances.whitened_normals()))
    scores = corner.covariances.whitened_scores()
    draws = distance_draws(
        normals,
        lambda directions: sampling.total_covariance(scores @ directions),
        sampling.df_along(scores @ linalg.orth(normals.T, SLIGHT)),
        pair.ordered_alternative,
        run.n_replicates,
        np.random.default_rng(entropy_of(0 if run.rng is None else run.rng)),
    )
    return from_draws(pair.statistic - pair.tolerance, draws)


_METHODS = {"rao-scott": _rao_scott, "conditional": _conditional, "chibar": _chibar}


def default_method(pair: Pair) -> str:
    both = pair.null.n_inequalities and pair.ordered_alternative
    if pair.singularity or pair.null.has_prior or pair.null.searches_peak or both:
        return "bootstrap"
    if pair.ordered_alternative:
        return "chibar" if pair.is_equality else "bootstrap"
    return "conditional" if pair.null.n_inequalities else "rao-scott"


def reference(
    pair: Pair, method: str, run: Run, sampling: SandwichSampling
) -> Reference:
    if "bootstrap" in method and method in METHODS:
        return METHODS[method](pair, run)
    if method not in _METHODS:
        raise InferenceError(
            f"method={method!r} takes the likelihood at its word, which neither a "
            "survey nor imputations allow. Leave method out, or use "
            f"{listing(map(repr, _METHODS))} or 'bootstrap'."
        )
    return _METHODS[method](pair, run, sampling)

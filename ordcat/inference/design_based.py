"""The reference distributions of tests under a survey design.

In large samples G² is a sum of chi-squares, weighted by the design effects of the
directions that are tested (Rao and Scott 1984).
"""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np
from scipy import linalg, special

from ordcat._common import Array, Limit, listing
from ordcat.exceptions import InferenceError
from ordcat.inference.chibar import ChiBarSquare
from ordcat.inference.hypotheses import Pair, equality_variant
from ordcat.inference.protocols import Nested, Whitened
from ordcat.inference.reference import Reference, from_draws
from ordcat.inference.references import (
    METHODS,
    chi2_is_valid,
    ordered_side,
    refuse_if_singular,
)
from ordcat.inference.replicates import Run, entropy_of
from ordcat.solvers.matrices import dense, unit_rows
from ordcat.solvers.projection import projected_squares
from ordcat.tables.survey.sampling import SurveySampling
from ordcat.tables.table import distinct_rows, locate

_MOST_PATTERNS = Limit(3000)


@runtime_checkable
class Linearised(Protocol):
    """For design effects: a fit's scores at each pattern of the table."""

    @property
    def pearson(self) -> float: ...
    @property
    def precision(self) -> Whitened: ...
    def scores_of_empty_cells(self) -> tuple[Array, Array]: ...


def _linearised(fit: Nested) -> Linearised:
    assert isinstance(fit, Linearised)
    return fit


def _residual_scores(null: Nested, known: Array) -> Array:
    """The contrasts of all cells that are left to a test of fit, where cases are."""
    table = null.table
    _MOST_PATTERNS.check(
        len(known),
        "Patterns for a design-based test of fit",
        "Test against a larger model.",
    )
    empty, their_scores = _linearised(null).scores_of_empty_cells()
    codes = np.vstack([table.codes, empty])
    # Each pattern has its own chance, given its fixed margin and its gaps.
    keys = np.hstack([codes[:, [table.axis(v) for v in null.fixed]], codes < 0])
    strata = distinct_rows(keys.T)[0]
    indicators = strata[:, None] == np.arange(strata.max() + 1)
    known = np.hstack([np.vstack([known, their_scores]), indicators])
    weights = np.sqrt(table.counts)[:, None]
    contrasts = linalg.null_space(known.T, rcond=1e-7)[: len(weights)]
    if not contrasts.size:
        return contrasts
    scores = linalg.orth(contrasts / weights) / weights
    return scores - np.average(scores, axis=0, weights=table.counts)


def _tested_scores(pair: Pair) -> Array:
    """The alternative's scores that the null, with its active set, does not explain."""
    null, table = pair.null, pair.null.table
    weights = np.sqrt(table.counts)[:, None]
    known = _linearised(null).precision.whitened_scores(given_active=True)
    if pair.alternative is None:
        return _residual_scores(null, known)
    point = null.estimates if pair.is_equality else pair.point
    released = pair.is_release and not pair.ordered_alternative
    larger = null if released else pair.alternative
    at_null = larger if point is None else larger.at_estimates(point)
    scores = _linearised(at_null).precision.whitened_scores()
    if larger.table.variables != table.variables:
        axes = list(map(table.axis, larger.table.variables))
        scores = scores[locate(table.codes[:, axes], larger.table.codes)]
    directions = np.linalg.lstsq(scores * weights, known * weights, rcond=1e-9)[0]
    return scores @ linalg.null_space(directions.T, 1e-5) if directions.size else scores


def _second_order(pair: Pair, sampling: SurveySampling, statistic: float) -> Reference:
    """F = statistic / sum(d), on sum(d)² / sum(d²) df and ``df_design`` times those."""
    effects = np.linalg.eigvalsh(sampling.total_covariance(_tested_scores(pair)))
    if statistic <= pair.tolerance or not effects.sum() > 1e-9:
        return Reference(1.0, 0.0, ChiBarSquare([1.0]))
    df, value = effects.sum() ** 2 / (effects**2).sum(), statistic / effects.sum()
    pvalue = float(special.fdtrc(df, df * sampling.df, value))
    f_test = value, df, df * sampling.df
    return Reference(pvalue, 0.0, scale=effects.sum(), f_test=f_test)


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
    statistic = pair.statistic if pair.alternative else _linearised(pair.null).pearson
    return _second_order(pair, sampling, statistic)


def _conditional(pair: Pair, run: Run, sampling: SurveySampling) -> Reference:
    ordered_side(pair, "conditional")
    if pair.ordered_alternative:
        raise InferenceError("For a trend under a survey design, use method='chibar'.")
    return _second_order(pair, sampling, pair.statistic)


def _chibar(pair: Pair, run: Run, sampling: SurveySampling) -> Reference:
    """The design's normal limit, projected as the weighted likelihood projects it."""
    fit, extra_df = ordered_side(pair, "chibar")
    if extra_df:
        raise InferenceError(
            "Under a survey design, method='chibar' takes only the order against "
            "'equality' or 'unconstrained'. Use method='conditional' or 'bootstrap'."
        )
    corner = _linearised(fit.at_estimates(equality_variant(fit).estimates))
    normals = dense(unit_rows(corner.precision.whitened_normals()))
    left, sizes, basis = np.linalg.svd(normals, False)
    kept = sizes > 1e-6
    scores = corner.precision.whitened_scores() @ basis[kept].T
    values, vectors = np.linalg.eigh(sampling.total_covariance(scores))
    rng = np.random.default_rng(entropy_of(0 if run.rng is None else run.rng))
    reps = max(run.reps, int(np.clip(1e6 / len(left) ** 2, 400, 10_000)))
    points = rng.standard_normal((reps, len(values)))
    points = points @ (vectors * np.sqrt(values.clip(0))).T
    draws = projected_squares(left[:, kept] * sizes[kept], points)
    if not pair.ordered_alternative:
        draws = (points**2).sum(axis=1) - draws
    return from_draws(pair.statistic - pair.tolerance, sampling.studentized(draws, rng))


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
    if method in ("bootstrap", "double-bootstrap"):
        return METHODS[method](pair, run)
    if method not in _METHODS:
        raise InferenceError(
            f"method={method!r} takes the cases as independent, which those of a "
            f"survey are not. Leave method out, or use {listing(map(repr, _METHODS))} "
            "or 'bootstrap'."
        )
    return _METHODS[method](pair, run, sampling)

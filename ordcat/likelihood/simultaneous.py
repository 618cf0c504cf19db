"""Intervals that hold together, and the p values that go with them."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, SOLVER_ERROR
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.intervals import Estimand, released
from ordcat.likelihood.ranges import chains
from ordcat.normal.max_t import MaxT
from ordcat.normal.tables import scaled_offsets
from ordcat.solvers.matrices import selection


def _on_edge(estimand: Estimand) -> Array:
    values, (low, high) = estimand.values, estimand.limits
    with np.errstate(invalid="ignore"):
        return np.isinf(values) | (
            np.minimum(values - low, high - values) < SOLVER_ERROR
        )


def _away_from_edges(fit: Fit, estimand: Estimand) -> tuple[Fit, Estimand]:
    """An estimate on an edge has no variance, so half a case is added to each cell."""
    if (
        _on_edge(estimand).any()
        and not fit.has_prior
        and fit.limits.vanishing_at(fit.estimates.x)[1].any()
    ):
        fit = fit.smoothed
        return fit, estimand._replace(values=estimand.function(fit.estimates.x)[0])
    return fit, estimand


def joint_law(fit: Fit, estimand: Estimand) -> MaxT | None:
    """Of the elements that vary; None if under two do."""
    fit, estimand = _away_from_edges(fit, estimand)
    centre = released(fit, estimand.function, estimand.given)
    varies = (
        centre.std_err > NEGLIGIBLE * np.linalg.norm(centre.root, axis=1).max()
    ) & ~np.isnan(estimand.values)
    if varies.sum() < 2:
        return None
    root = centre.root[varies]
    # One that the data leave open is as good as independent of the rest.
    loose = centre.undetermined[varies]
    root = (
        np.hstack(
            [
                root * ~loose[:, None],
                selection(np.flatnonzero(loose), len(loose)).T @ np.eye(loose.sum()),
            ]
        )
        if loose.any()
        else root
    )
    return MaxT(root, float(np.max(centre.calibration().df)))


def _signed_pvalues(fit: Fit, estimand: Estimand, null: Array) -> tuple[Array, Array]:
    """The level at which each default interval reaches the null, and on which side."""
    function, values, limits, extra_variance, _, given = estimand
    centre = released(fit, function, given)
    shift = np.nan_to_num(centre.values - fit.solved.point.value(function)[0])
    offsets = scaled_offsets(values, null, limits)
    side = np.sign(offsets)
    errors = np.sqrt(
        fit.quantities.widened(centre.std_err, function) ** 2 + extra_variance
    )
    with np.errstate(all="ignore"):
        squares = (
            np.maximum(side * (offsets - shift), 0) ** 2
            - np.minimum(side * shift, 0) ** 2
        )
        pvalues = centre.calibration().tail(np.sqrt(np.maximum(squares, 0)) / errors)
    return np.where(errors > 0, pvalues, np.nan), side


def null_pvalues(fit: Fit, estimand: Estimand, null: Array, together: bool) -> Array:
    """Two-sided. Under an order, what is shown for one holds for those beyond."""
    pvalues, side = _signed_pvalues(fit, estimand, null)
    nearby = _away_from_edges(fit, estimand)
    if nearby[0] is not fit:
        pvalues, side = np.where(
            _on_edge(estimand), _signed_pvalues(*nearby, null), (pvalues, side)
        )
    if not together or (law := joint_law(fit, estimand)) is None:
        return pvalues
    pvalues = law.adjusted(pvalues)
    for chain in (
        chains(fit, estimand.function, estimand.shape)
        if fit.n_inequalities and np.ptp(null) == 0
        else ()
    ):
        for run, sign in ((chain, -1), (chain[::-1], 1)):
            shown = np.fmin.accumulate(np.where(side[run] == sign, pvalues[run], 1))
            pvalues[run] = np.minimum(pvalues[run], shown)
    return pvalues


def tightened(fit: Fit, estimand: Estimand, ends: Array) -> Array:
    """If all intervals hold, a lower end bounds the higher elements too (Korn 1982)."""
    ends = ends.copy()
    for chain in (
        chains(fit, estimand.function, estimand.shape) if fit.n_inequalities else ()
    ):
        ends[0, chain] = np.fmax.accumulate(ends[0, chain])
        ends[1, chain[::-1]] = np.fmin.accumulate(ends[1, chain[::-1]])
    return np.array(
        [np.minimum(ends[0], estimand.values), np.maximum(ends[1], estimand.values)]
    )

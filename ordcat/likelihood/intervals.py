"""Intervals for any function of a fit, which keep their level near the boundary."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat._tolerances import (
    LEAST_POSITIVE,
    NEGLIGIBLE,
    SOLVER_ERROR,
    TINY,
)
from ordcat.constraints.bound import UNBOUNDED, BoundQuantity, Fraction
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.profile import profile_ends
from ordcat.likelihood.ranges import allowed_range, chains
from ordcat.normal.estimate import NormalEstimate
from ordcat.normal.ratios import ratio_ends
from ordcat.normal.tables import scaled_ends
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, unit_rows
from ordcat.solvers.projection import isotonic

METHODS = (None, "conditional", "profile")


class Estimand(NamedTuple):
    function: Function
    values: Array  # at the fit; ±inf where it diverges
    limits: tuple[Array | float, Array | float]
    extra_variance: Array | float
    shape: tuple[int, ...]
    given: frozenset[str] = frozenset()


def released(
    fit: Fit, function: Function, given: Collection[str] = ()
) -> NormalEstimate:
    """The centre of each interval, with the covariance without the inequalities.

    Where they push an element only one way, its estimate is biased at the boundary, so
    the centre goes back to the unconstrained estimate (one Newton step). Where they
    push both ways it stays. ``lean``, from 0 to 1, says how one-sided the push is.
    """
    covariances = fit.covariances
    if not fit.active_set.active.any():
        return covariances.estimate(function, given)
    free = covariances.estimate(function, given, covariances.without_order)
    slopes = fit.solved.jacobian(function) @ covariances.without_order.inverse_root
    normals = covariances.whitened_normals()
    with_rows = slopes @ normals.T  # (elements, inequalities)
    multipliers = fit.active_set.certificate[0][~fit.parameterization.rows.equality]
    push = with_rows @ (multipliers * fit.data.cases)
    pulls = with_rows / (np.linalg.norm(normals, axis=1) + TINY)
    lean = abs(pulls.sum(axis=1)) / (
        abs(pulls).sum(axis=1) + NEGLIGIBLE * free.std_err + TINY
    )
    if fit.searches_peak:
        lean[:] = 1
    return replace(free, values=free.values - lean * push)


def _wald(
    fit: Fit, estimand: Estimand, alpha: float, least: Array | float = 0
) -> Array:
    """(2, elements): the default interval of "Intervals" in the mathematics."""
    function, values, limits, extra_variance, _, given = estimand
    centre = released(fit, function, given)
    shift = np.nan_to_num(centre.values - fit.solved.point.value(function)[0])
    errors = np.maximum(fit.quantities.widened(centre.std_err, function), least)
    reach = centre.critical_value(alpha)
    reach = reach * np.sqrt(errors**2 + extra_variance)
    # On the estimate's side the reach grows, so that the interval always holds it.
    ends = [shift + s * np.hypot(reach, np.minimum(s * shift, 0)) for s in (-1, 1)]
    return scaled_ends(values, np.array(ends), limits)


def _near_edge(fit: Fit, estimand: Estimand, alpha: float) -> Array:
    """Wald's interval after half a case is added to each cell."""
    smoothed = fit.smoothed
    function = estimand.function
    nearby = estimand._replace(values=function(smoothed.estimates.x)[0])
    if (units := fit.table.survey) is None:
        return _wald(smoothed, nearby, alpha)
    # An empty cell shows no variance under a design. As in Korn and Graubard (1998),
    # the cases then count as independent, each of its own weight.
    root = smoothed.covariances.without_order.inverse_root
    errors = np.linalg.norm(smoothed.solved.jacobian(function) @ root, axis=1)
    cases = np.maximum(units.cases, LEAST_POSITIVE)
    kish = cases.sum() * (units.weights**2 / cases).sum() / units.weights.sum() ** 2
    return _wald(smoothed, nearby, alpha, errors * np.sqrt(kish))


def _default(fit: Fit, estimand: Estimand, alpha: float) -> Array:
    function, values, limits = estimand[:3]
    with np.errstate(all="ignore"):
        ends = fit.covariances.skewed_ends(function, _wald(fit, estimand, alpha), alpha)
        margin = np.minimum(values - limits[0], limits[1] - values)
        stuck = np.isinf(values) | (np.nan_to_num(margin, nan=1) < SOLVER_ERROR)
        # The variance of zero of some empty cells may be all that there is.
        stuck |= ends[1] - ends[0] < 1e-4 / fit.data.cases**0.5
        stuck &= not fit.has_prior
        if stuck.any() and fit.limits.vanishing_at(fit.estimates.x)[1].any():
            low, high = _near_edge(fit, estimand, alpha)
            ends = np.where(stuck, [np.fmin(low, values), np.fmax(high, values)], ends)
    return ends


def _in_order(fit: Fit, estimand: Estimand, ends: Array) -> Array:
    """Bands that rise where the fit must: the isotonic regression of each end.

    An end is weighed by the precision of its interval. An upper limit can fall only to
    a mean of limits on elements that are at least as high, so it is still a limit.
    """
    for chain in chains(fit, estimand.function, estimand.shape):
        chain = chain[np.isfinite(ends[:, chain]).all(axis=0)]
        widths = ends[1, chain] - ends[0, chain]
        if len(chain) > 1 and widths.max() > 0:
            weights = 1 / np.maximum(widths / widths.max(), 1e-4) ** 2
            ends[:, chain] = isotonic(ends[:, chain].T, np.outer(weights, [1, 1])).T
    return ends


def _ends(fit: Fit, estimand: Estimand, alpha: float, method: str | None) -> Array:
    """(2, elements), by the default method or from the profile likelihood."""
    function, values, limits = estimand[:3]
    ends = _default(fit, estimand, alpha)
    if method == "profile":
        with _progress.showing("profiling"):
            ends = profile_ends(fit, function, values, ends, alpha)
    low, high = allowed_range(fit, function)
    low = np.fmax(low, limits[0])
    high = np.fmin(high, limits[1])
    ends = ends.clip(np.fmin(low, values), np.fmax(high, values))
    if method is None and fit.n_inequalities:
        low, high = _in_order(fit, estimand, ends)
        ends = np.array([np.fmin(low, values), np.fmax(high, values)])
    return np.where(np.isnan(values), np.nan, ends)


def unseen_variance(fit: Fit, bound: BoundQuantity) -> Array | float:
    """Of groups within one cluster that the quantity sets apart, not the model."""
    if bound.given <= set(fit.data.fixed) or not fit.table.survey:
        return 0.0
    within, counted = (
        fit.covariances.unseen_errors(bound.function, g) for g in (bound.given, ())
    )
    return np.maximum(within**2 - counted**2, 0)


def _fraction_ends(
    fit: Fit, fraction: Fraction, given: frozenset[str], alpha: float
) -> Array:
    sides = []
    roots = []
    for function, limits in zip(
        fraction[:2], (UNBOUNDED, fraction.divisor_limits), strict=True
    ):
        values = fit.solved.point.value(function)[0]
        ends = _ends(
            fit, Estimand(function, values, limits, 0.0, (), given), alpha, None
        )
        sides.append(np.vstack([values, ends]))
        roots.append(dense(unit_rows(released(fit, function).root)))
    return ratio_ends(sides[0], sides[1], (roots[0] * roots[1]).sum(axis=1))


def estimand_of(fit: Fit, bound: BoundQuantity, values: Array) -> Estimand:
    # Elements without axes, as predictions are, are not one another's neighbours.
    return Estimand(
        bound.function,
        values,
        bound.limits if bound.rescaled else UNBOUNDED,
        bound.extra_variance + unseen_variance(fit, bound),
        bound.shape if bound.axes else (),
        bound.given,
    )


def quantity_ends(
    fit: Fit, bound: BoundQuantity, values: Array, alpha: float, method: str | None
) -> Array:
    if bound.fraction:
        ends = _fraction_ends(fit, bound.fraction, bound.given, alpha)
        if method is None or np.isinf(ends).any():
            return np.where(np.isnan(values), np.nan, ends.clip(*bound.limits))
    ends = _ends(fit, estimand_of(fit, bound, values), alpha, method)
    return ends.clip(*bound.limits)


def parameter_ends(fit: Fit, alpha: float, method: str | None) -> Array:
    """(2, parameters)."""
    x = fit.estimates.x
    low, high = fit.parameters.limits
    values = fit.parameters.at(x).to_numpy()[0]
    if fit.diagnosis.infinite.any():
        values = np.where(fit.diagnosis.infinite, fit.limits.params(x).iloc[0], values)
        values = np.where(fit.diagnosis.infinite, np.copysign(np.inf, values), values)
    # Only probabilities are taken to the logit scale; phi and rho are just cut.
    limits = UNBOUNDED if fit.parameters.unbounded.any() else (low, high)
    extra = (fit.quantities.scaling_root**2).sum(axis=1)
    estimand = Estimand(
        fit.parameterization.params, values, limits, extra, values.shape
    )
    ends = _ends(fit, estimand, alpha, method)
    # Far out, the way to the limit may turn back; the data then bound neither side.
    outwards = np.array([[-1], [1]])
    beyond = fit.diagnosis.infinite & (
        outwards * (fit.parameters.at(x).to_numpy() - ends) > 0
    )
    return np.where(beyond, outwards * np.inf, ends).clip(low, high)

"""Put the classes in a fixed order, as far as the constraints allow."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ordcat._common import Array
from ordcat.solvers.mixture.likelihood import Mixture


def violation(chart: Any, mixture: Mixture) -> Array:
    with np.errstate(all="ignore"):
        values = chart.rows.function(chart.x_of(mixture))
    return np.where(chart.rows.equality, abs(values), np.maximum(-values, 0)).sum(
        axis=1
    )


def _relabelled(chart: Any, mixture: Mixture, order: Array) -> Mixture:
    if len(chart.rows):
        allowed = (
            violation(chart, mixture.permuted(order)) < violation(chart, mixture) + 1e-8
        )
        order = np.where(allowed[:, None], order, np.arange(chart.classes))
    return mixture.permuted(order)


def _ranks(chart: Any, mixture: Mixture) -> Array:
    return np.argsort(
        chart.items.mean_response(mixture).round(8), axis=1, kind="stable"
    )


def by_mean_response(chart: Any, mixture: Mixture) -> Mixture:
    return _relabelled(chart, mixture, _ranks(chart, mixture))


def matched(chart: Any, mixture: Mixture, reference: Mixture) -> Mixture:
    """Give each class the label of the reference's class that it is most like."""
    own, other = np.exp(mixture.log_theta), np.exp(reference.log_theta[0])
    likeness = np.nan_to_num(other @ own.transpose(0, 2, 1))
    order = [linear_sum_assignment(each, maximize=True)[1] for each in likeness]
    return _relabelled(chart, mixture, np.array(order))


def nearest_to_constraints(
    chart: Any, mixture: Mixture, rng: np.random.Generator
) -> Mixture:
    """Try orders of the classes, and keep the one that breaks the constraints least."""
    classes, ranks = chart.classes, _ranks(chart, mixture)
    if classes <= 4:
        orders = list(map(np.array, itertools.permutations(range(classes))))
    else:
        orders = [np.arange(classes), np.arange(classes)[::-1]]
        orders += [rng.permutation(classes) for _ in range(22)]
    misses = [violation(chart, mixture.permuted(ranks[:, order])) for order in orders]
    best = np.array(orders)[np.nan_to_num(misses, nan=np.inf).round(9).argmin(axis=0)]
    return mixture.permuted(np.take_along_axis(ranks, best, 1))

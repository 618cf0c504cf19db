"""Put the classes in a fixed order, as far as the constraints allow."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

from ordcat._common import Array
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.solvers.mixture.likelihood import Mixture


def violation(parameterization: LatentParameterization, mixture: Mixture) -> Array:
    x = parameterization.x_of(mixture)
    return parameterization.misfit(mixture) + parameterization.rows.violation(x)


def _relabelled(
    parameterization: LatentParameterization, mixture: Mixture, order: Array
) -> Mixture:
    if len(parameterization.rows) or parameterization.family.association:
        allowed = (
            violation(parameterization, mixture.permuted(order))
            < violation(parameterization, mixture) + 1e-8
        )
        order = np.where(allowed[:, None], order, np.arange(parameterization.classes))
    return mixture.permuted(order)


def _ranks(parameterization: LatentParameterization, mixture: Mixture) -> Array:
    return np.argsort(
        parameterization.items.mean_response(mixture).round(8), axis=1, kind="stable"
    )


def by_mean_response(
    parameterization: LatentParameterization, mixture: Mixture
) -> Mixture:
    return _relabelled(parameterization, mixture, _ranks(parameterization, mixture))


def matched(
    parameterization: LatentParameterization, mixture: Mixture, reference: Mixture
) -> Mixture:
    """Give each class the label of the reference's class that it is most like."""
    theta, other = np.exp(mixture.log_theta), np.exp(reference.log_theta[0])
    likeness = np.nan_to_num(other @ theta.transpose(0, 2, 1))
    order = [linear_sum_assignment(each, maximize=True)[1] for each in likeness]
    return _relabelled(parameterization, mixture, np.array(order))


def nearest_to_constraints(
    parameterization: LatentParameterization, mixture: Mixture, rng: np.random.Generator
) -> Mixture:
    """Try orders of the classes, and keep the one that breaks the constraints least."""
    classes, ranks = parameterization.classes, _ranks(parameterization, mixture)
    if classes <= 4:
        orders = list(map(np.array, itertools.permutations(range(classes))))
    else:
        orders = [np.arange(classes), np.arange(classes)[::-1]]
        orders += [rng.permutation(classes) for _ in range(22)]
    misses = [
        violation(parameterization, mixture.permuted(ranks[:, order]))
        for order in orders
    ]
    best = np.array(orders)[np.nan_to_num(misses, nan=np.inf).round(9).argmin(axis=0)]
    return mixture.permuted(np.take_along_axis(ranks, best, 1))

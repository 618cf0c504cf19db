"""Put the classes in a fixed order, as far as the constraints allow."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

from ordcat._common import Array
from ordcat._tolerances import HALF_PRECISION
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.solvers.mixture.likelihood import Mixture


class Labelling:
    def __init__(self, parameterization: LatentParameterization) -> None:
        self.parameterization = parameterization
        self.rows = parameterization.rows
        self.items = parameterization.items
        self.classes = parameterization.classes

    def violation(self, mixture: Mixture) -> Array:
        x = self.parameterization.x_of(mixture)
        return self.parameterization.misfit(mixture) + self.rows.violation(x)

    def _relabelled(self, mixture: Mixture, order: Array) -> Mixture:
        if len(self.rows) or self.parameterization.data.association:
            before, after = map(self.violation, (mixture, mixture.permuted(order)))
            allowed = after < before + HALF_PRECISION
            order = np.where(allowed[:, None], order, np.arange(self.classes))
        return mixture.permuted(order)

    def _ranks(self, mixture: Mixture) -> Array:
        return self.items.mean_response(mixture).round(8).argsort(1, kind="stable")

    def by_mean_response(self, mixture: Mixture) -> Mixture:
        return self._relabelled(mixture, self._ranks(mixture))

    def matched(self, x: Array, reference: Mixture) -> Mixture:
        """Give each class the label of the reference's class that it is most like."""
        mixture = self.parameterization.mixture(x)
        theta = np.exp(mixture.log_theta)
        other = np.exp(reference.log_theta[0])
        likeness = np.nan_to_num(other @ theta.transpose(0, 2, 1))
        order = [linear_sum_assignment(each, maximize=True)[1] for each in likeness]
        return self._relabelled(mixture, np.array(order))

    def nearest_allowed(self, mixture: Mixture, rng: np.random.Generator) -> Mixture:
        """Try orders of the classes, and keep that which breaks constraints least."""
        classes = self.classes
        ranks = self._ranks(mixture)
        if classes <= 4:
            orders = list(map(np.array, itertools.permutations(range(classes))))
        else:
            orders = [np.arange(classes), np.arange(classes)[::-1]]
            orders += [rng.permutation(classes) for _ in range(22)]
        misses = [self.violation(mixture.permuted(ranks[:, order])) for order in orders]
        best = np.array(orders)[np.nan_to_num(misses, nan=np.inf).round(9).argmin(0)]
        return mixture.permuted(np.take_along_axis(ranks, best, 1))

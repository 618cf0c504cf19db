"""A multivariate t that stands in for a dear density, with weights that correct it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ordcat._common import Array, cached_property
from ordcat.bayes.target import Target
from ordcat.solvers import functions
from ordcat.solvers.problem import WeightedSum

_DRAWS = 3000  # of each round of fitting
_ROUNDS = 3
_DF = (1000, 30, 12, 6)  # to choose from
LEAST_EFFICIENCY = 0.15  # an effective share of the draws; below it weights are unsafe


def efficiency(log_weights: Array) -> float:
    """Kish's effective share of some draws."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


@dataclass
class Approximation:
    exact: Target
    mean: Array  # (n,)
    root: Array  # (n, k), of the scale matrix
    df: float

    @cached_property
    def target(self) -> Target:
        """Under the same constraints."""
        whitening = np.linalg.pinv(self.root)
        distances = functions.square(
            functions.affine(whitening, -whitening @ self.mean)
        )
        logs = functions.log(distances.sum() * (1 / self.df) + 1.0)
        power = np.full((1, 1), (self.df + self.root.shape[1]) / 2)
        return replace(self.exact, energy=WeightedSum([(logs, power)]), start=self.mean)

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Independent ones, less those that break the constraints."""
        noise = rng.standard_normal((size, self.root.shape[1]))
        noise *= np.sqrt(self.df / rng.chisquare(self.df, (size, 1)))
        x = self.mean + noise @ self.root.T
        return x[(self.exact.bounds(x) > 0).all(axis=1)]

    def log_weights(self, x: Array) -> Array:
        found = self.target.energy_at(x) - self.exact.energy_at(x)
        return np.where(np.isnan(found), -np.inf, found)


def approximation(target: Target, rng: np.random.Generator) -> Approximation | None:
    """Fitted by adaptive importance sampling from Laplace's; None if it stays poor."""
    fitted = Approximation(target, target.centre, target.root, _DF[-1])
    for _ in range(_ROUNDS):
        x = fitted.draws(_DRAWS, rng)
        if len(x) < _DRAWS / 2:
            return None
        log_weights = fitted.log_weights(x)
        if not efficiency(log_weights) * len(x) > 10 * target.basis.shape[1]:
            return None
        weights = special.softmax(log_weights)
        mean = weights @ x
        free = (x - mean) @ target.basis
        root = target.basis @ np.linalg.cholesky((free.T * weights) @ free)
        rivals = [
            Approximation(target, mean, root * np.sqrt(1 - 2 / df), df) for df in _DF
        ]
        exact = fitted.target.energy_at(x) - log_weights
        fitted = min(rivals, key=lambda each: _log_variance(each, x, weights, exact))
    is_good = (
        efficiency(fitted.log_weights(fitted.draws(_DRAWS, rng))) > 2 * LEAST_EFFICIENCY
    )
    return fitted if is_good else None


def _log_variance(
    rival: Approximation, x: Array, weights: Array, exact: Array
) -> float:
    """The log of the mean squared weight that it would have, from weighted draws."""
    kept = weights > 0
    log_ratio = (rival.target.energy_at(x) - exact)[kept]
    return float(
        sum(special.logsumexp(s * log_ratio, b=weights[kept]) for s in (1, -1))
    )

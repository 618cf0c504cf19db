"""Tests of an order by the distance of a normal estimate from a cone.

In coordinates in which the estimator projects orthogonally, let z be the estimate and P
the projection onto the cone. The statistic for a trend is |Pz|², and that for a
violation |z - Pz|². If z has the identity as its covariance they follow chi-bar-square.
Under a survey design or a sandwich it has another, whose eigenvalues are the design
effects (Rao and Scott 1984).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import LEAST_POSITIVE, NEGLIGIBLE, SLIGHT
from ordcat.solvers.projection import projected_squares


def shrunk_effects(effects: Array, df: float) -> Array:
    """Eigenvalues of a covariance on ``df``, less the spread that is mere noise.

    They are drawn to their mean until the sum of their squares is Srivastava's (2005)
    unbiased estimate. With few df, the raw ones make a test far too cautious.
    """
    total = effects.sum()
    squares = (effects**2).sum()
    even = total**2 / max(len(effects), 1)
    if df <= 1 or squares <= even * (1 + NEGLIGIBLE):
        return effects
    unbiased = (squares - total**2 / df) * df**2 / ((df - 1) * (df + 2))
    unbiased *= total**2 / (total**2 - 2 * unbiased / df)  # as total² is too large too
    kept = np.sqrt(np.clip((unbiased - even) / (squares - even), 0, 1))
    return effects.mean() + kept * (effects - effects.mean())


def effective_count(effects: Array) -> float:
    """Satterthwaite's df of a sum of chi-squares with these weights."""
    return float(effects.sum() ** 2 / (effects**2).sum())


class DesignScale(NamedTuple):
    """Simulated statistics are multiplied by ``ratio * df / chi-square(df)``."""

    ratio: float = 1.0
    df: float = np.inf

    def applied(self, statistics: Array, rng: np.random.Generator) -> Array:
        if np.isinf(self.df):
            return statistics * self.ratio
        return (
            statistics * self.ratio * self.df / rng.chisquare(self.df, statistics.shape)
        )


def weighted_chi_square(
    effects: Array, df: float, statistic: float
) -> tuple[float, float, float]:
    """F = statistic / sum(d), on sum(d)² / sum(d²) df and ``df`` times those."""
    count = effective_count(effects)
    return statistic / effects.sum(), count, count * df


def distance_draws(
    normals: Array,
    covariance_along: Callable[[Array], Array],
    df: float,
    trend: bool,
    least_reps: int,
    rng: np.random.Generator,
) -> Array:
    """A statistic's law at the apex of the cone ``normals @ z >= 0``.

    ``normals`` is (inequalities, directions). ``covariance_along`` gives the covariance
    of z in some orthonormal directions (directions, k), as estimated on ``df``.
    """
    left, sizes, basis = np.linalg.svd(normals, False)
    kept = sizes > SLIGHT
    effects, axes = np.linalg.eigh(covariance_along(basis[kept].T))
    effects = shrunk_effects(effects.clip(LEAST_POSITIVE), df)
    reps = max(least_reps, int(np.clip(1e6 / len(left) ** 2, 400, 10_000)))
    points = rng.standard_normal((reps, len(effects))) @ (axes * np.sqrt(effects)).T
    draws = projected_squares(left[:, kept] * sizes[kept], points)
    if not trend:
        draws = (points**2).sum(axis=1) - draws
    scale = DesignScale(1.0, df * effective_count(effects / effects.max()))
    return scale.applied(draws, rng)

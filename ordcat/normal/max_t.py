"""The law of the largest of some correlated t statistics, in absolute value."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from ordcat._common import Array, slices
from ordcat._tolerances import LEAST_POSITIVE, SLIGHT, TINY, TRACE_SHARE

_DIRECTIONS = 2**15
_BINS = 1024


class MaxT:
    """``max(abs(root @ z))`` is the length of z, times a factor of its direction alone.

    Directions are taken from a Sobol sequence, and the length is integrated exactly
    (Genz and Bretz 2009). The error of a p value is about 1e-4.
    """

    def __init__(self, root: Array, df: float) -> None:
        """``root`` (elements, directions) is that of their covariance."""
        left, sizes, _ = np.linalg.svd(
            root / np.linalg.norm(root, axis=1)[:, None], False
        )
        root = (left * sizes)[:, sizes > SLIGHT]
        self.size, self.rank = root.shape
        self.df = min(df, 1e9)
        points = special.ndtri(
            qmc.Sobol(self.rank, seed=0).random(_DIRECTIONS).clip(TINY)
        )
        points /= np.linalg.norm(points, axis=1)[:, None]
        parts = (
            abs(points[part] @ root.T).max(axis=1)
            for part in slices(len(points), self.size)
        )
        self.factors = (
            np.sort(np.concatenate(list(parts))).reshape(_BINS, -1).mean(axis=1)
        )

    def adjusted(self, pvalues: Array) -> Array:
        """From two-sided p values of single statistics."""
        points = special.stdtrit(self.df, pvalues.clip(LEAST_POSITIVE) / 2)
        tails = special.fdtrc(
            self.rank, self.df, (points[:, None] / self.factors) ** 2 / self.rank
        )
        return tails.mean(axis=1).clip(pvalues, np.minimum(self.size * pvalues, 1))

    def level_of_each(self, alpha: float) -> float:
        """The level of single intervals that hold together with chance 1 - alpha."""
        return optimize.brentq(
            lambda p: self.adjusted(np.array([p]))[0] - alpha,
            alpha / self.size / 2,
            min(2 * alpha, 1),
            xtol=TRACE_SHARE,
        )

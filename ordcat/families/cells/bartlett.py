"""How far few cases a cell raise the mean of a likelihood-ratio statistic."""

from __future__ import annotations

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE


def mean_deviance(expected: Array) -> Array:
    """Of a Poisson count against its own mean; it tends to 1 + 1 / (6 m)."""
    counts = np.arange(60)
    means = expected.clip(NEGLIGIBLE, 20)[:, None]
    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    exact = 2 * (chances * special.xlogy(counts, counts / means)).sum(axis=1)
    return np.where(expected < 20, exact, 1 + 1 / (6 * np.maximum(expected, 20)))


def bartlett_factor(expected: Array, totals: Array, shares: Array) -> float:
    """``1 + sum(a * c * (d - 1)) / sum(a)`` over the cells.

    d is a cell's mean deviance, taken at its peak for smaller counts; a its share of
    the directions that are tested; and c = a / (1 - p) how much it stands alone in
    them. For a test of a whole table, this is Williams's (1976) correction.
    """
    excess = mean_deviance(np.maximum(expected, 1.3)) - 1
    of_the_rest = 1 - expected / np.maximum(totals, NEGLIGIBLE)
    alone = (shares / of_the_rest.clip(0.5)).clip(0, 1)
    return 1 + float(shares * alone @ excess) / max(float(shares.sum()), NEGLIGIBLE)

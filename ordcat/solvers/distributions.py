"""The latent distributions of ordinal regression, as functions exact in the tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.solvers.functions import log_logistic_cdf

Rule = Callable[[Array], Array]


class Distribution(NamedTuple):
    log_cdf: Rule
    log_sf: Rule
    log_pdf: Rule
    score: Rule  # the derivative of log_pdf
    quantile: Rule
    score_slope: Rule
    variance: float

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        return self.log_cdf(u), self.log_sf(u)

    def log_density(self, u: Array, tails: tuple[Array, Array]) -> Array:
        """As ``log_pdf``, where the :meth:`log_tails` are at hand."""
        return self.log_pdf(u)

    def mirrored(self) -> Distribution:
        """That of minus the variable."""
        return Distribution(
            lambda u: self.log_sf(-u),
            lambda u: self.log_cdf(-u),
            lambda u: self.log_pdf(-u),
            lambda u: -self.score(-u),
            lambda p: -self.quantile(1 - p),
            lambda u: self.score_slope(-u),
            self.variance,
        )


class _Logistic(Distribution):
    """One logarithm gives both tails and the density."""

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        shared = np.log1p(np.exp(-abs(u)))
        return np.minimum(u, 0) - shared, np.minimum(-u, 0) - shared

    def log_density(self, u: Array, tails: tuple[Array, Array]) -> Array:
        return tails[0] + tails[1]

    def mirrored(self) -> Distribution:
        return self


def _symmetric(
    log_cdf: Rule,
    log_pdf: Rule,
    score: Rule,
    quantile: Rule,
    slope: Rule,
    variance: float,
) -> Distribution:
    return Distribution(
        log_cdf, lambda u: log_cdf(-u), log_pdf, score, quantile, slope, variance
    )


def _exp(u: Array) -> Array:
    return np.exp(np.clip(u, -700, 300))


_SMALLEST_EXTREME = Distribution(
    lambda u: np.where(u < -36, u, np.log(-np.expm1(-_exp(u)))),
    lambda u: -_exp(u),
    lambda u: u - _exp(u),
    lambda u: 1 - _exp(u),
    lambda p: np.log(-np.log1p(-p)),
    lambda u: -_exp(u),
    np.pi**2 / 6,
)
DISTRIBUTIONS = {
    "logit": _Logistic(
        log_logistic_cdf,
        lambda u: log_logistic_cdf(-u),
        lambda u: 2 * log_logistic_cdf(u) - u,
        lambda u: -np.tanh(u / 2),
        special.logit,
        lambda u: (np.tanh(u / 2) ** 2 - 1) / 2,
        np.pi**2 / 3,
    ),
    "probit": _symmetric(
        special.log_ndtr,
        lambda u: -(u * u + np.log(2 * np.pi)) / 2,
        np.negative,
        special.ndtri,
        lambda u: np.full(u.shape, -1.0),
        1.0,
    ),
    "cloglog": _SMALLEST_EXTREME,
    "loglog": _SMALLEST_EXTREME.mirrored(),
    "cauchit": _symmetric(
        lambda u: np.log(np.arctan2(1, -u) / np.pi),
        lambda u: -np.log(np.pi * (1 + u * u)),
        lambda u: -2 * u / (1 + u * u),
        lambda p: np.tan(np.pi * (p - 0.5)),
        lambda u: -2 * (1 - u * u) / (1 + u * u) ** 2,
        np.nan,
    ),
}

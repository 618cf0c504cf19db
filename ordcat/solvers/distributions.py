"""The latent distributions of ordinal regression, as functions exact in the tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array, cached_property
from ordcat.solvers.functions import Function, Node, Point, log_logistic_cdf, wrap
from ordcat.solvers.jacobian import Jacobian, Term

Rule = Callable[[Array], Array]


class Distribution(NamedTuple):
    log_cdf: Rule
    log_sf: Rule
    log_pdf: Rule
    score: Rule  # the derivative of log_pdf
    quantile: Rule

    def mirrored(self) -> Distribution:
        """That of minus the variable."""
        return Distribution(
            lambda u: self.log_sf(-u),
            lambda u: self.log_cdf(-u),
            lambda u: self.log_pdf(-u),
            lambda u: -self.score(-u),
            lambda p: -self.quantile(1 - p),
        )


def _symmetric(
    log_cdf: Rule, log_pdf: Rule, score: Rule, quantile: Rule
) -> Distribution:
    return Distribution(log_cdf, lambda u: log_cdf(-u), log_pdf, score, quantile)


def _exp(u: Array) -> Array:
    return np.exp(np.clip(u, -700, 300))


_SMALLEST_EXTREME = Distribution(
    lambda u: np.where(u < -36, u, np.log(-np.expm1(-_exp(u)))),
    lambda u: -_exp(u),
    lambda u: u - _exp(u),
    lambda u: 1 - _exp(u),
    lambda p: np.log(-np.log1p(-p)),
)
DISTRIBUTIONS = {
    "logit": _symmetric(
        log_logistic_cdf,
        lambda u: 2 * log_logistic_cdf(u) - u,
        lambda u: -np.tanh(u / 2),
        special.logit,
    ),
    "probit": _symmetric(
        special.log_ndtr,
        lambda u: -(u * u + np.log(2 * np.pi)) / 2,
        np.negative,
        special.ndtri,
    ),
    "cloglog": _SMALLEST_EXTREME,
    "loglog": _SMALLEST_EXTREME.mirrored(),
    "cauchit": _symmetric(
        lambda u: np.log(np.arctan2(1, -u) / np.pi),
        lambda u: -np.log(np.pi * (1 + u * u)),
        lambda u: -2 * u / (1 + u * u),
        lambda p: np.tan(np.pi * (p - 0.5)),
    ),
}


class _LogInterval(Node):
    def __init__(
        self, distribution: Distribution, points: Function, upper: Array, lower: Array
    ) -> None:
        self.distribution, self.points, self.size = distribution, points, len(upper)
        self.upper, self.lower = upper, lower

    @cached_property
    def ends(self) -> tuple[Function, Function]:
        return self.points[self.upper.clip(0)], self.points[self.lower.clip(0)]

    def value(self, at: Point) -> Array:
        points = at.value(self.points)
        # The last column is for open ends, which have all the mass inside.
        below, above = np.zeros((2, len(points), points.shape[1] + 1))
        below[:, :-1] = self.distribution.log_cdf(points)
        above[:, :-1] = self.distribution.log_sf(points)
        # Subtract in the nearer tail, where nothing cancels.
        left = below[:, self.upper] < above[:, self.lower]
        whole = np.where(left, below[:, self.upper], above[:, self.lower])
        part = np.where(left, below[:, self.lower], above[:, self.upper])
        rest = np.log(-np.expm1(np.minimum(part - whole, -1e-30)))
        value = np.where(self.lower < 0, below[:, self.upper], whole + rest)
        return np.where(self.upper < 0, above[:, self.lower], value)

    def _slopes(self, at: Point) -> list[Array]:
        points, value = at.value(self.points), at.value(self)
        slopes = []
        for sign, end in ((1, self.upper), (-1, self.lower)):
            logs = self.distribution.log_pdf(points[:, end]) - value
            slopes.append(sign * (end >= 0) * np.exp(np.minimum(logs, 80)))
        return slopes

    def jacobian(self, at: Point) -> Jacobian:
        upper, lower = (
            at.jacobian(end).scaled(slope).stack()
            for end, slope in zip(self.ends, self._slopes(at), strict=True)
        )
        return Jacobian(np.add(upper, lower, out=upper))

    def gradient(self, at: Point, weights: Array) -> Array:
        upper, lower = (
            end.gradient(at, weights * slope)
            for end, slope in zip(self.ends, self._slopes(at), strict=True)
        )
        return upper + lower

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        points, slopes = at.value(self.points), self._slopes(at)
        upper, lower = map(at.jacobian, self.ends)
        across = -weights * slopes[0] * slopes[1]
        terms = [Term(upper, across, lower), Term(lower, across, upper)]
        terms = terms if across.any() else []
        for end, where, slope in zip(
            self.ends, (self.upper, self.lower), slopes, strict=True
        ):
            bend = weights * slope * (self.distribution.score(points[:, where]) - slope)
            terms.append(Term(at.jacobian(end), bend, at.jacobian(end)))
            terms += end.curvature(at, weights * slope)
        return terms


def log_interval(
    distribution: Distribution, points: Function, upper: Array, lower: Array
) -> Function:
    """``log(F(points[upper]) - F(points[lower]))``, where -1 marks an open end."""
    return wrap(_LogInterval(distribution, points, upper, lower), points.n)

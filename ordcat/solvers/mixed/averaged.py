"""The probabilities of a regression, averaged over a normal shift of its logits.

The trapezoid rule converges geometrically here. Its step shrinks as the variance grows,
where Gauss and Hermite's nodes would pass over the link's rise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat._tolerances import TRACE_SHARE
from ordcat.solvers.distributions import Distribution
from ordcat.solvers.functions import Function, Node, Point, dense_term
from ordcat.solvers.jacobian import Jacobian, Term
from ordcat.solvers.links import Link
from ordcat.solvers.regression import Logits, LogitsAt, by_level, by_row

_RANGE = 6.5  # standard deviations
_STEP = 0.6  # in standard deviations and in logits; the error is then under 1e-7
_WIDEST = 40.0  # a larger standard deviation gets no finer steps
_DIFFERENCE = 1e-5  # for the Hessian, in whitened parameters


@dataclass(eq=False)
class Averaged(Node):
    """Of each level at each row, the levels running fastest."""

    logits: Logits
    mean: Function  # of the shift at each row
    variance: Function
    link: type[Link]
    distribution: Distribution

    def __post_init__(self) -> None:
        self.levels = self.logits.count + 1
        self.size = self.variance.size * self.levels
        self.loadings = self.logits.coefficients.loadings.offset[:, None, None]

    @property
    def width(self) -> int:
        return 4 * self.size

    def _nodes(self, at: Point, logits: Array) -> Iterator[tuple[float, Array, Link]]:
        """Each node's weight, the slope of its shift in the variance, and the link."""
        spread = np.sqrt(np.maximum(at.value(self.variance), TRACE_SHARE))
        widest = np.nan_to_num(spread.max(initial=0) * self.loadings.max())
        logits = logits + self.loadings * at.value(self.mean)
        step = _STEP / np.clip(widest, 1, _WIDEST)
        nodes = step * np.arange(-(last := _RANGE // step), last + 1)
        for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
            link = self.link(
                self.distribution, logits + self.loadings * (node * spread)
            )
            yield weight, node / (2 * spread), link

    def value(self, at: Point) -> Array:
        nodes = self._nodes(at, self.logits.at(at.x).values)
        return by_row(
            np.asarray(sum(weight * np.exp(link.log_prob) for weight, _, link in nodes))
        )

    def _pulled(
        self, at: Point, logits: LogitsAt, weights: Array
    ) -> tuple[Array, Array]:
        """The slopes in the logits and in the variances, of a sum over levels."""
        in_logits = np.zeros(logits.values.shape)
        in_variance = np.zeros(logits.values.shape[1:])
        for weight, rate, link in self._nodes(at, logits.values):
            slopes = link.gradient(weight * weights * np.exp(link.log_prob))
            in_logits += slopes
            in_variance += rate * (self.loadings * slopes).sum(axis=0)
        return in_logits, in_variance

    def gradient(self, at: Point, weights: Array) -> Array:
        logits = self.logits.at(at.x)
        in_logits, in_variance = self._pulled(
            at, logits, by_level(weights, self.levels)
        )
        in_mean = (self.loadings * in_logits).sum(axis=0)
        of_shift = self.mean.gradient(at, in_mean) + self.variance.gradient(
            at, in_variance
        )
        return logits.gradient(in_logits) + of_shift

    def jacobian(self, at: Point) -> Jacobian:
        logits = self.logits.at(at.x)
        of_variance = at.jacobian(self.variance).stack()
        of_mean = at.jacobian(self.mean).stack()
        by_levels = []
        for own in np.eye(self.levels):
            in_logits, in_variance = self._pulled(at, logits, own[:, None, None])
            in_mean = (self.loadings * in_logits).sum(axis=0)
            of_shift = (
                in_mean[..., None] * of_mean + in_variance[..., None] * of_variance
            )
            by_levels.append(logits.row_gradients(in_logits) + of_shift)
        return Jacobian(np.stack(by_levels, axis=2).reshape(len(at.x), self.size, -1))

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        gradient = self.gradient(at, weights)
        moved = (Point(at.x + step) for step in _DIFFERENCE * np.eye(at.x.shape[1]))
        slopes = np.stack(
            [self.gradient(each, weights) - gradient for each in moved], axis=1
        )
        return [dense_term((slopes + slopes.swapaxes(1, 2)) / (2 * _DIFFERENCE))]

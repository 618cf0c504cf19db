"""From the logits of an ordinal response to its log probabilities, with derivatives.

Arrays have the K - 1 logits or the K levels as their first axis, and any others after
it. Each logit sets higher levels against lower ones. The manual's page on the
mathematics has the links under "Regression".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array, cached_property
from ordcat._tolerances import TINY_SINGLE
from ordcat.solvers.distributions import Distribution

# A density over a probability is cut off here, where curves touch or tails underflow.
_LARGEST_LOG_RATIO = 80.0


class LogitHessian(NamedTuple):
    """A Hessian in the logits: tridiagonal, plus ``weight * outer(shares, shares)``."""

    diagonal: Array  # (K - 1, ...)
    beside: Array | None = None  # (K - 2, ...)
    weight: Array | None = None  # (...)
    shares: Array | None = None  # (K - 1, ...)

    def times(self, vectors: Array) -> Array:
        found = self.diagonal * vectors
        if self.beside is not None:
            found[:-1] += self.beside * vectors[1:]
            found[1:] += self.beside * vectors[:-1]
        if self.weight is not None and self.shares is not None:
            found += self.shares * (self.weight * (self.shares * vectors).sum(axis=0))
        return found

    def row(self, k: int) -> Array:
        """The entries (k, k), (k, k + 1), ..., as far as they are not zero."""
        if self.weight is not None and self.shares is not None:
            found = self.weight * self.shares[k] * self.shares[k:]
            found[0] += self.diagonal[k]
            return found
        if self.beside is None or k == len(self.beside):
            return self.diagonal[k, None]
        return np.stack([self.diagonal[k], self.beside[k]])


class FullHessian(NamedTuple):
    """One without that structure."""

    entries: Array  # (K - 1, K - 1, ...)

    def times(self, vectors: Array) -> Array:
        return (self.entries * vectors).sum(axis=1)

    def row(self, k: int) -> Array:
        return self.entries[k, k:]


class LogitCovariance:
    """M = R R' for each row, from a root (K - 1, ..., directions)."""

    def __init__(self, root: Array) -> None:
        self.root = root

    @cached_property
    def diagonal(self) -> Array:
        return np.einsum("...r,...r->...", self.root, self.root)

    @cached_property
    def beside(self) -> Array:
        return np.einsum("...r,...r->...", self.root[:-1], self.root[1:])

    def times(self, vectors: Array) -> Array:
        inner = np.einsum("k...,k...r->...r", vectors, self.root)
        return np.einsum("k...r,...r->k...", self.root, inner)


class Link(ABC):
    """A link at some logits (K - 1, ...), with the cdf F of ``distribution``."""

    def __init__(self, distribution: Distribution, logits: Array) -> None:
        self.distribution = distribution
        self.logits = logits

    @cached_property
    @abstractmethod
    def log_prob(self) -> Array:
        """(K, ...)."""

    @abstractmethod
    def gradient(self, weights: Array) -> Array:
        """Of ``sum(weights * log_prob)`` in the logits, for weights (K, ...)."""

    @abstractmethod
    def hessian(self, weights: Array) -> LogitHessian:
        """Of the same sum."""

    @abstractmethod
    def information(self, expected: Array) -> LogitHessian:
        """Fisher's, for expected counts (K, ...): a sum of squares of the scores."""

    @abstractmethod
    def change(self, step: Array) -> Array:
        """Of ``log_prob`` for a small step in the logits, to first order."""

    @abstractmethod
    def adjustment(
        self, expected: Array, spread: LogitCovariance
    ) -> tuple[Array, Array]:
        """Firth's: the slope of ``trace(W M) / 2`` in the logits, with M held.

        W is the :meth:`information` and M the ``spread``. Also each cell's leverage.
        """


class _Latent(Link, ABC):
    """A link in which each logit splits the levels into a higher and a lower side."""

    @cached_property
    def tails(self) -> tuple[Array, Array]:
        """log F and log(1 - F) at each logit."""
        return self.distribution.log_tails(self.logits)

    def _over(self, *log_chances: Array) -> list[Array]:
        """The density at each logit, over some chances."""
        log_pdf = self.distribution.log_density(self.logits, self.tails)
        return [
            np.exp(np.minimum(log_pdf - x, _LARGEST_LOG_RATIO)) for x in log_chances
        ]

    def _diagonal(self, up: Array, down: Array, higher: Array, lower: Array) -> Array:
        """For the slopes ``up`` and ``-down`` of two log chances, and their weights."""
        score = self.distribution.score(self.logits)
        return higher * up * (score - up) - lower * down * (score + down)


class Cumulative(_Latent):
    """P(y > k) = F(logit k), so P(y = k) = F(logit k - 1) - F(logit k)."""

    @cached_property
    def log_prob(self) -> Array:
        above, below = self.tails
        # Subtract in the nearer tail, where nothing cancels.
        in_upper_tail = above[:-1] < below[1:]
        whole = np.where(in_upper_tail, above[:-1], below[1:])
        part = np.where(in_upper_tail, above[1:], below[:-1])
        between = whole + np.log(-np.expm1(np.minimum(part - whole, -TINY_SINGLE)))
        return np.concatenate([below[:1], between, above[-1:]])

    @cached_property
    def slopes(self) -> list[Array]:
        """In logit k: that of log P(y = k + 1), and minus that of log P(y = k)."""
        return self._over(self.log_prob[1:], self.log_prob[:-1])

    def gradient(self, weights: Array) -> Array:
        up, down = self.slopes
        return weights[1:] * up - weights[:-1] * down

    def hessian(self, weights: Array) -> LogitHessian:
        up, down = self.slopes
        diagonal = self._diagonal(up, down, weights[1:], weights[:-1])
        return LogitHessian(diagonal, weights[1:-1] * up[:-1] * down[1:])

    def information(self, expected: Array) -> LogitHessian:
        up, down = self.slopes
        diagonal = expected[1:] * up**2 + expected[:-1] * down**2
        return LogitHessian(diagonal, -expected[1:-1] * up[:-1] * down[1:])

    def change(self, step: Array) -> Array:
        up, down = self.slopes
        found = np.zeros(self.log_prob.shape)
        found[1:] += up * step
        found[:-1] -= down * step
        return found

    def adjustment(
        self, expected: Array, spread: LogitCovariance
    ) -> tuple[Array, Array]:
        """A level's Hessian is ``diag(g s) - s s'``, for its score s and g = f'/f."""
        up, down = self.slopes
        information = self.information(expected)
        assert information.beside is not None
        across = information.beside * spread.beside
        leverage = np.zeros(expected.shape)
        leverage[1:] += expected[1:] * up**2 * spread.diagonal
        leverage[:-1] += expected[:-1] * down**2 * spread.diagonal
        leverage[1:-1] += 2 * across
        own = information.diagonal * spread.diagonal  # the diagonal of W M
        own[:-1] += across
        own[1:] += across
        slope = self.distribution.score(self.logits) * own - self.gradient(leverage) / 2
        return slope, leverage


class Continuation(_Latent):
    """P(y > k | y >= k) = F(logit k). With two levels, this is the binary model."""

    @cached_property
    def log_prob(self) -> Array:
        return _staged(*self.tails)

    @cached_property
    def slopes(self) -> list[Array]:
        """Of log F, and minus that of log(1 - F)."""
        return self._over(*self.tails)

    @staticmethod
    def _going_on(weights: Array) -> Array:
        return weights[:0:-1].cumsum(axis=0)[::-1]

    def gradient(self, weights: Array) -> Array:
        up, down = self.slopes
        return self._going_on(weights) * up - weights[:-1] * down

    def hessian(self, weights: Array) -> LogitHessian:
        up, down = self.slopes
        return LogitHessian(
            self._diagonal(up, down, self._going_on(weights), weights[:-1])
        )

    def information(self, expected: Array) -> LogitHessian:
        up, down = self.slopes
        return LogitHessian(self._going_on(expected) * up**2 + expected[:-1] * down**2)

    def change(self, step: Array) -> Array:
        up, down = self.slopes
        return _staged(up * step, -down * step)

    def adjustment(
        self, expected: Array, spread: LogitCovariance
    ) -> tuple[Array, Array]:
        """Stage k has the weight ``P(reaching it) f² / (F (1 - F))``."""
        up, down = self.slopes
        stages = self.information(expected).diagonal * spread.diagonal
        later = stages[::-1].cumsum(axis=0)[::-1] - stages
        own = 2 * self.distribution.score(self.logits) - up + down
        squares = _staged(up**2 * spread.diagonal, down**2 * spread.diagonal)
        return (stages * own + later * up) / 2, expected * squares


def _staged(going_on: Array, stopping: Array) -> Array:
    """For each level: the sum of going on at all earlier ones, and stopping there."""
    found = np.zeros((len(going_on) + 1, *going_on.shape[1:]))
    np.cumsum(going_on, axis=0, out=found[1:])
    found[:-1] += stopping
    return found


class Baseline(Link):
    """log(P(y = k + 1) / P(y = 0)) = logit k."""

    @cached_property
    def log_prob(self) -> Array:
        return special.log_softmax(_with_first_level(self.logits), axis=0)

    @cached_property
    def shares(self) -> Array:
        return np.exp(self.log_prob[1:])

    def gradient(self, weights: Array) -> Array:
        return weights[1:] - weights.sum(axis=0) * self.shares

    def hessian(self, weights: Array) -> LogitHessian:
        total = weights.sum(axis=0)
        return LogitHessian(-total * self.shares, None, total, self.shares)

    def information(self, expected: Array) -> LogitHessian:
        return self.hessian(-expected)

    def change(self, step: Array) -> Array:
        return _with_first_level(step) - (self.shares * step).sum(axis=0)

    def adjustment(
        self, expected: Array, spread: LogitCovariance
    ) -> tuple[Array, Array]:
        """The link is canonical, so half its leverage is added to each count."""
        pulled = spread.times(self.shares)
        squares = _with_first_level(spread.diagonal - 2 * pulled)
        leverage = expected * (squares + (self.shares * pulled).sum(axis=0))
        return self.gradient(leverage / 2), leverage


def _with_first_level(logits: Array) -> Array:
    return np.concatenate([np.zeros_like(logits[:1]), logits])

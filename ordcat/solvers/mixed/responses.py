"""A response's log-likelihood as a function of the shift that random effects give it.

Each response depends on a few logits, which are the first axis of arrays here. Then
come the nodes of a quadrature, the batch and the responses.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat._tolerances import TINY_SINGLE
from ordcat.solvers.distributions import Distribution
from ordcat.solvers.links import Continuation, Cumulative, Link
from ordcat.solvers.slots import filled_slots

_OPEN_CDF = np.array([0.0, -1e200])  # log F at an upper and a lower end that is open
_LARGEST_LOG_RATIO = 80.0  # of a density to a probability, where that underflows


class Shifted(ABC):
    """The log probabilities l of some responses, and their derivatives."""

    log_prob: Array

    @cached_property
    @abstractmethod
    def in_logits(self) -> Array:
        """The slopes of l in each logit."""

    @cached_property
    @abstractmethod
    def first(self) -> Array:
        """The slope of l in the shift."""

    @cached_property
    @abstractmethod
    def second(self) -> Array: ...

    @abstractmethod
    def higher(self) -> tuple[Array, Array, Array]:
        """Slopes of ``first`` and ``second`` in each logit; the third derivative."""


class Interval(Shifted):
    """l = log(F(a + t) - F(b + t)), for the logits a and b and the shift t."""

    def __init__(self, distribution: Distribution, is_open: Array, ends: Array) -> None:
        self.distribution = distribution
        self.is_open = is_open
        self.ends = ends
        self.tails = distribution.log_tails(ends)
        cdf = np.where(
            is_open, _OPEN_CDF.reshape(2, *[1] * (ends.ndim - 1)), self.tails[0]
        )
        sf = np.where(
            is_open, _OPEN_CDF[::-1].reshape(2, *[1] * (ends.ndim - 1)), self.tails[1]
        )
        # Subtract in the nearer tail, where nothing cancels.
        in_lower_tail = cdf[0] < sf[1]
        whole = np.where(in_lower_tail, cdf[0], sf[1])
        part = np.where(in_lower_tail, cdf[1], sf[0])
        self.log_prob = whole + np.log(
            -np.expm1(np.minimum(part - whole, -TINY_SINGLE))
        )

    @cached_property
    def in_logits(self) -> Array:
        log_ratios = (
            self.distribution.log_density(self.ends, self.tails) - self.log_prob
        )
        ratios = np.exp(np.minimum(log_ratios, _LARGEST_LOG_RATIO)) * ~self.is_open
        ratios[1] *= -1
        return ratios

    @cached_property
    def first(self) -> Array:
        return self.in_logits[0] + self.in_logits[1]

    @cached_property
    def _scores(self) -> Array:
        return self.distribution.score(self.ends)

    @cached_property
    def second(self) -> Array:
        return (self.in_logits * self._scores).sum(axis=0) - self.first**2

    def higher(self) -> tuple[Array, Array, Array]:
        of_first = self.in_logits * (self._scores - self.first)
        relative = self._scores**2 + self.distribution.score_slope(self.ends)  # f''/f
        of_second = self.in_logits * (relative - self.second - self.first**2)
        of_second -= 2 * self.first * of_first
        return of_first, of_second, of_second.sum(axis=0)


class Softmax(Shifted):
    """l = log softmax(logit + score * t) at the level that was given."""

    def __init__(self, scores: Array, is_given: Array, logits: Array) -> None:
        self.scores = scores
        self.is_given = is_given
        logs = special.log_softmax(logits, axis=0)
        self.shares = np.exp(logs)
        self.log_prob = (logs * is_given).sum(axis=0)

    @cached_property
    def in_logits(self) -> Array:
        return self.is_given - self.shares

    @cached_property
    def first(self) -> Array:
        return (self.in_logits * self.scores).sum(axis=0)

    @cached_property
    def _centred(self) -> Array:
        return self.scores - (self.shares * self.scores).sum(axis=0)

    @cached_property
    def second(self) -> Array:
        return -(self.shares * self._centred**2).sum(axis=0)

    def higher(self) -> tuple[Array, Array, Array]:
        of_second = -self.shares * (self._centred**2 + self.second)
        return (
            -self.shares * self._centred,
            of_second,
            (of_second * self.scores).sum(axis=0),
        )


@dataclass
class Responses:
    """The responses of a batch of data sets, at shared rows of the design."""

    row: Array  # (responses,)
    weights: Array  # (batch, responses)
    logit: Array  # (logits, batch, responses): which of a row's each needs; -1 for none
    distribution: Distribution
    # For adjacent categories: the levels' scores, and which level each response is.
    softmax: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls,
        counts: Array,
        link: type[Link],
        distribution: Distribution,
        loadings: Array,
    ) -> Responses:
        """From counts (batch, rows, levels). Each stage of a continuation is binary."""
        batch, _, size = counts.shape
        if link is Continuation:
            going_on = counts[..., :0:-1].cumsum(axis=2)[..., ::-1]
            stages = np.stack([counts[..., :-1], going_on], axis=3)
            stages = stages.reshape(batch, -1, 2)
            place, went_on, weights = filled_slots(stages)
            row, stage = np.divmod(place, size - 1)
            logit = np.where([went_on == 1, went_on == 0], stage, -1)
            return cls(row, weights, logit, distribution)
        row, level, weights = filled_slots(counts)
        if link is Cumulative:
            logit = np.stack([level - 1, np.where(level < size - 1, level, -1)])
            return cls(row, weights, logit, distribution)
        logit = np.broadcast_to(
            np.arange(-1, size - 1)[:, None, None], (size, *level.shape)
        )
        return cls(row, weights, logit, distribution, (np.append(0, loadings), level))

    def take(self, members: Array | slice, part: slice) -> Responses:
        softmax = self.softmax and (self.softmax[0], self.softmax[1][members, part])
        return Responses(
            self.row[part],
            self.weights[members, part],
            self.logit[:, members, part],
            self.distribution,
            softmax,
        )

    def places(self, pattern: Array, shape: tuple[int, ...]) -> Array:
        """Of their logits in a flat array (K - 1, batch, patterns), with a spare."""
        _, batch, patterns = shape
        of_member = self.logit * batch + np.arange(batch)[:, None]
        flat = of_member * patterns + pattern[self.row]
        return np.where(self.logit < 0, math.prod(shape), flat)

    def shifted(self, logits: Array, shift: Array) -> Shifted:
        """For logits (logits, batch, responses) and shifts (nodes, batch, ...)."""
        if self.softmax is None:
            return Interval(
                self.distribution, self.logit[:, None] < 0, logits[:, None] + shift
            )
        scores, level = self.softmax
        scores = scores[:, None, None, None]
        is_given = np.arange(len(scores))[:, None, None, None] == level
        return Softmax(scores, is_given, logits[:, None] + scores * shift)

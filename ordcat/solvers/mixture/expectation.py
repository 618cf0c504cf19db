"""The E step for many members at once."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.sparse import issparse

from ordcat._common import Array, blocks
from ordcat._tolerances import TINY_SINGLE
from ordcat.solvers.matrices import dense
from ordcat.solvers.mixture.likelihood import Mixture, Patterns

_IN_CACHE = 100_000  # numbers that stay in a core's cache


class Expectation:
    """Shares out the cases of each data set, in (data sets, patterns), over classes."""

    def __init__(self, patterns: Patterns, counts: Array) -> None:
        self.patterns = patterns
        self.counts = counts
        self.entries = 8.0 * patterns.size  # of one class of one member

    def __call__(
        self, mixture: Mixture, source: Array, with_llf: bool
    ) -> tuple[Array, Array, Array]:
        """Expected cases by level and by covariate pattern, and the log-likelihood."""
        counts = self.counts[source]
        shares, log_prob = self.patterns.posterior(mixture)
        shares *= counts[:, None]
        return *self.patterns.tallies(shares), np.einsum("bp,bp->b", counts, log_prob)


class Rough(Expectation):
    """In single precision for the steps whose log-likelihood is not wanted."""

    def __init__(self, patterns: Patterns, counts: Array) -> None:
        super().__init__(patterns, counts)
        self.answers = dense(patterns.answers).astype("f")

    def __call__(
        self, mixture: Mixture, source: Array, with_llf: bool
    ) -> tuple[Array, Array, Array]:
        if with_llf:
            return super().__call__(mixture, source, with_llf)
        patterns = self.patterns
        shape = (*mixture.gamma.shape[:2], -1)
        log_theta = mixture.log_theta.reshape(-1, patterns.width).astype("f")
        joint = (log_theta @ self.answers.T).reshape(shape)
        joint += patterns.by_pattern(patterns.log_sizes(mixture.gamma).astype("f"))
        joint -= joint.max(axis=1, keepdims=True)
        np.exp(np.maximum(joint, -60, out=joint), out=joint)
        joint *= (self.counts[source].astype("f") / joint.sum(axis=1))[:, None]
        by_level = (joint.reshape(len(log_theta), -1) @ self.answers).reshape(shape)
        by_group = patterns.by_group(joint).astype(float)
        return by_level.astype(float), by_group, np.zeros(len(source))


class SplitExpectation(Expectation):
    """For a table that is well filled: the patterns as a matrix, half by half.

    With A and B the classes' chances of each half of the answers, the probabilities
    are ``A.T @ B``, which needs no exponential for each pattern. It works in single
    precision, which is enough to tell starts apart.
    """

    def __init__(
        self, patterns: Patterns, counts: Array, halves: list[tuple[Patterns, Array]]
    ) -> None:
        (self.first, rows), (self.second, cols) = halves
        shape = self.first.size, self.second.size
        self.patterns = patterns
        self.entries = 8.0 * sum(shape)
        self.cases = counts.sum(axis=1)
        self.filled = rows * shape[1] + cols
        shares = counts / self.cases[:, None]
        self.shares = shares.astype("f")
        self.counts = np.zeros((len(counts), *shape), "f")
        self.counts[:, rows, cols] = shares
        self.saturated = special.xlogy(counts, shares).sum(axis=1)
        self.answers = [dense(half.answers).astype("f") for half, _ in halves]

    def __call__(
        self, mixture: Mixture, source: Array, with_llf: bool
    ) -> tuple[Array, Array, Array]:
        shape = (*mixture.gamma.shape[:2], -1)
        cases = self.cases[source, None, None]
        log_theta = mixture.log_theta.reshape(-1, self.first.width).astype("f")
        first, second = ((log_theta @ each.T).reshape(shape) for each in self.answers)
        first += self.first.by_pattern(self.first.log_sizes(mixture.gamma).astype("f"))
        for half in (first, second):
            np.exp(np.maximum(half, -40, out=half), out=half)
        llf = self.saturated[source]
        step = _IN_CACHE // self.counts[0].size + 1
        for part in blocks(len(source), step):
            a = first[part]
            b = second[part]
            sets = source[part]
            ratios = a.swapaxes(1, 2) @ b
            counts = self.counts[sets[0] if len(self.counts) == 1 else sets]
            np.divide(counts, ratios, out=ratios)
            of_first = b @ ratios.swapaxes(1, 2)
            b *= a @ ratios
            a *= of_first
            if with_llf:  # as a gap to the saturated model, which keeps its digits
                logs = ratios.reshape(len(sets), -1).take(self.filled, axis=1)
                logs += np.float32(TINY_SINGLE)
                logs = np.log(logs, out=logs) * self.shares[sets]
                llf[part] -= logs.sum(axis=1) * self.cases[sets]
        by_level = sum(
            half.reshape(len(log_theta), -1) @ answers
            for half, answers in zip((first, second), self.answers, strict=True)
        )
        by_group = self.first.by_group(first)
        return np.reshape(by_level, shape) * cases, by_group * cases, llf


def expectation_for(patterns: Patterns, counts: Array, classes: int) -> Expectation:
    items = patterns.levels.shape[1]
    halves = []
    if items <= 12 and patterns.size < 100_000:
        first, second = np.hsplit(patterns.levels, [items // 2])
        for levels, groups in ((first, patterns.groups), (second, 0 * patterns.groups)):
            key = groups.astype(float)
            for column in levels.T:
                key = key * (patterns.width + 1) + column
                key = np.unique(key, return_inverse=True)[1]
            _, example, place = np.unique(key, return_index=True, return_inverse=True)
            half = Patterns(
                levels[example], patterns.width, patterns.design, groups[example]
            )
            halves.append((half, place))
        if halves[0][0].size * halves[1][0].size < 6 * classes * patterns.size:
            return SplitExpectation(patterns, counts, halves)
    return (Expectation if issparse(patterns.answers) else Rough)(patterns, counts)

"""The latent class likelihood over distinct patterns of answers, in log space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ordcat._common import Array, Matrix, cached_property, slices
from ordcat.solvers.functions import Cached, Function, Node, Point
from ordcat.solvers.jacobian import Jacobian, Term
from ordcat.solvers.matrices import Constant, dense
from ordcat.solvers.problem import Batch

_DENSE_ANSWERS = 10_000_000
_KEPT_FEATURES = 200_000


@dataclass
class Mixture(Batch):
    log_theta: Array  # (batch, classes, levels of all items)
    gamma: Array  # (batch, classes, covariates): the logits of the classes
    direct: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (batch, effects)

    def __post_init__(self) -> None:
        if not self.direct.size:
            self.direct = np.zeros((len(self.gamma), 0))

    def permuted(self, order: Array) -> Mixture:
        chosen = np.arange(len(order))[:, None], order
        return Mixture(self.log_theta[chosen], self.gamma[chosen], self.direct)


class Tilt(NamedTuple):
    """The direct effects on one item: ``design @ effects`` is added to its logits.

    Its first level gets nothing, and each other level has an effect of each column.
    """

    item: int
    levels: slice  # among those of all items
    effects: slice  # among the direct effects, with the columns running fastest
    design: Array  # (patterns of the covariates, columns)

    def shifts(self, direct: Array) -> Array:
        """(batch, levels, patterns of the covariates)."""
        slopes = direct[:, self.effects].reshape(len(direct), -1, self.design.shape[1])
        return np.pad(slopes @ self.design.T, ((0, 0), (1, 0), (0, 0)))

    def log_chances(self, mixture: Mixture) -> Array:
        """(batch, classes, levels, patterns of the covariates)."""
        logits = (
            mixture.log_theta[:, :, self.levels, None]
            + self.shifts(mixture.direct)[:, None]
        )
        return special.log_softmax(logits, axis=2)


def normalised(logits: Array) -> tuple[Array, Array]:
    """Shares along the classes (axis 1), overwriting the logits; and the log totals."""
    top = logits.max(axis=1, keepdims=True)
    logits -= top
    shares = np.exp(logits, out=logits)
    totals = shares.sum(axis=1, keepdims=True)
    shares /= totals
    return shares, (np.log(totals) + top)[:, 0]


class Patterns:
    """``levels`` (patterns, items) numbers answers among all levels; -1 is missing.

    ``design`` has a row for each pattern of the covariates, and ``groups`` says which.
    """

    def __init__(
        self,
        levels: Array,
        width: int,
        design: Array,
        groups: Array,
        tilts: Sequence[Tilt] = (),
    ) -> None:
        self.tilts = tilts
        self.levels = levels
        self.width = width
        self.size = len(levels)
        self.design = design
        self.groups = groups

    def take(self, chosen: Array) -> Patterns:
        levels = self.levels[chosen]
        groups = self.groups[chosen]
        return Patterns(levels, self.width, self.design, groups, self.tilts)

    @cached_property
    def answers(self) -> Matrix:
        """A row of indicators for each pattern."""
        given = self.levels >= 0
        starts = np.append(0, np.cumsum(given.sum(axis=1)))
        index = np.int32 if starts[-1] < 2**31 else np.int64
        columns = self.levels[given].astype(index, copy=False)
        parts = np.ones(starts[-1]), columns, starts.astype(index)
        matrix = sparse.csr_array(parts, shape=(self.size, self.width))
        return matrix.toarray() if self.size * self.width <= _DENSE_ANSWERS else matrix

    def log_sizes(self, gamma: Array) -> Array:
        """(batch, classes, covariate patterns)."""
        if self.design.size == 1:  # NumPy is slow to reduce a short last axis
            logits = np.ascontiguousarray(gamma[:, :, 0].T)[None] * self.design
            return (logits - normalised(logits.copy())[1]).T
        logits = gamma @ self.design.T
        return logits - normalised(logits.copy())[1][:, None]

    def by_pattern(self, values: Array) -> Array:
        return values if len(self.design) == 1 else values[:, :, self.groups]

    def _log_joint(self, mixture: Mixture) -> Array:
        flat = mixture.log_theta.reshape(-1, self.width) @ self.answers.T
        joint = np.ascontiguousarray(flat).reshape(*mixture.gamma.shape[:2], self.size)
        joint += self.by_pattern(self.log_sizes(mixture.gamma))
        for tilt in self.tilts if mixture.direct.size else ():
            change = (
                tilt.log_chances(mixture) - mixture.log_theta[:, :, tilt.levels, None]
            )
            (answered,) = np.nonzero((level := self.levels[:, tilt.item]) >= 0)
            joint[:, :, answered] += change[
                :, :, level[answered] - tilt.levels.start, self.groups[answered]
            ]
        return joint

    def item_chances(self, mixture: Mixture, item: int, levels: Array) -> Array:
        """Of one mixture: (classes, patterns, the item's levels)."""
        for tilt in (each for each in self.tilts if each.item == item):
            return np.exp(tilt.log_chances(mixture)[0].swapaxes(1, 2))[:, self.groups]
        theta = np.exp(mixture.log_theta[0][:, None, levels])
        return np.broadcast_to(theta, (len(theta), self.size, theta.shape[2]))

    def posterior(self, mixture: Mixture) -> tuple[Array, Array]:
        """Of classes (batch, classes, patterns); each pattern's log probability."""
        joint = self._log_joint(mixture)
        totals = np.exp(joint, out=joint).sum(axis=1)
        if not totals.min() > 1e-250:  # only very many items need the log scale
            return normalised(self._log_joint(mixture))
        joint *= (1 / totals)[:, None]
        return joint, np.log(totals)

    def by_group(self, cases: Array) -> Array:
        if (count := len(self.design)) == 1:
            return cases.sum(axis=2, keepdims=True)
        rows = cases.reshape(-1, self.size)
        totals = [np.bincount(self.groups, row, count) for row in rows]
        return np.reshape(totals, (*cases.shape[:2], count))

    def tallies(self, cases: Array) -> tuple[Array, Array]:
        """Cases (batch, classes, patterns), summed by level and by covariates."""
        by_level = cases.reshape(-1, self.size) @ self.answers
        return by_level.reshape(*cases.shape[:2], self.width), self.by_group(cases)

    def features(self, part: slice) -> Array:
        return np.hstack([dense(self.answers[part]), self.design[self.groups[part]]])

    @cached_property
    def _all_features(self) -> Constant:
        return Constant(self.features(slice(None)))

    def spread(self, shares: Array, weights: Array) -> Array:
        """See :func:`_spread`."""
        width = self.width + self.design.shape[1]
        if self.size * width < _KEPT_FEATURES:
            return _spread(shares, weights, self._all_features)
        found: Any = sum(
            _spread(shares[:, :, part], weights[:, part], Constant(self.features(part)))
            for part in slices(
                self.size, len(shares) * width * shares.shape[1] ** 2 / 4
            )
        )
        return found


def _spread(shares: Array, weights: Array, features: Constant) -> Array:
    """The weighted sum over patterns of cov(class indicators) x outer(features)."""
    batch, classes, size = shares.shape
    width = features.shape[1]
    first, second = np.nonzero(np.arange(classes)[:, None] < np.arange(classes))
    products = shares[:, first] * (weights[:, None] * shares)[:, second]
    blocks = features.cross(products.reshape(-1, size), features)
    blocks = blocks.reshape(batch, len(first), width, width)
    found = np.zeros((batch, classes, width, classes, width))
    for pair, (a, b) in enumerate(zip(first, second, strict=True)):
        found[:, a, :, b] = found[:, b, :, a] = -blocks[:, pair]
        found[:, a, :, a] += blocks[:, pair]
        found[:, b, :, b] += blocks[:, pair]
    return found


class _Posterior(Cached[tuple[Array, Array, Array]]):
    """Cached at a point: the mixture, and what :meth:`Patterns.posterior` gives."""

    def __init__(
        self, inner: Function, patterns: Patterns, classes: int, direct: Function | None
    ) -> None:
        self.direct = direct
        self.inner = inner
        self.patterns = patterns
        self.classes = classes

    def value(self, at: Point) -> tuple[Array, Array, Array]:
        flat = at.value(self.inner).reshape(len(at.x), self.classes, -1)
        mixture = Mixture(*np.split(flat, [self.patterns.width], axis=2))
        if self.direct is not None:
            mixture.direct = at.value(self.direct)
        sizes = np.exp(self.patterns.log_sizes(mixture.gamma))
        return sizes, *self.patterns.posterior(mixture)


class LogProbability(Node):
    """Of each pattern; ``inner`` gives each class's log_theta, and then its gamma."""

    def __init__(
        self,
        inner: Function,
        patterns: Patterns,
        classes: int,
        direct: Function | None = None,
    ) -> None:
        self.inner = inner
        self.patterns = patterns
        self.size = patterns.size
        self.posterior = _Posterior(inner, patterns, classes, direct)

    def value(self, at: Point) -> Array:
        return at.value(self.posterior)[2]

    def _pull(self, at: Point, weights: Array) -> Array:
        sizes, shares, _ = at.value(self.posterior)
        by_level, by_group = self.patterns.tallies(shares * weights[:, None])
        excess = by_group - sizes * by_group.sum(axis=1, keepdims=True)
        by_class = np.concatenate([by_level, excess @ self.patterns.design], axis=2)
        return by_class.reshape(len(at.x), -1)

    def gradient(self, at: Point, weights: Array) -> Array:
        return self.inner.gradient(at, self._pull(at, weights))

    def jacobian(self, at: Point) -> Jacobian:
        sizes, shares, _ = at.value(self.posterior)
        patterns = self.patterns
        features = self.patterns.features(slice(None))
        scores = shares[..., None] * features
        of_class = slice(patterns.width, None)
        scores[..., of_class] -= (
            sizes[..., patterns.groups, None] * features[:, of_class]
        )
        scores = scores.transpose(0, 2, 1, 3).reshape(len(at.x), self.size, -1)
        return Jacobian(scores @ at.jacobian(self.inner).stack())

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        sizes, shares, _ = at.value(self.posterior)
        patterns = self.patterns
        batch = len(at.x)
        hessian = patterns.spread(shares, weights)
        groups = len(patterns.design)
        of_class = slice(patterns.width, None)
        totals = np.stack(
            [np.bincount(patterns.groups, row, groups) for row in weights]
        )
        of_sizes = _spread(sizes, totals, Constant(patterns.design))
        hessian[:, :, of_class, :, of_class] -= of_sizes
        inner = at.jacobian(self.inner)
        bent = Jacobian(hessian.reshape(batch, self.inner.size, -1) @ inner.stack())
        own_term = Term(inner, np.ones((batch, self.inner.size)), bent)
        return [own_term, *self.inner.curvature(at, self._pull(at, weights))]

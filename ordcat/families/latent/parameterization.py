"""A latent class model in its logit parameters, and in its probabilities."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ordcat._common import Array, Matrix, cached_property
from ordcat._tolerances import SAME_FIT, TRACE_SHARE
from ordcat.constraints.bound import Axis
from ordcat.constraints.rows import Rows
from ordcat.constraints.space import Terms
from ordcat.families.latent.data import CLASS, LatentData
from ordcat.families.latent.items import LEAST_LOG, Items
from ordcat.families.latent.space import LatentSpace
from ordcat.likelihood.parameterization import Parameterization, Parts
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import Constant, along_axis, compact, selection
from ordcat.solvers.mixture.direct import TiltedLogProbability
from ordcat.solvers.mixture.likelihood import LogProbability, Mixture, Patterns
from ordcat.solvers.problem import Estimates, largest


def contrasts(size: int, coding: str) -> Array:
    """Dummy coding leaves out the first level; in effects it is minus the rest."""
    matrix = np.eye(size, size - 1, -1)
    matrix[0] = -1 if coding == "effect" else 0
    return matrix


def with_intercept(coding: Array) -> Array:
    return np.column_stack([np.ones(len(coding)), coding])


class LatentParameterization(Parameterization):
    """x has the items, then the logits of the classes, and then any direct effects."""

    data: LatentData

    def __init__(
        self, data: LatentData, item_parameters: int, scaled: bool = True
    ) -> None:
        self.items: Items = data.items
        self.classes: int = data.n_classes
        self.patterns: Patterns = data.patterns
        self.class_coding = contrasts(self.classes, data.specification.coding)
        width = self.patterns.design.shape[1]
        # x holds the logits for whitened covariates, so that a year needs no centring.
        self.to_logits_of_class = data.whitening if scaled else np.eye(width)
        self.from_logits_of_class = np.linalg.inv(self.to_logits_of_class)
        self.n_items = item_parameters
        self.of_classes = slice(
            item_parameters, item_parameters + (self.classes - 1) * width
        )
        self.direct_units = (
            data.direct.spreads if scaled else np.ones(len(data.direct.names))
        )
        super().__init__(data, self.of_classes.stop + len(self.direct_units))

    @cached_property
    def rows(self) -> Rows:
        """Less the sums over all the levels that anyone chose, which are 1 anyway."""
        rows = super().rows
        levels = self.data.table.levels
        n_levels = sum(len(levels[name]) for name in self.items.names)
        if not len(rows) or self.items.width == n_levels:
            return rows
        rng = np.random.default_rng(0)
        shape = (3, self.classes)
        anywhere = Mixture(
            self.items.log_shares(rng.uniform(1, 9, (*shape, self.items.width))),
            rng.normal(size=(*shape, self.patterns.design.shape[1])),
        )
        with np.errstate(all="ignore"):
            sizes = largest(rows.function(self.x_of(anywhere)).T)
        return rows.take(~(sizes < TRACE_SHARE))

    def on(self, patterns: Patterns) -> Self:
        """The same parameterization for other data."""
        _ = self.inner, self.constraints  # built once, and shared
        other = copy.copy(self)
        other.patterns = patterns
        return other

    @cached_property
    def for_solving(self) -> LatentParameterization:
        """The same model in the parameters in which its constraints are simplest."""
        return self

    @cached_property
    @abstractmethod
    def log_theta(self) -> Function:
        """Class by class, the log probability of each level."""

    @cached_property
    def theta(self) -> Function:
        return functions.exp(self.log_theta)

    @cached_property
    def item_groups(self) -> Array:
        count = len(self.items.names)
        return (np.arange(self.classes)[:, None] * count + self.items.item_of).ravel()

    def _of_classes(self, coding: Array) -> Function:
        return self.x[self.of_classes].mapped(np.kron(coding, self.to_logits_of_class))

    @cached_property
    def class_params(self) -> Function:
        return self._of_classes(np.eye(self.classes - 1))

    @cached_property
    def direct_params(self) -> Function:
        return self.x[self.of_classes.stop :] * (1 / self.direct_units)

    @cached_property
    def direct(self) -> Function:
        """Per standard deviation of each column."""
        return self.direct_params * self.data.direct.spreads

    @cached_property
    def gamma(self) -> Function:
        return self._of_classes(self.class_coding)

    @cached_property
    def log_sizes(self) -> Function:
        """Class by class, its log probability at each pattern of the covariates."""
        return self.log_sizes_at(self.patterns.design)

    def log_sizes_at(self, design: Array) -> Function:
        shape = self.classes, design.shape[1]
        logits = self.gamma.mapped(along_axis(design, shape, 1))
        return functions.log_softmax(logits, np.arange(logits.size) % len(design))

    @cached_property
    def class_sizes(self) -> Function:
        totals = self.data.group_totals
        mean = along_axis(totals[None] / totals.sum(), (self.classes, len(totals)), 1)
        return functions.exp(self.log_sizes).mapped(mean)

    @cached_property
    def log_parts(self) -> Function:
        """Of the items' levels and of the classes."""
        return functions.concatenate([self.log_theta, functions.log(self.class_sizes)])

    @cached_property
    def inner(self) -> Function:
        places = np.arange(self.log_theta.size + self.gamma.size)
        parts = np.split(places, [self.log_theta.size])
        order = np.hstack([part.reshape(self.classes, -1) for part in parts]).ravel()
        return functions.concatenate([self.log_theta, self.gamma])[order]

    def log_prob(self, patterns: Patterns) -> Function:
        node = LogProbability(self.inner, patterns, self.classes)
        if patterns.tilts:
            node = TiltedLogProbability(
                self.inner, self.log_theta, self.direct, patterns, self.classes
            )
        return functions.wrap(node, self.n)

    def mixture(self, x: Array) -> Mixture:
        shape = (len(x), self.classes, -1)
        log_theta = np.maximum(self.log_theta(x), LEAST_LOG)
        return Mixture(
            log_theta.reshape(shape),
            np.array(self.gamma(x)).reshape(shape),
            self.direct(x),
        )

    @cached_property
    def params(self) -> Function:
        return functions.concatenate(
            [self.x[: self.n_items], self.class_params, self.direct_params]
        )

    def working(self, params: Array) -> Array:
        undone = np.kron(np.eye(self.classes - 1), self.from_logits_of_class)
        of_items, of_classes, direct = np.hsplit(
            params, [self.n_items, self.of_classes.stop]
        )
        return np.hstack([of_items, of_classes @ undone.T, direct * self.direct_units])

    def misfit(self, mixture: Mixture) -> Array | float:
        """How far some probabilities are from the nearest that x can give."""
        return 0.0

    @abstractmethod
    def _item_x(self, log_theta: Array) -> Array: ...

    @abstractmethod
    def columns(self, item: int) -> Array:
        """Where an item's parameters stand in x."""

    def x_of(self, mixture: Mixture) -> Array:
        inverse = np.linalg.inv(with_intercept(self.class_coding))[1:]
        logits = inverse @ mixture.gamma @ self.from_logits_of_class.T
        of_items = self._item_x(mixture.log_theta.reshape(len(logits), -1))
        direct = np.zeros((len(logits), len(self.direct_units)))
        if mixture.direct.shape == direct.shape:
            direct = mixture.direct * self.direct_units / self.data.direct.spreads
        return np.hstack([of_items, logits.reshape(len(logits), -1), direct])

    @cached_property
    def space(self) -> LatentSpace:
        data = self.data
        labels = pd.RangeIndex(1, self.classes + 1)
        levels = {name: data.table.levels[name] for name in self.items.names}
        shape = self.classes - 1, len(self.to_logits_of_class)
        positions = data.n_item_params + np.arange(math.prod(shape)).reshape(shape)
        terms = Terms(data.covariates.design, positions, Axis(CLASS, tuple(labels[1:])))
        return LatentSpace(
            data.model_name,
            levels
            | {CLASS: labels}
            | {name: data.table.levels[name] for name in data.fixed},
            data.names,
            lambda: self.params,
            terms,
            self.items,
            self.theta,
            self.log_theta,
            lambda: self.class_sizes,
            data,
            self.log_sizes_at,
            self.direct,
        )

    @property
    def entries(self) -> float:
        jacobians = 1 + len(self.direct_units) * (1 + self.classes)
        return max(
            3 * self.inner.size**2, self.patterns.size * self.classes * jacobians
        )

    def pseudo_counts(self, pseudo: Array | float) -> tuple[Array, Array]:
        """By level, and for each class spread over the patterns of the covariates."""
        shape = self.classes, self.items.width + 1
        table = np.broadcast_to(pseudo, shape[0] * shape[1]).reshape(shape)
        groups = len(self.patterns.design)
        return table[:, :-1], np.tile(table[:, -1:] / groups, groups)

    def complete_data(self, by_level: Array, by_group: Array) -> Parts:
        """Minus the log-likelihood if the classes were known."""
        parts = [(self.log_theta, -by_level.reshape(len(by_level), -1))]
        if by_group.any():
            parts.append((self.log_sizes, -by_group.reshape(len(by_group), -1)))
        return parts

    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        imaginary = (
            np.tile(n, (len(counts), 1, 1)) for n in self.pseudo_counts(pseudo)
        )
        return [
            *self.complete_data(*imaginary),
            (self.log_prob(self.patterns), -counts),
        ]

    def evaluated(
        self, x: Array, counts: Array, patterns: Patterns | None = None
    ) -> Estimates:
        log_prob = (patterns or self.patterns).posterior(self.mixture(x))[1]
        return Estimates.at(
            x, x[:, :0].copy(), (log_prob * counts).sum(1), len(self.rows)
        )

    def log_prob_of(self, x: Array, codes: Array) -> Array:
        """Of some patterns of answers, (batch, patterns)."""
        return self.data.patterns_of(codes).posterior(self.mixture(x))[1]

    def membership(self, x: Array, patterns: Patterns) -> Array:
        """The posterior of the classes (patterns, classes), averaged over rows of x."""
        mixtures = (self.mixture(each[None]) for each in x)
        total = sum(patterns.posterior(each)[0][0].T for each in mixtures)
        return np.asarray(total) / len(x)

    def singularity(self, point: Estimates) -> str | None:
        theta = np.exp(self.mixture(point.x).log_theta[0])
        distances = abs(theta[:, None] - theta).max(axis=2) + np.eye(len(theta))
        if distances.min() < SAME_FIT:
            return "two classes coincide, so they are not identified"
        return None


class ItemLogits(LatentParameterization):
    """For each item: the logits of its levels, then how each class differs in them."""

    def __init__(self, data: LatentData, scaled: bool = True) -> None:
        items = data.items
        classes = data.n_classes
        super().__init__(data, classes * (items.width - len(items.names)), scaled)
        by_class = with_intercept(self.class_coding)
        codings = [contrasts(size, data.specification.coding) for size in items.sizes]
        self.blocks = [np.kron(by_class, coding) for coding in codings]
        # Each item's constant is the one direction that its block lacks.
        inverses = (np.linalg.inv(with_intercept(coding))[1:] for coding in codings)
        self.inverses = [np.kron(np.linalg.inv(by_class), each) for each in inverses]
        self.by_item = np.argsort(np.tile(items.item_of, classes), kind="stable")

    def _joined(self, blocks: list[Array]) -> Matrix:
        """Block by block, with the rows class by class."""
        return sparse.csr_array(sparse.block_diag(blocks))[self.by_item.argsort()]

    @cached_property
    def log_theta(self) -> Function:
        logits = self.x[: self.n_items].mapped(compact(self._joined(self.blocks)))
        return functions.log_softmax(logits, self.item_groups)

    @cached_property
    def to_logits(self) -> Constant:
        return Constant(self._joined([each.T for each in self.inverses]).T)

    def _item_x(self, log_theta: Array) -> Array:
        return self.to_logits.dot(log_theta)

    def columns(self, item: int) -> Array:
        first = self.classes * (self.items.starts[item] - item)
        return first + np.arange(self.blocks[item].shape[1])

    @cached_property
    def for_solving(self) -> LatentParameterization:
        plain = ItemProbabilities(self.data)
        if len(plain.rows) != len(self.rows):
            return self
        return min(plain, self, key=lambda each: each.rows.function.curved_rows().sum())


class ItemProbabilities(LatentParameterization):
    """The items' probabilities as they are, so that they can reach zero."""

    def __init__(self, data: LatentData) -> None:
        super().__init__(data, data.n_classes * data.items.width)
        self.n_positive = self.n_items

    @cached_property
    def theta(self) -> Function:
        return self.x[: self.n_items]

    @cached_property
    def log_theta(self) -> Function:
        return functions.log(self.theta)

    def _item_x(self, log_theta: Array) -> Array:
        return np.exp(log_theta)

    @cached_property
    def params(self) -> Function:
        logits = self.log_theta.mapped(ItemLogits(self.data).to_logits.matrix)
        return functions.concatenate([logits, self.class_params, self.direct_params])

    @cached_property
    def identification(self) -> Function:
        groups = self.item_groups
        return self.theta.mapped(selection(groups, groups.max() + 1).T) - 1.0

    def columns(self, item: int) -> Array:
        return np.flatnonzero(np.tile(self.items.item_of, self.classes) == item)

    def check_consistent(self) -> None:
        self.rows.check_consistent(self.identification)

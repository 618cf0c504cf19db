"""The description of a bilinear model, and the record of its fits."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.cones import Cone
from ordcat.solvers.problem import Batch

Axes = tuple[int, ...]
_MET = 0.01  # the squared Hellinger distance, in cases, of two fits that have met


class Factor(NamedTuple):
    """A vector, laid along some axes of the table."""

    vector: int
    axes: Axes


class Product(NamedTuple):
    """One term. Its first factor carries its size; the others keep their length."""

    factors: tuple[Factor, ...]
    fixed: Array | None = None  # known scores, with an axis for each of the table's


class Vector(NamedTuple):
    cone: Cone
    # For scores, the weights of the levels along each axis: they are kept centred.
    weights: tuple[Array, ...] = ()


@dataclass(eq=False)
class Bilinear:
    """A log-linear part plus products of vectors, each within a cone."""

    shape: tuple[int, ...]
    margins: list[Axes]  # those that the log-linear part fits
    # The log-linear part (cells, effects), of full rank. If it has fewer rows than
    # the table has cells, each run of so many cells has effects of its own.
    design: Array
    vectors: list[Vector]
    products: list[Product]
    possible: Array | None = None  # False for the cells that are left out
    # Pairs of vectors of which the second can be added to the first at no cost.
    mixing: Sequence[tuple[int, int]] = ()

    @cached_property
    def cells(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def concave(self) -> bool:
        return all(len(product.factors) == 1 for product in self.products)

    @cached_property
    def plain(self) -> bool:
        """Whether it is one product of two vectors."""
        return [len(p.factors) for p in self.products] == [2] and len(self.vectors) == 2

    @cached_property
    def has_free_scores(self) -> bool:
        """Without an order, scores can run to infinity in far more ways."""
        return any(weights and not cone.bounded.any() for cone, weights in self.vectors)

    @cached_property
    def scores_by_layer(self) -> bool:
        """Whether a product of two sets of scores has a strength for each layer."""
        sizes = [cone.size for cone, weights in self.vectors if not weights]
        return max(sizes, default=1) > 1 and not self.patterns

    @cached_property
    def spans(self) -> list[slice]:
        """Where each vector stands when they are laid end to end."""
        return spans_of([vector.cone.size for vector in self.vectors])

    @cached_property
    def uses(self) -> list[list[tuple[Product, int]]]:
        """For each vector, its products and its place in each."""
        found: list[list[tuple[Product, int]]] = [[] for _ in self.vectors]
        for product in self.products:
            for place, factor in enumerate(product.factors):
                found[factor.vector].append((product, place))
        return found

    @cached_property
    def carriers(self) -> list[int]:
        """The vectors in which the model is linear, given the others."""
        return sorted({product.factors[0].vector for product in self.products})

    @cached_property
    def patterns(self) -> list[int]:
        """The vectors that lie along two axes."""
        return [k for k, vector in enumerate(self.vectors) if len(vector.weights) > 1]

    def laid(self, axes: Axes) -> tuple[int, ...]:
        """The shape in which values along some axes broadcast against the table."""
        return tuple(size if k in axes else 1 for k, size in enumerate(self.shape))

    def multiplied(self, product: Product, values: Array, *without: int) -> Array:
        """The product of the factors but those at some places, (*table, batch).

        ``values`` is (all vectors, batch). Axes along which nothing varies have size 1.
        """
        parts = [
            values[self.spans[vector]].reshape(*self.laid(axes), -1)
            for place, (vector, axes) in enumerate(product.factors)
            if place not in without
        ]
        if product.fixed is not None:
            parts.append(product.fixed[..., None])
        return (
            functools.reduce(np.multiply, parts)
            if parts
            else np.ones(self.laid(()) + (1,))
        )

    def interaction(self, values: Array) -> Array:
        """The sum of all products, (*table, batch)."""
        total = np.zeros((*self.shape, values.shape[1]))
        for product in self.products:
            total += self.multiplied(product, values)
        return total


def main_effects(rows: int, cols: int) -> Array:
    """The design of independence in a two-way table."""
    return np.hstack(
        [np.repeat(np.eye(rows), cols, 0), np.tile(np.eye(cols)[:, 1:], (rows, 1))]
    )


def row_column_model(rows: Cone, cols: Cone) -> Bilinear:
    """Goodman's RC model of a two-way table."""
    vectors = [Vector(c, (np.full(c.size, 1 / c.size),)) for c in (rows, cols)]
    shape, product = (rows.size, cols.size), Product((Factor(0, (0,)), Factor(1, (1,))))
    return Bilinear(shape, [(0,), (1,)], main_effects(*shape), vectors, [product])


def spans_of(sizes: Sequence[int]) -> list[slice]:
    ends = list(itertools.accumulate(sizes))
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


@dataclass
class Maxima(Batch):
    """One fit for each member."""

    values: Array  # (batch, all vectors)
    log_prob: Array  # (batch, cells); exact even where the values are huge
    converged: Array
    residual: Array  # of the KKT conditions; NaN if Newton's method was not needed
    n_starts: Array
    n_best: Array


def ranked(table: Array, llf: Array) -> tuple[Array, Array]:
    """Members by table and then from the best down; and each one's rank."""
    order = np.lexsort((-llf, table))
    return order, np.arange(len(order)) - np.searchsorted(table[order], table[order])


def leaders(
    table: Array, llf: Array, log_prob: Array, cases: Array, starts: Array
) -> Array:
    """The members, best first, that have not met the next better one of their table.

    ``log_prob`` is (cells, members). A leader takes over its followers' ``starts``.
    """
    order, ranks = ranked(table, llf)
    roots = np.exp((log_prob.take(order, 1) / 2).astype("f"))
    distance = (np.diff(roots, axis=1) ** 2).sum(axis=0) * cases[order[1:]]
    leads = np.append(True, (ranks[1:] == 0) | ~(distance < _MET))
    met = np.add.reduceat(starts[order], np.flatnonzero(leads))
    starts[order] = 0
    starts[order[leads]] = met
    return order[leads]

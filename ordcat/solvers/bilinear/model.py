"""The description of a bilinear model, and the record of its fits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.solvers.bilinear.cones import Cone
from ordcat.solvers.bilinear.stacks import times
from ordcat.solvers.matrices import Constant
from ordcat.solvers.problem import SolverReport

Axes = tuple[int, ...]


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

    def centring(self) -> Array:
        sides = [np.eye(len(w)) - w for w in self.weights] or [np.eye(self.cone.size)]
        return sides[0] if len(sides) == 1 else np.kron(*sides)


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
    def is_ordered_rc(self) -> bool:
        """Whether it is one product of two ordered sets of scores, in all cells."""
        ordered = all(cone.sign and weights for cone, weights in self.vectors)
        return self.plain and ordered and self.possible is None

    @cached_property
    def has_free_scores(self) -> bool:
        """Without an order, scores can run to infinity in far more ways."""
        return any(weights and not cone.has_bounds for cone, weights in self.vectors)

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

    @cached_property
    def _factor_axes(self) -> set[Axes]:
        return {f.axes for product in self.products for f in product.factors}

    @cached_property
    def laid(self) -> dict[Axes, tuple[int, ...]]:
        """The shape in which values along some axes broadcast against the table."""
        return {
            axes: tuple([size if k in axes else 1 for k, size in enumerate(self.shape)])
            for axes in {(), *self._factor_axes, *self.margins}
        }

    @cached_property
    def places(self) -> dict[Axes, Array]:
        """For each cell, its place in a vector that lies along some axes."""
        table = np.zeros(self.shape, dtype=int)
        return {
            axes: (table + np.arange(math.prod(shape)).reshape(shape)).ravel()
            for axes, shape in self.laid.items()
            if axes in self._factor_axes
        }

    @cached_property
    def gap_spans(self) -> list[slice]:
        """Where each vector stands in z, the coordinates of the cones."""
        return spans_of([len(cone.bounded) for cone, _ in self.vectors])

    @cached_property
    def floor(self) -> Array:
        """The least z, as a column."""
        bounded = [b for cone, _ in self.vectors for b in cone.bounded.tolist()]
        return np.where(bounded, 0, -np.inf)[:, None]

    @cached_property
    def carrying(self) -> Array:
        """The carriers' places in z."""
        return np.r_[tuple(self.gap_spans[k] for k in self.carriers)]

    @cached_property
    def basis(self) -> Array:
        return _block_diagonal([cone.basis for cone, _ in self.vectors])

    @cached_property
    def reader(self) -> Array:
        return _block_diagonal([cone.coordinates for cone, _ in self.vectors])

    @cached_property
    def same_vector(self) -> Array:
        """(z, values): 1 where the two belong to one vector."""
        return _block_diagonal([np.ones(c.coordinates.shape) for c, _ in self.vectors])

    @cached_property
    def centring(self) -> Array:
        """The matrix that takes the weighted means out of all scores."""
        return _block_diagonal([vector.centring() for vector in self.vectors])

    @cached_property
    def effects(self) -> Constant:
        """The design, which for a long table is mostly zeros."""
        return Constant(self.design)

    def design_gram(self, weights: Array) -> Array:
        """X'WX for weights (rows of the design, batch)."""
        if self.design.size * self.design.shape[1] < 1e5:
            size = self.design.shape[1]
            return times(self._design_squares, weights).reshape(size, size, -1)
        return self.effects.cross(weights.T, self.effects).transpose(1, 2, 0)

    @cached_property
    def _design_squares(self) -> Array:
        return (self.design.T[:, None] * self.design.T).reshape(-1, len(self.design))

    def multiplied(self, product: Product, values: Array, *without: int) -> Array:
        """The product of the factors but those at some places, (*table, batch).

        ``values`` is (all vectors, batch). Axes along which nothing varies have size 1.
        """
        found = None if product.fixed is None else product.fixed[..., None]
        for place, (vector, axes) in enumerate(product.factors):
            if place not in without:
                part = values[self.spans[vector]].reshape(*self.laid[axes], -1)
                found = part if found is None else found * part
        return np.ones(self.laid[()] + (1,)) if found is None else found

    def has_interaction(self, values: Array) -> Array:
        """Which members have a carrier that is not zero."""
        found = np.zeros(values.shape[1], dtype=bool)
        for vector in self.carriers:
            found |= values[self.spans[vector]].any(axis=0)
        return found

    def interaction(self, values: Array) -> Array:
        """The sum of all products, (cells, batch)."""
        total = np.zeros((*self.shape, values.shape[1]))
        for product in self.products:
            total += self.multiplied(product, values)
        return total.reshape(self.cells, -1)


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """As SciPy's, which takes as long as a sweep."""
    found = np.zeros((sum(map(len, blocks)), sum(b.shape[1] for b in blocks)))
    row = col = 0
    for block in blocks:
        height, width = block.shape
        found[row : row + height, col : col + width] = block
        row = row + height
        col = col + width
    return found


@lru_cache(16)
def main_effects(rows: int, cols: int) -> Array:
    """The design of independence in a two-way table."""
    row, col = np.divmod(np.arange(rows * cols), cols)
    return np.hstack([np.eye(rows)[row], np.eye(cols)[col, 1:]])


def row_column_model(rows: Cone, cols: Cone) -> Bilinear:
    """Goodman's RC model of a two-way table."""
    vectors = [Vector(c, (np.full(c.size, 1 / c.size),)) for c in (rows, cols)]
    shape = (rows.size, cols.size)
    product = Product((Factor(0, (0,)), Factor(1, (1,))))
    return Bilinear(shape, [(0,), (1,)], main_effects(*shape), vectors, [product])


def spans_of(sizes: Sequence[int]) -> list[slice]:
    ends = list(itertools.accumulate(sizes))
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


@dataclass
class Maxima(SolverReport):
    """One fit for each member; the residual is NaN if sweeps alone reached it."""

    values: Array  # (batch, all vectors)
    log_prob: Array  # (batch, cells); exact even where the values are huge

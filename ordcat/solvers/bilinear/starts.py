"""Starts for a bilinear model: singular vectors, edges of the cones, and noise.

A start sets all factors of a product but the first, which the first step then finds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, ROUNDING_ERROR, TINY, TRACE_SHARE
from ordcat.solvers.bilinear.cones import Cone
from ordcat.solvers.bilinear.corners import corner_starts, gap_starts
from ordcat.solvers.bilinear.model import Bilinear, Factor, Product

_MOST_EDGES = 60
_CORNERS = 12
# The scores at which starts towards a corner begin: at first, and in a further wave.
_FAR = 20.0
_ALSO_FAR = (4.0, 10.0)
_RANDOM = 8  # for each product


class _Start(NamedTuple):
    values: dict[int, Array]  # by vector, (size, batch) or (size, 1)
    wanted: Array | bool = True  # by which tables


class _Proposer:
    """The starts of one product, from what the log-linear part leaves unexplained."""

    def __init__(
        self, model: Bilinear, product: Product, shares: Array, fitted: Array
    ) -> None:
        self.sparse: Array = shares.reshape(-1, shares.shape[-1]).min(axis=0) == 0
        self.any_sparse = bool(self.sparse.any())
        scores = [f for f in product.factors if model.vectors[f.vector].weights]
        self.strength = next((f for f in product.factors if f not in scores), None)
        self.pair = (scores[0], scores[1]) if len(scores) == 2 else None
        self.ordered = any(model.vectors[f.vector].cone.has_bounds for f in scores[:1])
        self.shared = self.pair is not None and scores[0].vector == scores[1].vector
        if self.pair and product.fixed is not None:  # it acts in part of the table
            acts = product.fixed[..., None]
            shares = shares * acts
            fitted = fitted * acts
        self.model = model
        self.shares = shares
        self.fitted = fitted

    def _cone(self, factor: Factor) -> Cone:
        return self.model.vectors[factor.vector].cone

    def _two_way(self, cells: Array) -> Array:
        """Summed to the axes of the two sets of scores, (batch, rows, columns)."""
        assert self.pair is not None
        axes = [cells.ndim - 1, *self.pair[0].axes, *self.pair[1].axes]
        return np.einsum(cells, range(cells.ndim), axes)

    def _start(
        self,
        scores: Array | None,
        wanted: Array | bool = True,
        strength: Array | None = None,
    ) -> _Start:
        values = {}
        if self.pair and scores is not None:
            values[self.pair[1].vector] = scores.reshape(len(scores), -1)
        if self.strength and not self.shared:
            if strength is None:
                strength = np.ones(self._cone(self.strength).size)
            values[self.strength.vector] = strength[:, None]
        return _Start(values, wanted)

    def singular_vectors(self, weights: Array | float = 1.0) -> list[Array]:
        """Column scores (size, batch), the most promising first."""
        excess = self._two_way((self.shares - self.fitted) * weights)
        fitted = self._two_way(self.fitted)
        if self.shared:
            excess, fitted = (each + each.swapaxes(1, 2) for each in (excess, fitted))
        rows = np.sqrt(fitted.sum(axis=2) + TINY)
        cols = np.sqrt(fitted.sum(axis=1) + TINY)
        right = np.linalg.svd(excess / rows[:, :, None] / cols[:, None], False)[2]
        scaled = right / cols[:, None] * (cols[:, None] > 1e-15)
        return list(scaled.transpose(1, 2, 0)[: min(excess.shape[1:]) - 1])

    def _answers(self, row_scores: Array) -> list[Array]:
        """The column scores that suit some row scores best."""
        excess = self._two_way(self.shares - self.fitted)
        totals = self._two_way(self.fitted).sum(axis=1, keepdims=True) + TRACE_SHARE
        return list((row_scores @ excess / totals).transpose(1, 2, 0))

    def _steepest(self, row_scores: Array, layers: Array | None = None) -> Array:
        """The answers within their cone, as (columns, row scores, batch).

        Projected with equal weights, scores that would gain can become a constant.
        """
        assert self.pair is not None
        excess = self.shares - self.fitted
        fitted = self.fitted
        if layers is not None:
            excess = excess * layers
            fitted = fitted * layers**2
        totals = self._two_way(fitted).sum(axis=1).T[:, None] + ROUNDING_ERROR
        free = (row_scores @ self._two_way(excess)).T / totals
        weights = totals.repeat(len(row_scores), 1).reshape(len(totals), -1)
        found = self._cone(self.pair[1]).project(free.reshape(weights.shape), weights)
        return found.reshape(free.shape)

    def _best_edge(self, strength: Array) -> Array:
        """The steepest answer to that edge of the rows' cone which gains most."""
        assert self.pair is not None
        edges = self._cone(self.pair[0]).edges
        layers = np.asarray(self._by_layer(strength))
        scores = self._steepest(edges, layers)
        fitted = self._two_way(self.fitted * layers**2) + ROUNDING_ERROR
        rows = fitted.sum(axis=2).T
        cols = fitted.sum(axis=1).T[:, None]
        spread = edges**2 @ rows - (edges @ rows) ** 2 / rows.sum(axis=0)
        gains = (cols * scores**2).sum(axis=0) / (spread + ROUNDING_ERROR)
        return scores[:, gains.argmax(axis=0), np.arange(len(fitted))]

    def _along(self, strength: Array) -> Iterator[_Start]:
        """The singular vectors and corners of the layers, as a strength weighs them."""
        assert self.pair is not None
        best = self.singular_vectors(self._by_layer(strength))[0]
        signs = (1,) if all(self._cone(f).free for f in self.pair) else (1, -1)
        yield from (self._start(sign * best, True, strength) for sign in signs)
        if self.any_sparse and not self.shared:
            yield from self._corners(_FAR, _CORNERS // 2, strength)

    def systematic(self, dimension: int) -> Iterator[_Start]:
        """The likeliest comes first. ``dimension`` counts the like products before."""
        if not self.pair:
            yield self._start(None)
        else:
            yield from (self._start(*each) for each in self._scores(dimension))
            yield from self._corners(_FAR) if self.any_sparse else ()
        if self.strength and (cone := self._cone(self.strength)).size > 1:
            edges = np.eye(cone.size) if cone.free else cone.edges
            for edge in edges[:: len(edges) // 8 + 1]:
                if self.pair:
                    yield from self._along(edge)
                elif not self.ordered:
                    yield self._start(None, True, edge)
            if self.ordered and not self.shared:
                # Against an order, a single layer may be all that can gain.
                for edge in edges[:: len(edges) // _MOST_EDGES + 1]:
                    yield self._start(self.pair and self._best_edge(edge), True, edge)

    def _scores(self, dimension: int) -> Iterator[tuple[Array, Array | bool]]:
        """Column scores, and the tables that want them."""
        assert self.pair is not None
        rows, cols = map(self._cone, self.pair)
        if cols.has_bounds:
            yield cols.inside, True
        elif rows.has_bounds:
            yield self._answers(rows.inside[None])[0], True
        if self.shared or not (rows.sign or cols.sign):
            vectors = self.singular_vectors()
            turn = min(dimension, len(vectors) - 1)
            leading = (vectors[turn:] + vectors[:turn])[: 4 if self.shared else 3]
            if len(leading) > 1:
                leading += [leading[0] + leading[1], leading[0] - leading[1]]
            signs = (1,) if rows.free and cols.free else (1, -1)
            yield from ((sign * each, True) for sign in signs for each in leading)
        # From independence, the steepest ascent starts on an edge of either cone.
        by_rows = (len(rows.edges) or np.inf) < (len(cols.edges) or np.inf)
        for cone, side, always in ((cols, 1, not by_rows), (rows, 0, by_rows)):
            always &= not cone.free
            if (always or self.any_sparse) and (side or not self.shared):
                edges = np.eye(cone.size) if cone.free else cone.edges
                edges = edges[:: len(edges) // _MOST_EDGES + 1]
                for each in edges if side else self._steepest(edges).swapaxes(0, 1):
                    yield each, always or self.sparse

    def far_out(self, seed: int) -> Iterator[_Start]:
        """Deep in a valley, the rest of the table can find a valley of its own."""
        if self.strength and self._cone(self.strength).size > 1:
            rng = np.random.default_rng([seed, 1])
            for _ in range(3 * _RANDOM):
                yield self.random(rng, spread=3)._replace(wanted=self.sparse)
        if not self.pair:
            return
        for far in _ALSO_FAR:
            yield from self._corners(far)
        if not self.shared and all(self._cone(factor).free for factor in self.pair):
            tables = self._two_way(self.shares)
            wanted, rows, cols = gap_starts(tables)
            yield from self._with_both(wanted, rows, cols)
            wanted, cols, rows = gap_starts(tables.swapaxes(1, 2))
            yield from self._with_both(wanted, rows, cols)

    def _corners(
        self, far: float, count: int = _CORNERS, strength: Array | None = None
    ) -> list[_Start]:
        """With ``strength``, of the blocks that are empty where it is not zero."""
        assert self.pair is not None
        first, second = self.pair
        possible = self.model.possible
        tables = self._two_way(
            self.shares * (np.abs(self._by_layer(strength)) > NEGLIGIBLE)
        )
        cones = self._cone(first), self._cone(second)
        if not all(cone.free or len(cone.edges) for cone in cones):
            return []
        unknown = np.zeros(tables.shape[1:], dtype=bool)
        if possible is not None:
            unknown = self._two_way(1.0 * possible[..., None])[0] == 0
            rows = tables.sum(axis=2)[:, :, None]
            cols = tables.sum(axis=1)[:, None]
            tables = tables + unknown * rows * cols
        found = corner_starts(tables, unknown, cones, count, far)
        return self._with_both(*found, strength)

    def _by_layer(self, strength: Array | None) -> Array | float:
        if strength is None or self.strength is None:
            return 1.0
        return strength.reshape(*self.model.laid[self.strength.axes], 1)

    def _with_both(
        self, wanted: Array, rows: Array, cols: Array, strength: Array | None = None
    ) -> list[_Start]:
        """Starts that set the scores of both sides, (levels, starts, batch)."""
        assert self.pair is not None
        first, second = self.pair
        starts = []
        for k, chosen in enumerate(wanted & self.sparse):
            if not self.shared:
                values = self._start(cols[:, k], True, strength).values
                starts.append(_Start(values | {first.vector: rows[:, k]}, chosen))
                continue
            assert self.strength is not None
            ones = np.ones((self._cone(self.strength).size, 1))
            for sign in (1, -1):
                values = {self.strength.vector: sign * ones * 0.3}
                starts.append(_Start({second.vector: rows[:, k], **values}, chosen))
        return starts

    def random(self, rng: np.random.Generator, spread: float = 0) -> _Start:
        """``spread`` is the standard deviation of the log sizes of the strengths."""

        def draw(factor: Factor) -> Array:
            cone = self._cone(factor)
            size = len(cone.bounded)
            z = np.where(cone.bounded, rng.gamma(0.5, size=size), rng.normal(size=size))
            if spread and factor is self.strength:
                z *= np.exp(rng.normal(0, spread, len(z)))
                z /= abs(z).max()
            return cone.basis @ z

        scores = None
        if self.pair and not self.shared and rng.random() < 0.5:
            scores = self._answers(draw(self.pair[0])[None])[0]
        elif self.pair:
            scores = draw(self.pair[1])
        return self._start(scores, True, draw(self.strength) if self.strength else None)


class Starts(NamedTuple):
    """Which starts to make: by default all that the table calls for."""

    number: int | None
    seed: int
    wave: Literal["usual", "random", "far"] = "usual"


def _proposals(
    model: Bilinear, shares: Array, fitted: Array, plan: Starts
) -> Iterator[_Start]:
    products = [p for p in model.products if len(p.factors) > 1]
    proposers = [_Proposer(model, product, shares, fitted) for product in products]
    if plan.wave != "random":
        kinds = [
            ([f.axes for f in p.factors], id(p.fixed) if q.pair else None)
            for p, q in zip(products, proposers, strict=True)
        ]
        lists = [
            p.systematic(kinds[:k].count(kinds[k])) for k, p in enumerate(proposers)
        ]
        base = {vector: v for each in lists for vector, v in next(each).values.items()}
        yield _Start(base)
        if plan.number == 1:
            return
        if plan.wave == "far":
            lists = [p.far_out(plan.seed) for p in proposers]
        elif plan.number:  # no wave follows the number that the user asks for
            lists = [
                itertools.chain(each, p.far_out(plan.seed) if p.any_sparse else ())
                for each, p in zip(lists, proposers, strict=True)
            ]
        # One product at a time leaves its likeliest start.
        for k, each in enumerate(lists):
            if kinds[k] not in kinds[k + 1 :] or not model.mixing:
                yield from (_Start(base | s.values, s.wanted) for s in each)
    if plan.wave == "far":
        return
    always = not model.plain or plan.number is not None
    if always or proposers[0].any_sparse:
        rng = np.random.default_rng([plan.seed, *[1] * (plan.wave == "random")])
        for _ in range(plan.number or _RANDOM * len(products)):
            values = {k: v for p in proposers for k, v in p.random(rng).values.items()}
            yield _Start(values, always or proposers[0].sparse)


def starting_values(
    model: Bilinear, shares: Array, fitted: Array, plan: Starts
) -> tuple[Array, Array]:
    """The table of each start, and its values (all vectors, starts).

    ``fitted`` is the log-linear part alone. No table's starts depend on the others.
    """
    batch = shares.shape[-1]
    if model.concave:
        size = sum(vector.cone.size for vector in model.vectors)
        return np.arange(batch), np.zeros((size, batch))
    starts = list(_proposals(model, shares, fitted, plan))
    used = np.empty((len(starts), batch), dtype=bool)
    stack = np.zeros((model.spans[-1].stop, *used.shape))
    for number, start in enumerate(starts):
        used[number] = start.wanted
        for vector, scores in start.values.items():
            stack[model.spans[vector], number] = scores
    if plan.number is not None:
        used &= used.cumsum(axis=0) <= plan.number
    stack = stack.reshape(len(stack), -1).compress(used.ravel(), axis=1)
    for vector in {vector for start in starts for vector in start.values}:
        cone = model.vectors[vector].cone
        values = stack[model.spans[vector]]
        if not cone.holds(values):
            values[:] = cone.project(values, np.ones(values.shape))
    return used.nonzero()[1], stack

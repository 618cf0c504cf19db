"""The coordinates of Newton's method, with the interaction's derivatives in them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import EXACT_ZERO, ROUNDING_ERROR, TINY, TINY_SQUARE
from ordcat.solvers.bilinear.members import Members
from ordcat.solvers.bilinear.model import Bilinear, spans_of
from ordcat.solvers.bilinear.stacks import diagonals, inverse_roots, times


class Profile:
    """Weighted least squares on the log-linear part, within each run of cells."""

    def __init__(
        self, model: Bilinear, weights: Array, roots: Array | None = None
    ) -> None:
        self.model = model
        self.weights = weights
        if roots is None:
            gram = model.design_gram(self._by_run(weights))
            diagonal = diagonals(gram)
            diagonal += EXACT_ZERO * diagonal + TINY_SQUARE
            # Vanishing cells can split a table, and an inverse would be all noise.
            roots = inverse_roots(gram)
        self.roots = roots

    def take(self, chosen: Array, axis: int) -> Profile:
        size = len(self.roots)
        batch = self.weights.shape[1]
        roots = self.roots.reshape(size, size, -1, batch).take(chosen, axis)
        weights = self.weights.take(chosen, axis)
        return Profile(self.model, weights, roots.reshape(size, size, -1))

    def _by_run(self, cells: Array) -> Array:
        """(cells, ..., batch) as (cells of a run, ..., runs times batch)."""
        length = len(self.model.design)
        if length == len(cells):
            return cells
        runs = np.moveaxis(cells.reshape(-1, length, *cells.shape[1:]), 0, -2)
        return runs.reshape(length, *cells.shape[1:-1], -1)

    def fitted(self, weighted: Array) -> Array:
        """X (X'WX)⁻¹ X' times (cells, batch) or (cells, columns, batch)."""
        design = self.model.effects
        sums = times(design.transposed.matrix, self._by_run(weighted))
        scores = times(self.roots, sums)
        found = times(design.matrix, times(self.roots.swapaxes(0, 1), scores))
        if len(found) == len(weighted):
            return found
        runs = found.reshape(*found.shape[:-1], -1, weighted.shape[-1])
        return np.moveaxis(runs, -2, 0).reshape(weighted.shape)

    def residuals(self, columns: Array) -> Array:
        weights = self.weights if columns.ndim == 2 else self.weights[:, None]
        return columns - self.fitted(weights * columns)


@dataclass
class Gaps(Members):
    """The vectors in their cones' coordinates z; for scores, the gaps between levels.

    ``values = origin + basis @ z``, and ``reader`` leads back.
    """

    z: Array
    origin: Array
    basis: Array  # (values, z), and the batch if the members' differ
    reader: Array

    @classmethod
    def at(cls, model: Bilinear, values: Array, ranked: bool = False) -> Gaps:
        """With ``ranked``, free scores have gaps too, in the order that they stand."""
        basis = model.basis
        reader = model.reader
        free = [k for k, (cone, _) in enumerate(model.vectors) if cone.sortable]
        if ranked and free:
            basis, reader = (_for_each(m, values.shape[1]) for m in (basis, reader))
            for k in free:
                span = model.spans[k]
                gaps = model.gap_spans[k]
                ranks = values[span].argsort(axis=0).argsort(axis=0)
                places = np.arange(len(ranks))[:, None]
                basis[span, gaps] = ranks[:, None] > places[:-1]
                reader[gaps, span] = np.diff(1.0 * (ranks == places[:, None]), axis=0)
        z = times(reader, values)
        z *= abs(z) > 5e-16 * (model.same_vector @ abs(values))
        return cls(np.maximum(z, model.floor), np.zeros(values.shape), basis, reader)

    def take(self, chosen: Array, axis: int = -1) -> Gaps:
        maps = (
            m if m.ndim == 2 else m.take(chosen, axis)
            for m in (self.basis, self.reader)
        )
        return Gaps(self.z.take(chosen, axis), self.origin.take(chosen, axis), *maps)

    def whiten(
        self, model: Bilinear, vector: int, values: Array, slopes: Array, chosen: Array
    ) -> None:
        """Measure a vector from where it stands, in units of its information.

        Layers of very different strength each pin down their own part of a pattern,
        and in fixed coordinates Newton's system would square the ratio between them.
        """
        triangle = np.linalg.qr(np.nan_to_num(slopes.transpose(2, 0, 1)[chosen]), "r")
        diagonal = np.einsum("bii->bi", triangle)
        floor = ROUNDING_ERROR * abs(diagonal).max(axis=1, keepdims=True) + TINY
        diagonal[:] = np.copysign(abs(diagonal) + floor, diagonal)
        if self.basis.ndim == 2:
            self.basis = _for_each(self.basis, len(chosen))
        span = model.spans[vector]
        gaps = model.gap_spans[vector]
        inverse = np.linalg.inv(triangle).transpose(1, 2, 0)
        self.basis[span, gaps, chosen] = times(model.basis[span, gaps], inverse)
        self.origin[span, chosen] = values[span, chosen]
        self.z[gaps, chosen] = 0

    def values(self, model: Bilinear, z: Array) -> Array:
        return model.centring @ (self.origin + times(self.basis, z))

    def _block(self, model: Bilinear, vector: int) -> Array:
        return self.basis[model.spans[vector], model.gap_spans[vector]]

    def jacobian(self, model: Bilinear, values: Array, vectors: Sequence[int]) -> Array:
        """Of the interaction in the coordinates of some vectors, (cells, z, batch)."""
        blocks = [self._block(model, k) for k in vectors]
        widths = [block.shape[1] for block in blocks]
        found = np.empty((*model.shape, sum(widths), values.shape[1]))
        for vector, block, span in zip(vectors, blocks, spans_of(widths), strict=True):
            parts = (
                block.reshape(
                    *model.laid[product.factors[place].axes], block.shape[1], -1
                )
                * model.multiplied(product, values, place)[..., None, :]
                for product, place in model.uses[vector]
            )
            found[..., span, :] = functools.reduce(np.add, parts)
        return found.reshape(model.cells, *found.shape[-2:])

    def second_order(self, model: Bilinear, values: Array, excess: Array) -> Array:
        """The sum over cells of ``excess`` times the interaction's Hessian."""
        size, batch = self.z.shape
        excess = excess.reshape(*model.shape, batch)
        half = np.zeros((size, size, batch))
        for product in model.products:
            placed = enumerate(product.factors)
            for (a, left), (b, right) in itertools.combinations(placed, 2):
                first, second = (self._block(model, f.vector) for f in (left, right))
                pairs = model.places[left.axes] * len(second) + model.places[right.axes]
                sums = np.bincount(
                    (pairs[:, None] * batch + np.arange(batch)).ravel(),
                    (excess * model.multiplied(product, values, a, b)).ravel(),
                    len(first) * len(second) * batch,
                ).reshape(len(first), len(second), batch)
                for block in (first, second):
                    sums = times(block.swapaxes(0, 1), sums).swapaxes(0, 1)
                rows, cols = (model.gap_spans[f.vector] for f in (left, right))
                half[rows, cols] += sums
        return half + half.swapaxes(0, 1)

    def stiffness(self, model: Bilinear, values: Array, scale: Array) -> Array:
        """A curvature of 1 in the directions that leave the fit alone."""
        lengths = [(k, k) for k in range(len(model.vectors)) if k not in model.carriers]
        pairs = [*lengths, *model.mixing]
        moves = np.zeros((len(values), len(pairs), scale.shape[1]))
        for number, (vector, other) in enumerate(pairs):
            moves[model.spans[vector], number] = values[model.spans[other]]
        moves = times(self.reader, moves) * scale[:, None]
        moves /= np.sqrt((moves * moves).sum(axis=0)) + TINY_SQUARE
        return times(moves, moves.swapaxes(0, 1))


def _for_each(matrix: Array, batch: int) -> Array:
    return np.repeat(matrix[..., None], batch, axis=2)

"""The coordinates of Newton's method, with the interaction's derivatives in them.

The batch is the first axis here.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.model import Bilinear, Factor, spans_of
from ordcat.solvers.bilinear.sweeps import centre
from ordcat.solvers.problem import largest


def _first(cells: Array) -> Array:
    return np.moveaxis(cells, -1, 0)


class Profile:
    """Weighted least squares on the log-linear part, within each run of cells."""

    def __init__(self, design: Array, weights: Array) -> None:
        self.weights = weights.reshape(len(weights), -1, len(design), 1)
        gram = (design * self.weights).swapaxes(2, 3) @ design
        diagonal = np.einsum("bsii->bsi", gram)
        diagonal += 1e-13 * diagonal + 1e-200
        # Vanishing cells can split a table, and an inverse would then be all noise.
        self.basis = design @ np.linalg.inv(np.linalg.cholesky(gram)).swapaxes(2, 3)
        self.dual = (self.basis * self.weights).swapaxes(2, 3)

    def residuals(self, columns: Array, chosen: Array | slice = slice(None)) -> Array:
        """Of each column of (batch, cells, columns)."""
        runs = columns.reshape(len(columns), *self.basis.shape[1:3], columns.shape[2])
        chosen = slice(None) if len(columns) == len(self.basis) else chosen
        return (runs - self.basis[chosen] @ (self.dual[chosen] @ runs)).reshape(
            columns.shape
        )

    def step(self, excess: Array) -> Array:
        """Newton's change of the log probabilities, for observed less fitted shares."""
        score = self.basis.swapaxes(2, 3) @ excess.reshape(self.weights.shape)
        return (self.basis @ score).reshape(excess.shape)


class Gaps:
    """Each vector in its cone's coordinates z; for scores, the gaps between levels."""

    def __init__(self, model: Bilinear, values: Array) -> None:
        self.model, self.bases, self.readers = model, [], []
        self.origin = np.zeros(values.shape)
        for (cone, _), span in zip(model.vectors, model.spans, strict=True):
            if cone.sortable:
                ranks = values[:, span].argsort(axis=1).argsort(axis=1)
                self.bases.append(1.0 * (ranks[:, :, None] > np.arange(cone.size - 1)))
                self.readers.append(
                    np.diff(
                        1.0 * (ranks[:, None] == np.arange(cone.size)[:, None]), axis=1
                    )
                )
            else:
                self.bases.append(
                    np.broadcast_to(cone.basis, (len(values), *cone.basis.shape))
                )
                self.readers.append(cone.coordinates[None])
        self.spans = spans_of([basis.shape[2] for basis in self.bases])
        self.bounded = np.array(
            [b for cone, _ in model.vectors for b in cone.bounded], bool
        )
        places = np.arange(len(self.bounded))
        self.carriers = np.concatenate(
            [places[:0], *(places[self.spans[k]] for k in model.carriers)]
        )
        parts = [self.read(k, values[:, span]) for k, span in enumerate(model.spans)]
        parts = [z * (abs(z) > 1e-15 * largest(z)[:, None]) for z in parts]
        self.z = np.hstack([values[:, :0], *parts])
        self.z = np.where(self.bounded, np.maximum(self.z, 0), self.z)

    def whiten(self, vector: int, values: Array, slopes: Array, chosen: Array) -> None:
        """Measure a vector from where it stands, in units of its information.

        Layers of very different strength each pin down their own part of a pattern,
        and in fixed coordinates Newton's system would square the ratio between them.
        """
        triangle = np.linalg.qr(np.nan_to_num(slopes[chosen]), "r")
        diagonal = np.einsum("bii->bi", triangle)
        diagonal[:] = np.copysign(
            abs(diagonal) + 1e-14 * largest(diagonal)[:, None] + 1e-100, diagonal
        )
        basis = self.bases[vector] = self.bases[vector].copy()
        basis[chosen] = basis[chosen] @ np.linalg.inv(triangle)
        span = self.model.spans[vector]
        self.origin[chosen, span] = values[chosen, span]
        self.z[chosen, self.spans[vector]] = 0

    def read(self, vector: int, values: Array) -> Array:
        return (self.readers[vector] @ values[:, :, None])[:, :, 0]

    def values(self, z: Array, chosen: Array) -> Array:
        pairs = zip(self.bases, self.spans, strict=True)
        values = np.hstack(
            [z[:, :0], *((b[chosen] @ z[:, s, None])[:, :, 0] for b, s in pairs)]
        )
        values += self.origin[chosen]
        for (_, weights), span in zip(
            self.model.vectors, self.model.spans, strict=True
        ):
            centre(centred := values[:, span].T.copy(), weights)
            values[:, span] = centred.T
        return values

    def laid(self, factor: Factor, chosen: Array | slice = slice(None)) -> Array:
        basis = self.bases[factor.vector][chosen]
        return basis.reshape(len(basis), *self.model.laid(factor.axes), basis.shape[2])

    def jacobian(
        self, values: Array, vectors: Sequence[int], chosen: Array | slice = slice(None)
    ) -> Array:
        """Of the interaction in the coordinates of some vectors, (batch, cells, z)."""
        model = self.model
        spans = spans_of([self.bases[vector].shape[2] for vector in vectors])
        width = spans[-1].stop if spans else 0
        found = np.empty((len(values), *model.shape, width))
        for vector, span in zip(vectors, spans, strict=True):
            parts = (
                self.laid(product.factors[place], chosen)
                * _first(model.multiplied(product, values.T, place))[..., None]
                for product, place in model.uses[vector]
            )
            found[..., span] = functools.reduce(np.add, parts)
        return found.reshape(len(values), model.cells, width)

    def bend(self, values: Array, excess: Array) -> Array:
        """The sum over cells of ``excess`` times the interaction's Hessian."""
        model, (batch, n) = self.model, self.z.shape
        found = np.zeros((batch, n, n))
        for product in model.products:
            for (a, left), (b, right) in itertools.combinations(
                enumerate(product.factors), 2
            ):
                weights = excess.reshape(batch, *model.shape) * _first(
                    model.multiplied(product, values.T, a, b)
                )
                if {*left.axes} & {*right.axes}:
                    sides = self.laid(left) * weights[..., None], self.laid(right)
                    first, second = (
                        np.broadcast_to(s, (*weights.shape, s.shape[-1])).reshape(
                            batch, model.cells, -1
                        )
                        for s in sides
                    )
                    block = first.swapaxes(1, 2) @ second
                else:
                    first, second = self.bases[left.vector], self.bases[right.vector]
                    kept = [0, *(k + 1 for k in left.axes + right.axes)]
                    pairs = np.einsum(weights, range(weights.ndim), kept)
                    block = (
                        first.swapaxes(1, 2)
                        @ pairs.reshape(batch, first.shape[1], -1)
                        @ second
                    )
                rows, cols = self.spans[left.vector], self.spans[right.vector]
                found[:, rows, cols] += block
                found[:, cols, rows] += block.swapaxes(1, 2)
        return found

    def stiffen(self, hessian: Array, values: Array, scale: Array) -> None:
        """Add a curvature of 1 in the directions that leave the fit alone."""
        model = self.model
        lengths = [(k, k) for k in range(len(model.vectors)) if k not in model.carriers]
        for vector, other in [*lengths, *model.mixing]:
            span = self.spans[vector]
            direction = self.read(vector, values[:, model.spans[other]])
            direction = _unit(direction * scale[:, span])
            hessian[:, span, span] += direction[:, :, None] * direction[:, None]


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-200)

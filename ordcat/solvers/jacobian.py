"""Batches of Jacobians, kept as scaled constants for as long as possible."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ordcat._common import Array, Matrix
from ordcat.solvers.matrices import Constant, diagonal, product


class Jacobian(NamedTuple):
    """``diag(scale) @ base``, where base is shared or (batch, rows, n)."""

    base: Constant | Array
    scale: Array | None = None

    def weigh(self, weights: Array) -> Array:
        return weights if self.scale is None else weights * self.scale

    def scaled(self, weights: Array) -> Jacobian:
        return Jacobian(self.base, self.weigh(weights))

    def dot(self, vectors: Array) -> Array:
        if isinstance(self.base, Constant):
            return self.weigh(self.base.dot(vectors))
        return self.weigh((self.base @ vectors[:, :, None])[:, :, 0])

    def pull(self, weights: Array) -> Array:
        """The transpose times a batch of vectors."""
        if isinstance(self.base, Constant):
            return self.base.transposed.dot(self.weigh(weights))
        return (self.weigh(weights)[:, None, :] @ self.base)[:, 0]

    def stack(self) -> Array:
        """As an array (batch or 1, rows, n)."""
        base = self.base.array[None] if isinstance(self.base, Constant) else self.base
        return base if self.scale is None else base * self.scale[:, :, None]

    def single(self) -> Matrix:
        """The matrix of a batch of one, sparse where it can be."""
        if not isinstance(self.base, Constant):
            return self.stack()[0]
        if self.scale is None:
            return self.base.matrix
        return product(diagonal(self.scale[0]), self.base.matrix)

    def premultiplied(self, matrix: Constant) -> Array:
        if isinstance(self.base, Constant) and self.scale is not None:
            return matrix.transposed.cross(self.scale, self.base)
        return matrix.times(self.stack())


class Term(NamedTuple):
    """One part of a Hessian: ``left.T @ diag(weights) @ right``."""

    left: Jacobian
    weights: Array
    right: Jacobian


def merged(terms: list[Term]) -> list[Term]:
    """Fold scales into the weights, and add terms with the same matrices."""
    found: dict[tuple[int, int], Term] = {}
    for left, weights, right in terms:
        key = (id(left.base), id(right.base))
        weights = left.weigh(right.weigh(weights))
        if key in found:
            weights = weights + found[key].weights
        found[key] = Term(Jacobian(left.base), weights, Jacobian(right.base))
    return list(found.values())


def assemble(terms: list[Term], batch: int, n: int) -> Array:
    """Sum the terms into (batch, n, n)."""
    total, diagonal = None, np.zeros((batch, n))
    for left, weights, right in merged(terms):
        if not (isinstance(left.base, Constant) and isinstance(right.base, Constant)):
            part = left.scaled(weights).stack().transpose(0, 2, 1) @ right.stack()
        elif left.base is right.base and left.base.squares is not None:
            diagonal += left.base.squares.dot(weights)
            continue
        else:
            part = left.base.cross(weights, right.base)
        total = part if total is None else np.add(total, part, out=total)
    total = np.zeros((batch, n, n)) if total is None else total
    np.einsum("bii->bi", total)[:] += diagonal
    return total

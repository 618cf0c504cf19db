"""Batches of Jacobians, kept as scaled constants for as long as possible."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ordcat._common import Array, Matrix, cached_property, slices
from ordcat.solvers.matrices import Constant, dense, diagonal, product


class Implicit(ABC):
    """A Jacobian (batch, size, n) that is too large to make unless it is needed."""

    batch: int
    size: int
    n: int

    @abstractmethod
    def dot(self, vectors: Array) -> Array:
        """Times vectors (batch, n)."""

    @abstractmethod
    def pull(self, weights: Array) -> Array:
        """Its transpose times weights (batch, size)."""

    @abstractmethod
    def rows(self, chosen: Array) -> Array:
        """(batch, chosen rows, n)."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """``self.T @ diag(w) @ self`` for weights (batch, size), as (batch, n, n)."""

    @cached_property
    def array(self) -> Array:
        return self.rows(np.arange(self.size))

    def premultiplied(self, matrix: Constant, scale: Array) -> Array:
        """``matrix @ diag(scale) @ self``, by its few rows or by its used columns."""
        columns = sparse.csc_array(matrix.matrix)
        used = np.flatnonzero(np.diff(columns.indptr))
        if matrix.shape[0] * self.size < 2 * len(used) * self.n:
            weights = (
                dense(matrix.matrix[[k]]) * scale for k in range(matrix.shape[0])
            )
            return np.stack([self.pull(each) for each in weights], axis=1)
        found = np.zeros((self.batch, matrix.shape[0], self.n))
        for part in slices(len(used), self.batch * self.n):
            rows = self.rows(used[part]) * scale[:, used[part], None]
            found += Constant(columns[:, used[part]]).times(rows)
        return found


class Jacobian(NamedTuple):
    """``diag(scale) @ base``, where base is shared or (batch, rows, n)."""

    base: Constant | Implicit | Array
    scale: Array | None = None

    def weigh(self, weights: Array) -> Array:
        return weights if self.scale is None else weights * self.scale

    def scaled(self, weights: Array) -> Jacobian:
        return Jacobian(self.base, self.weigh(weights))

    def dot(self, vectors: Array) -> Array:
        if isinstance(self.base, Constant | Implicit):
            return self.weigh(self.base.dot(vectors))
        return self.weigh((self.base @ vectors[:, :, None])[:, :, 0])

    def pull(self, weights: Array) -> Array:
        """The transpose times a batch of vectors."""
        if isinstance(self.base, Constant):
            return self.base.transposed.dot(self.weigh(weights))
        if isinstance(self.base, Implicit):
            return self.base.pull(self.weigh(weights))
        return (self.weigh(weights)[:, None, :] @ self.base)[:, 0]

    def stack(self) -> Array:
        """As an array (batch or 1, rows, n)."""
        base = self.base.array[None] if isinstance(self.base, Constant) else self.base
        base = base.array if isinstance(base, Implicit) else base
        return base if self.scale is None else base * self.scale[:, :, None]

    def single(self) -> Matrix:
        """The matrix of a batch of one, sparse where it can be."""
        if not isinstance(self.base, Constant):
            return self.stack()[0]
        if self.scale is None:
            return self.base.matrix
        return product(diagonal(self.scale[0]), self.base.matrix)

    def chosen(self, rows: Array) -> Matrix:
        """Some rows of :meth:`single`."""
        if not isinstance(self.base, Implicit):
            return self.single()[rows]
        found = self.base.rows(rows)[0]
        return found if self.scale is None else found * self.scale[0, rows, None]

    def premultiplied(self, matrix: Constant) -> Array:
        if isinstance(self.base, Constant) and self.scale is not None:
            return matrix.transposed.cross(self.scale, self.base)
        if isinstance(self.base, Implicit):
            return self.base.premultiplied(
                matrix, self.weigh(np.ones((1, self.base.size)))
            )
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
    total = None
    diagonal = np.zeros((batch, n))
    for left, weights, right in merged(terms):
        if left.base is right.base and isinstance(left.base, Implicit):
            part = left.base.gram(weights)
        elif not (isinstance(left.base, Constant) and isinstance(right.base, Constant)):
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

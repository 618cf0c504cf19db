"""The values that one vector of a product may take."""

from __future__ import annotations

import functools

import numpy as np

from ordcat._common import Array
from ordcat.solvers.matrices import null_space, rank
from ordcat.solvers.projection import cone_multipliers, isotonic, nonnegative_fit


class Cone:
    """``basis @ z``, with the ``bounded`` coordinates of z not negative.

    The rows of ``shifts`` are directions that the log-linear part absorbs, such as a
    constant added to all scores; the basis leaves them out.
    """

    def __init__(self, rows: Array, equality: Array, shifts: Array) -> None:
        self.rows, self.equality, self.size = rows, equality, shifts.shape[1]
        rays = np.linalg.pinv(rows)[:, ~equality] if len(rows) else rows.T
        fixed = np.vstack([rows, shifts])
        lines = null_space(fixed)
        self.basis = np.hstack([rays, lines])
        self.coordinates = np.vstack([rows[~equality], lines.T])
        self.bounded = np.arange(self.basis.shape[1]) < rays.shape[1]
        self.inside = rays.sum(axis=1)  # meets every inequality strictly
        self.free = not len(rows)
        # Free scores are described by their gaps in whatever order they stand.
        self.sortable = self.free and len(shifts) == 1
        self.edges = np.vstack([rays.T, lines.T, -lines.T])[: None if len(rows) else 0]
        steps = np.diff(np.eye(self.size), axis=0)
        plain = not equality.any()
        self.sign = sum(
            s * (plain and np.array_equal(rows, s * steps)) for s in (1, -1)
        )
        self.orthant = plain and np.array_equal(rows, np.eye(self.size))

    def project(self, values: Array, weights: Array) -> Array:
        """The nearest point to each column of (size, batch), by weighted squares."""
        if self.free:
            return values
        if self.sign:
            return (
                isotonic(values, weights)
                if self.sign > 0
                else -isotonic(-values, weights)
            )
        if self.orthant:
            return np.maximum(values, 0)
        softness = 1 / np.maximum(weights, 1e-7 * weights.max(axis=0)).T
        softness /= softness.min(axis=1, keepdims=True)
        gram = (self.rows * softness[:, None]) @ self.rows.T
        found = cone_multipliers(gram, values.T @ self.rows.T, self.equality)
        return values + (found @ self.rows * softness).T


def _essential(rows: Array, equality: Array) -> Array:
    """Which rows remain once those that the others imply are left out."""
    kept = np.ones(len(rows), dtype=bool)
    for row in range(len(rows) - 1, -1, -1):
        kept[row] = False
        equal = rows[kept & equality]
        others = np.vstack([equal, -equal, rows[kept & ~equality & ~equality[row]]])
        kept[row] = not len(others) or nonnegative_fit(others.T, rows[row])[1] > 1e-9
    return kept


@functools.lru_cache(256)
def _cached(rows: bytes, equality: bytes, shifts: bytes, size: int) -> Cone | None:
    matrix, equal = np.frombuffer(rows).reshape(-1, size), np.frombuffer(equality, bool)
    if rank(matrix) < len(matrix):
        kept = _essential(matrix, equal)
        matrix, equal = matrix[kept], equal[kept]
        if rank(matrix) < len(matrix):
            return None
    return Cone(matrix, equal, np.frombuffer(shifts).reshape(-1, size))


def cone_for(rows: Array, equality: Array, shifts: Array) -> Cone | None:
    """The cone ``rows @ vector >= 0``; None if it has more faces than dimensions.

    The rows must not change with the shifts. Equal cones are the same object.
    """
    rows = rows / abs(rows).max(axis=1, keepdims=True, initial=0) + 0.0
    return _cached(
        rows.tobytes(), equality.tobytes(), shifts.tobytes(), shifts.shape[1]
    )


class VectorCones:
    """Deals the rows ``matrix @ x >= 0`` out to the vectors that they touch alone."""

    def __init__(self, matrix: Array, equality: Array) -> None:
        self.matrix, self.equality, self.n_taken = matrix, equality, 0

    def of(
        self, positions: Array, *weights: Array, positive: bool = False
    ) -> Cone | None:
        """Scores have the weights of their levels along each axis, adding up to 1."""
        block, size = self.matrix[:, positions], len(positions)
        alone = block.any(axis=1) & (
            (self.matrix != 0).sum(axis=1) == (block != 0).sum(axis=1)
        )
        alone &= len(weights) < 2  # any on a pattern go to the general solver
        block, equality = block[alone], self.equality[alone]
        self.n_taken += len(block)
        shifts = np.ones((len(weights), size))
        if len(weights) == 1:  # the constraints are on centred scores
            block = block - block.sum(axis=1, keepdims=True) * weights[0]
        elif weights:
            first, second = map(len, weights)
            shifts = np.vstack(
                [np.repeat(np.eye(first), second, 1), np.tile(np.eye(second), first)]
            )
        if positive:
            block = np.vstack([block, np.eye(size)])
            equality = np.append(equality, np.zeros(size, dtype=bool))
        return cone_for(block, equality, shifts)

    @staticmethod
    def free(positions: Array, *weights: Array) -> Cone:
        size = len(positions)
        return Cone(
            np.zeros((0, size)), np.zeros(0, bool), np.ones((len(weights), size))
        )

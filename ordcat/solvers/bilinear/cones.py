"""The values that one vector of a product may take."""

from __future__ import annotations

import functools

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE
from ordcat.solvers.matrices import null_space, rank
from ordcat.solvers.projection import cone_multipliers, isotonic, nonnegative_fit

_LEAST_WEIGHT = 1e-7  # as a share of the largest; it keeps a projection well posed


class Cone:
    """``basis @ z``, with the ``bounded`` coordinates of z not negative.

    The rows of ``shifts`` are directions that the log-linear part absorbs, such as a
    constant added to all scores; the basis leaves them out.
    """

    def __init__(self, rows: Array, equality: Array, shifts: Array) -> None:
        self.rows = rows
        self.equality = equality
        self.size = shifts.shape[1]
        rays = np.linalg.pinv(rows)[:, ~equality] if len(rows) else rows.T
        fixed = np.vstack([rows, shifts])
        lines = null_space(fixed)
        self.basis = np.hstack([rays, lines])
        self.coordinates = np.vstack([rows[~equality], lines.T])
        self.bounded = np.arange(self.basis.shape[1]) < rays.shape[1]
        self.inside = rays.sum(axis=1)  # meets every inequality strictly
        self.free = not len(rows)
        self.has_bounds = bool(rays.size)
        # A z to start from: inside, or else rising scores or equal strengths.
        even = np.arange(self.size) if len(shifts) else np.ones(self.size)
        self.central = 1.0 * self.bounded if rays.size else self.coordinates @ even
        # Free scores are described by their gaps in whatever order they stand.
        self.sortable = self.free and len(shifts) == 1
        self.edges = np.vstack([rays.T, lines.T, -lines.T])[: None if len(rows) else 0]
        steps = np.diff(np.eye(self.size), axis=0)
        plain = not equality.any()
        signs = [s for s in (1, -1) if plain and np.array_equal(rows, s * steps)]
        self.sign = sum(signs)
        self.orthant = plain and np.array_equal(rows, np.eye(self.size))

    @cached_property
    def span(self) -> Array:
        """The directions that the equalities leave."""
        return null_space(self.rows[self.equality])

    def holds(self, values: Array) -> bool:
        """Whether it has all columns of (size, batch), but for rounding."""
        return self.free or (self.sign != 0 and (self.rows @ values).min() > -1e-15)

    def project(self, values: Array, weights: Array) -> Array:
        """The nearest point to each column of (size, batch), by weighted squares."""
        if self.free:
            return values
        if self.sign > 0:
            return isotonic(values, weights)
        if self.sign < 0:
            return -isotonic(-values, weights)
        if self.orthant:
            return np.maximum(values, 0)
        # Within the span, which for many patterns is narrow.
        weights = np.maximum(weights / weights.max(axis=0), _LEAST_WEIGHT).T
        weighted = self.span.T * weights[:, None]
        normals = self.rows[~self.equality] @ self.span
        sides = np.broadcast_to(normals.T, (len(weights), *normals.T.shape))
        sides = np.concatenate([weighted @ values.T[:, :, None], sides], axis=2)
        solved = np.linalg.solve(weighted @ self.span, sides)
        nearest = solved[:, :, 0]
        pushes = solved[:, :, 1:]
        multipliers = cone_multipliers(
            normals @ pushes, nearest @ normals.T, np.zeros(len(normals), dtype=bool)
        )
        return self.span @ (nearest + (pushes @ multipliers[:, :, None])[:, :, 0]).T


def _essential(rows: Array, equality: Array) -> Array:
    """Which rows remain once those that the others imply are left out."""
    kept = np.ones(len(rows), dtype=bool)
    for row in range(len(rows) - 1, -1, -1):
        kept[row] = False
        equal = rows[kept & equality]
        others = np.vstack([equal, -equal, rows[kept & ~equality & ~equality[row]]])
        kept[row] = (
            not len(others) or nonnegative_fit(others.T, rows[row])[1] > NEGLIGIBLE
        )
    return kept


@functools.lru_cache(256)
def _cached(
    rows: bytes, equality: bytes, levels: tuple[int, ...], size: int
) -> Cone | None:
    matrix = np.frombuffer(rows).reshape(-1, size)
    equal = np.frombuffer(equality, bool)
    if rank(matrix) < len(matrix):
        kept = _essential(matrix, equal)
        matrix = matrix[kept]
        equal = equal[kept]
        if rank(matrix) < len(matrix):
            return None
    shifts = np.ones((len(levels), size))
    if len(levels) == 2:  # a pattern
        first, second = (np.eye(each) for each in levels)
        shifts = np.vstack([first.repeat(len(second), 1), np.tile(second, len(first))])
    return Cone(matrix, equal, shifts)


def cone_for(
    rows: Array, equality: Array, levels: tuple[int, ...] | None = None
) -> Cone | None:
    """The cone ``rows @ vector >= 0``; None if it has more faces than dimensions.

    ``levels`` are those along each axis of scores, by default one axis. The rows must
    not change with a shift along it. Equal cones are the same object.
    """
    size = rows.shape[1]
    if len(rows):
        rows = rows / abs(rows).max(axis=1, keepdims=True) + 0.0
    levels = (size,) if levels is None else levels
    return _cached(rows.tobytes(), equality.tobytes(), levels, size)


class VectorCones:
    """Deals the rows ``matrix @ x >= 0`` out to the vectors that they touch alone."""

    def __init__(self, matrix: Array, equality: Array) -> None:
        self.matrix = matrix
        self.equality = equality
        self.n_taken = 0
        self.touched = (matrix != 0).sum(axis=1)

    def of(self, positions: Array, *weights: Array, positive: bool = False) -> Cone:
        """Scores have the weights of their levels along each axis, adding up to 1.

        Rows that make no such cone are not taken, and leave the vector free.
        """
        block = self.matrix.take(positions, 1)
        equality = self.equality
        if len(block):
            alone = (block != 0).sum(axis=1) == np.maximum(self.touched, 1)
            alone &= len(weights) < 2  # any on a pattern go to the general solver
            block = block[alone]
            equality = equality[alone]
            if len(weights) == 1:  # the constraints are on centred scores
                block = block - block.sum(axis=1, keepdims=True) * weights[0]
        n_rows = len(block)
        size = len(positions)
        if positive:
            block = np.vstack([block, np.eye(size)])
            equality = np.append(equality, np.zeros(size, dtype=bool))
        if (cone := cone_for(block, equality, tuple(map(len, weights)))) is None:
            return Cone(block[:0], equality[:0], np.ones((len(weights), size)))
        self.n_taken += n_rows
        return cone

"""What one side's scores may be. Scores are (levels, batch)."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ordcat._common import Array
from ordcat.solvers.matrices import null_space, rank
from ordcat.solvers.projection import cone_multipliers, isotonic


def pooled(values: Array, weights: Array, ties: Array) -> Array:
    """Weighted means over the runs of levels that ``ties`` joins."""
    totals, mass = values * weights, weights.copy()
    for k, tie in enumerate(ties):
        totals[k + 1] += tie * totals[k]
        mass[k + 1] += tie * mass[k]
    means = totals / mass
    for k in range(len(ties) - 1, -1, -1):
        means[k] = np.where(ties[k], means[k + 1], means[k])
    return means


def isotonic_ties(values: Array, weights: Array) -> Array:
    return np.diff(isotonic(values, weights), axis=0) < 1e-13


class Side:
    """Free scores."""

    free = True  # whether any two levels may change places
    sign = 0  # 1 or -1 if the scores are monotone

    def __init__(self, size: int) -> None:
        self.size = size
        self.inside = np.arange(
            size, dtype=float
        )  # scores that meet the order strictly
        self.edges = np.zeros((0, size))  # the extreme rays, if they span the cone

    def project(self, values: Array, weights: Array, members: Array) -> Array:
        return values

    def blocks(self, members: Array) -> Array:
        """Levels with the same number must have the same score."""
        return np.tile(np.arange(self.size)[:, None], len(members))


class Monotone(Side):
    free = False

    def __init__(self, size: int, sign: int) -> None:
        super().__init__(size)
        self.sign, self.inside = sign, sign * self.inside
        self.edges = sign * (1 - np.tri(size - 1, size))

    def project(self, values: Array, weights: Array, members: Array) -> Array:
        if self.sign > 0:
            return isotonic(values, weights)
        return -isotonic(-values, weights)


class Pairwise(Side):
    """Independent comparisons of two levels each, such as an umbrella."""

    free = False

    def __init__(self, rows: Array, equality: Array) -> None:
        super().__init__(rows.shape[1])
        self.rows, self.equality = rows, equality
        rays = np.linalg.pinv(rows).T[~equality]
        lines = null_space(np.vstack([rows, np.ones(self.size)])).T
        self.inside, self.edges = rays.sum(axis=0), np.vstack([rays, lines, -lines])
        joined = abs(rows[equality])
        self.components = connected_components(joined.T @ joined)[1]

    def project(self, values: Array, weights: Array, members: Array) -> Array:
        softness = 1 / np.maximum(weights, 1e-7 * weights.max(axis=0)).T
        softness /= softness.min(axis=1, keepdims=True)
        gram = (self.rows * softness[:, None]) @ self.rows.T
        found = cone_multipliers(gram, values.T @ self.rows.T, self.equality)
        return values + (found @ self.rows * softness).T

    def blocks(self, members: Array) -> Array:
        return np.tile(self.components[:, None], len(members))


class Pooled(Side):
    """Scores that are equal within runs of levels, which differ from table to table."""

    free = False

    def __init__(self, ties: Array, n_starts: int) -> None:
        super().__init__(len(ties) + 1)
        self.ties = np.tile(ties, n_starts)

    def project(self, values: Array, weights: Array, members: Array) -> Array:
        return pooled(values, weights, self.ties[:, members])

    def blocks(self, members: Array) -> Array:
        return np.vstack([0 * members, np.cumsum(~self.ties[:, members], axis=0)])


def side_for(rows: Array, equality: Array) -> Side | None:
    """The side that some rows describe, if these solvers can take them."""
    size = rows.shape[1]
    if not len(rows):
        return Side(size)
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    for sign in (1, -1):
        if not equality.any() and np.array_equal(
            rows, sign * np.diff(np.eye(size), axis=0)
        ):
            return Monotone(size, sign)
    pairs = ((rows != 0).sum(axis=1) == 2).all() and not rows.sum(axis=1).any()
    return Pairwise(rows, equality) if pairs and rank(rows) == len(rows) else None

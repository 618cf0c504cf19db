"""Vermunt's (1999, equations 15 to 18) Newton steps on one multiplier at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ordcat._common import Array

# The algorithm divides by counts, so it needs a trace of a case in an empty cell.
_TRACE = 1e-10


class Restrictions(NamedTuple):
    """``matrix @ p + offset``, or the same of log p, is zero or at least zero."""

    matrix: Array
    offset: Array
    equality: Array
    logarithmic: Array


def unidimensional_newton(
    completed: Callable[[Array], Array],
    start: Array,
    groups: Array,
    rules: Restrictions,
    maxiter: int | None,
    tol: float | None,
) -> tuple[Array, Array]:
    """Probabilities (batch, cells) that sum to one in each group, and convergence.

    ``completed`` gives each cell's share of the cases at some probabilities; with
    missing answers it is the E step. A probability is its count plus the log-linear
    rows times their multipliers, over minus the linear rows times theirs.
    """
    sums = 1.0 * (groups == np.arange(groups.max() + 1)[:, None])
    unit_sums = Restrictions(sums, -np.ones(len(sums)), sums[:, 0] >= 0, sums[:, 0] < 0)
    joined = map(np.concatenate, zip(rules, unit_sums, strict=True))
    matrix, offset, equality, logarithmic = joined
    counts = completed(start) + _TRACE
    multipliers = np.pad(-counts @ sums.T, ((0, 0), (len(rules.matrix), 0)))
    top = counts.copy()
    bottom = counts @ sums.T @ sums
    step = 0.25
    converged = np.zeros(len(start), dtype=bool)
    for _ in range(maxiter or 5000):
        error = np.zeros(len(start))
        for k, row in enumerate(matrix):
            p = top / bottom
            if logarithmic[k]:
                value = np.log(p) @ row + offset[k]
                slope = (1 / top) @ row**2
                side = top
                direction = row
            else:
                value = p @ row + offset[k]
                slope = (p / bottom) @ row**2
                side = bottom
                direction = -row
            change = -step * value / slope
            if not equality[k]:
                change = np.maximum(change, -multipliers[:, k])
            error = np.maximum(error, abs(change * slope / step))
            while (over := (side + change[:, None] * direction <= 0).any(1)).any():
                change[over] /= 2
            side += change[:, None] * direction
            multipliers[:, k] += change
        step = min(2 * step, 1.0)
        shift = np.maximum(completed(top / bottom) + _TRACE - counts, -top / 2)
        counts = counts + shift
        top = top + shift
        converged = np.maximum(error, abs(shift).max(axis=1)) < (tol or 1e-10)
        if converged.all():
            break
    return top / bottom, converged

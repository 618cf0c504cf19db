"""The steps for ordered scores that Galindo-Garre and Vermunt (2004) compare.

Tables are (rows, columns, batch), and ordered scores increase.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat._tolerances import EXACT_ZERO, TINY, TINY_SINGLE, TRACE_SHARE
from ordcat.solvers.projection import isotonic


def pooled(values: Array, weights: Array, ties: Array) -> Array:
    """Weighted means over the runs of levels that ``ties`` joins."""
    totals = values * weights
    mass = weights.copy()
    for k, tie in enumerate(ties):
        totals[k + 1] += tie * totals[k]
        mass[k + 1] += tie * mass[k]
    means = totals / mass
    for k in range(len(ties) - 1, -1, -1):
        means[k] = np.where(ties[k], means[k + 1], means[k])
    return means


def isotonic_ties(values: Array, weights: Array) -> Array:
    return np.diff(isotonic(values, weights), axis=0) < EXACT_ZERO


def standardised(scores: Array, weights: Array) -> tuple[Array, Array]:
    """Scores with mean 0 and variance 1, or all 0 if constant; and their old spread."""
    centred = scores - np.einsum("ib,ib->b", scores, weights)
    spread = np.sqrt(np.einsum("ib,ib,ib->b", centred, centred, weights))
    spread *= spread > TRACE_SHARE
    return centred / np.where(spread > 0, spread, np.inf), spread


def mean_ties(shares: Array, other: Array) -> Array:
    """Which rows the isotonic regression of their mean scores pools."""
    totals = shares.sum(axis=1) + TINY
    return isotonic_ties(np.einsum("ijb,jb->ib", shares, other) / totals, totals)


def _active_set_step(free: Array, curvature: Array, ties: Array) -> Array:
    """Release ties whose own steps are in order, and tie what is then out of order."""
    ties &= np.diff(free, axis=0) <= 0
    while True:
        scores = pooled(free, curvature, ties)
        if not (broken := np.diff(scores, axis=0) < 0).any():
            return scores
        ties |= broken


def unidimensional(
    method: str,
    shares: Array,
    ordered: Sequence[bool],
    fixed: list[Array | None],
    maxiter: int | None,
    tol: float | None,
) -> tuple[Array, Array, Array, Array]:
    """Goodman's steps from equal spacing, kept in order by "pav" or by "active-set".

    Returns the row and the column scores, the log probabilities, and convergence.
    """
    batch = shares.shape[2]
    views = (shares, shares.transpose(1, 0, 2))
    totals = [view.sum(axis=1) + TINY for view in views]
    scores = []
    for view, given in zip(views, fixed, strict=True):
        side = np.arange(len(view), dtype=float) if given is None else given
        centred = side - side.mean()
        scores.append(np.tile(centred[:, None] / np.linalg.norm(centred), batch))
    ties = [np.zeros((len(view) - 1, batch), dtype=bool) for view in views]
    factors = [total.copy() for total in totals]
    previous = np.zeros(shares.shape)

    def fitted(k: int) -> Array:
        """With side k first, after proportional fitting of both margins."""
        cells = np.exp(np.clip(scores[k][:, None] * scores[1 - k], -200, 200))
        factors[1 - k] = totals[1 - k] / np.einsum("ijb,ib->jb", cells, factors[k])
        factors[k] = totals[k] / np.einsum("ijb,jb->ib", cells, factors[1 - k])
        return cells * factors[k][:, None] * factors[1 - k]

    for _ in range(maxiter or 5000):
        _progress.pulse()
        for k in (k for k in (0, 1) if fixed[k] is None):
            cells = fitted(k)
            other = scores[1 - k]
            curvature = np.einsum("ijb,jb->ib", cells, other**2) + TINY_SINGLE
            step = np.einsum("ijb,jb->ib", views[k] - cells, other) / curvature
            reach = abs(step).max(axis=0) * abs(other).max(axis=0)
            side = scores[k] + step / np.maximum(reach / 3, 1)
            if ordered[k] and method == "pav":
                side = pooled(side, totals[k], mean_ties(views[k], other))
            elif ordered[k]:
                side = _active_set_step(side, curvature, ties[k])
            unit, spread = standardised(side, totals[k])
            scores[k] = unit * spread
        cells = fitted(0)
        converged = abs(cells - previous).max(axis=(0, 1)) < (tol or 1e-12)
        previous = cells
        if converged.all():
            break
    return scores[0], scores[1], np.log(cells + TINY), converged

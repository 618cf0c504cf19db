"""The algorithms for ordered RC that Galindo-Garre and Vermunt (2004) compare.

Sides here are free, or increasing: the caller reverses a decreasing one.
"""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from ordcat._common import Array, check_limit, slices
from ordcat.solvers.rc.search import Found, climb, starting_scores, try_corners
from ordcat.solvers.rc.sides import Monotone, Pooled, Side, isotonic_ties, pooled
from ordcat.solvers.rc.sweeps import TINY, standardised

MOST_PATTERNS = 2**14
Ordered = tuple[bool, bool]


def mean_ties(shares: Array, other: Array) -> Array:
    """Which rows the isotonic regression of their mean scores pools."""
    totals = shares.sum(axis=1) + TINY
    return isotonic_ties(np.einsum("ijb,jb->ib", shares, other) / totals, totals)


def _active_set_step(free: Array, curvature: Array, ties: Array) -> Array:
    """Release ties whose own steps are in order, and tie what is then out of order."""
    ties &= np.diff(free, axis=0) <= 0
    while (
        broken := np.diff(scores := pooled(free, curvature, ties), axis=0) < 0
    ).any():
        ties |= broken
    return scores


def unidimensional(
    method: str,
    shares: Array,
    ordered: Ordered,
    fixed: list[Array | None],
    maxiter: int | None,
    tol: float | None,
) -> Found:
    """Goodman's steps from equal spacing, kept in order by "pav" or by "active-set"."""
    batch, views = shares.shape[2], (shares, shares.transpose(1, 0, 2))
    totals = [view.sum(axis=1) + TINY for view in views]
    scores = []
    for view, given in zip(views, fixed, strict=True):
        own = np.arange(len(view), dtype=float) if given is None else given
        scores.append(
            np.tile(
                (own - own.mean())[:, None] / np.linalg.norm(own - own.mean()), batch
            )
        )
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
        for k in (k for k in (0, 1) if fixed[k] is None):
            cells, other = fitted(k), scores[1 - k]
            curvature = np.einsum("ijb,jb->ib", cells, other**2) + 1e-30
            step = np.einsum("ijb,jb->ib", views[k] - cells, other) / curvature
            own = scores[k] + step / np.maximum(
                abs(step).max(0) * abs(other).max(0) / 3, 1
            )
            if ordered[k] and method == "pav":
                own = pooled(own, totals[k], mean_ties(views[k], other))
            elif ordered[k]:
                own = _active_set_step(own, curvature, ties[k])
            unit, spread = standardised(own, totals[k])
            scores[k] = unit * spread
        cells = fitted(0)
        converged, previous = (
            abs(cells - previous).max(axis=(0, 1)) < (tol or 1e-12),
            cells,
        )
        if converged.all():
            break
    ones = np.ones(batch, dtype=int)
    return Found(
        scores[0], scores[1], np.log(cells + TINY), converged, ones, ones, ones * np.nan
    )


def _in_order(ordered: Ordered, rows: Array, cols: Array) -> Array:
    fine = np.ones(rows.shape[1], dtype=bool)
    for scores in itertools.compress((rows, cols), ordered):
        fine &= (np.diff(scores, axis=0) >= 0).all(axis=0)
    return fine | ~rows.any(axis=0)


def _sides(shares: Array, ordered: Ordered) -> tuple[Side, Side]:
    rows, cols = (
        Monotone(n, 1) if own else Side(n)
        for n, own in zip(shares.shape, ordered, strict=False)
    )
    return rows, cols


def _tied_fit(
    shares: Array,
    ties: list[Array],
    ordered: Ordered | None,
    maxiter: int | None,
    tol: float | None,
) -> Found:
    """The RC model of each table with its tied levels collapsed; in order if asked."""
    kinds = _sides(shares, ordered or (False, False))
    starts = starting_scores(shares, kinds, None, 0)
    sides = [
        Pooled(t, starts.shape[1]) if t.any() or not kind.free else kind
        for t, kind in zip(ties, kinds, strict=True)
    ]
    admissible = ordered and partial(_in_order, ordered)
    return climb(shares, starts, (sides[0], sides[1]), maxiter, tol or 1e-9, admissible)


def ritov_gilula(
    shares: Array, ordered: Ordered, maxiter: int | None, tol: float | None
) -> Found:
    """Pool by the unconstrained scores, and fit the collapsed table.

    Should that fit break the order, the same is done to it in turn.
    """
    views = shares, shares.transpose(1, 0, 2)
    ties = [np.zeros((len(view) - 1, shares.shape[2]), dtype=bool) for view in views]
    for attempt in range(sum(shares.shape[:2])):
        found = _tied_fit(shares, ties, None, maxiter, tol)
        # Reversing both sides gives the same fit; the last ordered side decides.
        scores, last = [found.rows, found.cols], int(ordered[1])
        totals = views[last].sum(axis=1)
        trend = np.arange(len(totals)) @ (
            standardised(scores[last], totals)[0] * totals
        )
        for own in scores:
            own *= np.where(trend < 0, -1, 1)
        if (fine := _in_order(ordered, found.rows, found.cols)).all():
            break
        for k in itertools.compress((0, 1), ordered):
            more = (
                np.diff(scores[k], axis=0) < 0
                if attempt
                else mean_ties(views[k], scores[1 - k])
            )
            ties[k] |= more & ~fine
    return found


def equality_patterns(count: int) -> Array:
    """Every choice of tied neighbours, as (count, patterns)."""
    check_limit(
        2.0**count,
        MOST_PATTERNS,
        "Patterns for method='exhaustive'",
        "Leave method out.",
    )
    return (np.arange(2**count) >> np.arange(count)[:, None]) % 2 == 1


def exhaustive(
    shares: Array, ordered: Ordered, maxiter: int | None, tol: float | None
) -> Found:
    """Fit every pattern of equal neighbours, and keep the best that is in order."""
    rows, cols, batch = shares.shape
    possible = np.repeat(ordered, [rows - 1, cols - 1])
    choices = equality_patterns(int(possible.sum()))
    patterns = np.zeros((len(possible), choices.shape[1]), dtype=bool)
    patterns[possible] = choices
    count, parts = patterns.shape[1], []
    for part in slices(batch, count * rows * cols * (rows + cols) * 2):
        tables = np.repeat(shares[:, :, part], count, axis=2)
        ties = np.split(np.tile(patterns, part.stop - part.start), [rows - 1])
        pieces = [
            _tied_fit(
                tables[:, :, piece], [t[:, piece] for t in ties], ordered, maxiter, tol
            )
            for piece in slices(tables.shape[2], rows * cols * (rows + cols))
        ]
        found = Found.join(pieces)
        fine = _in_order(ordered, found.rows, found.cols)
        llf = np.where(fine, (tables * found.log_prob).sum(axis=(0, 1)), -np.inf)
        llf = np.nan_to_num(llf, nan=-np.inf).reshape(-1, count)
        tie_break = 1e-12 * found.converged.reshape(llf.shape)
        chosen = (llf + tie_break).argmax(axis=1) + count * np.arange(len(llf))
        parts.append(found.take(chosen))
    return try_corners(
        Found.join(parts), shares, _sides(shares, ordered), maxiter, 1e-9
    )

"""Starts towards the maxima at infinity that a block of empty cells allows.

Let some rows move far one way, and some columns far the other. The block where they
cross vanishes, those rows and columns keep effects of their own, and the rest of the
table is independent. How well that rest fits says which starts are worth a try.
"""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, TINY_SINGLE
from ordcat.solvers.bilinear.cones import Cone


def _movable(cone: Cone) -> tuple[Array, Array]:
    """The sets of levels that may move away from the others, and their directions."""
    high = np.eye(cone.size) if cone.free else 1.0 * (cone.edges > NEGLIGIBLE)
    low = high if cone.free else 1 - high
    return np.vstack([high, low]), np.repeat([1.0, -1.0], len(high))


def _log_ratios(tables: Array, chosen: Array) -> Array:
    """Each row's log odds of some sets of columns (batch, sets, columns)."""
    trace = tables.min(axis=(1, 2), where=tables > 0, initial=1, keepdims=True) / 2
    inside, outside = (w @ tables.swapaxes(1, 2) + trace for w in (chosen, 1 - chosen))
    return np.log(inside / outside)


def corner_starts(
    tables: Array, unknown: Array, cones: tuple[Cone, Cone], count: int, far: float
) -> tuple[Array, Array, Array]:
    """Which starts exist (count, batch), and their scores (levels, count, batch).

    ``tables`` is (batch, rows, columns). Its ``unknown`` cells hold expected counts,
    and may go to either infinity at no cost. The moved levels get scores of ``far``.
    """
    rows, up = _movable(cones[0])
    cols, right = _movable(cones[1])
    if cones[0].free and cones[1].free:  # reversing both sides changes nothing
        rows = rows[up > 0]
        up = up[up > 0]
    empty = (rows @ (tables * ~unknown) @ cols.T == 0) & (up[:, None] != right)
    empty |= (rows @ ~unknown @ cols.T == 0) & (not (cones[0].free and cones[1].free))
    rows = 1 - rows
    cols = 1 - cols
    by_row = tables @ cols.T
    by_col = rows @ tables
    rest = rows @ tables @ cols.T
    empty &= rest < by_row.sum(axis=1)[:, None]
    empty &= rest < by_col.sum(axis=2)[..., None]
    misfit = (
        rows @ (xlogy(tables, tables) @ cols.T - xlogy(by_row, by_row))
        - xlogy(by_col, by_col) @ cols.T
        + xlogy(rest, rest)
    )
    misfit = np.where(empty, misfit, np.inf).reshape(len(tables), -1)
    count = min(count, max(empty.sum(axis=(1, 2)).max(), 1))
    best = np.argsort(misfit, axis=1, kind="stable")[:, :count]
    a, b = np.divmod(best, len(cols))

    sides = (rows[a], up[a]), (cols[b], right[b])

    def scores(view: Array, side: int) -> Array:
        kept, sign = sides[side]
        other, other_sign = sides[1 - side]
        lean = _log_ratios(view, 1 - other) * other_sign[..., None] / far
        lean -= np.average(lean, 2, kept + NEGLIGIBLE, keepdims=True)
        lean = (lean * kept + far * sign[..., None] * (1 - kept)).T
        weights = np.broadcast_to(view.sum(axis=2).T[:, None] + TINY_SINGLE, lean.shape)
        flat = (each.reshape(len(lean), -1) for each in (lean, weights))
        return cones[side].project(*flat).reshape(lean.shape)

    exist = np.isfinite(np.take_along_axis(misfit, best, 1)).T
    return exist, scores(tables, 0), scores(tables.swapaxes(1, 2), 1)


def gap_starts(tables: Array) -> tuple[Array, Array, Array]:
    """For free scores: each row far off, against all the columns in which it is empty.

    The results are as those of :func:`corner_starts`, with a start for each row.
    """
    empty = 1.0 * (tables == 0)
    rows = _log_ratios(tables, empty) / 3
    rows -= rows.mean(axis=2, keepdims=True)
    np.einsum("bii->bi", rows)[:] = -30
    return (empty.sum(axis=2) > 1).T, rows.T, empty.T

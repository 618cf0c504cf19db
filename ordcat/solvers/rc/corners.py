"""Starts towards the maxima at infinity that a block of empty cells allows.

Let some rows move far one way, and some columns far the other. The block where they
cross vanishes, those rows and columns keep effects of their own, and the rest of the
table is independent. How well that rest fits says whether the start is worth a try.
"""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from ordcat._common import Array
from ordcat.solvers.rc.sides import Side

_TRIES = 8
_FAR = 3.0


def _movable(side: Side) -> tuple[Array, Array]:
    """The sets of levels that may move away from the others, and their directions."""
    high = (
        np.eye(side.size)
        if side.free
        else 1.0 * (side.edges > side.edges.mean(1)[:, None])
    )
    low = high if side.free else 1 - high
    return np.vstack([high, low]), np.repeat([1.0, -1.0], len(high))


def corner_starts(
    shares: Array, sides: tuple[Side, Side], values: Array
) -> tuple[Array, Array, Array]:
    """Tables, with row and column scores, that may beat the present values."""
    (rows, up), (cols, right) = _movable(sides[0]), _movable(sides[1])
    if sides[0].free and sides[1].free:  # reversing both sides changes nothing
        rows, up = rows[up > 0], up[up > 0]
    rows, cols, tables = 1 - rows, 1 - cols, shares.transpose(2, 0, 1)
    empty = ((1 - rows) @ tables @ (1 - cols).T == 0) & (up[:, None] != right)
    by_row, by_col, rest = tables @ cols.T, rows @ tables, rows @ tables @ cols.T
    empty &= (rest < by_row.sum(axis=1)[:, None]) & (
        rest < by_col.sum(axis=2)[..., None]
    )
    own = xlogy(tables, tables)
    misfit = (
        rows @ (own @ cols.T - xlogy(by_row, by_row))
        - xlogy(by_col, by_col) @ cols.T
        + xlogy(rest, rest)
    )
    misfit = np.where(empty, misfit, np.inf).reshape(len(tables), -1)
    best = np.argsort(misfit, axis=1)[:, :_TRIES]
    present = (values + own.sum(axis=(1, 2)))[:, None] + 1e-9
    # The misfit of the rest is a lower bound unless other blocks vanish too.
    margin = 2.0 if len(tables) <= _TRIES else 1.1
    promising = np.take_along_axis(misfit, best, 1) < margin * present
    members = np.nonzero(promising)[0]
    a, b = np.divmod(best[promising], len(cols))

    def scores(
        view: Array,
        side: Side,
        kept: Array,
        sign: Array,
        other: Array,
        other_sign: Array,
    ) -> Array:
        trace = view[view > 0].min(initial=1) / 2
        inside, outside = (
            np.einsum("bij,bj->ib", view, w) + trace for w in (1 - other, other)
        )
        lean = np.log(inside / outside) * other_sign / _FAR
        lean = (lean - np.average(lean, 0, kept.T + 1e-9)) * kept.T + _FAR * sign * (
            1 - kept.T
        )
        return side.project(lean, view.sum(axis=2).T + 1e-30, members)

    chosen = tables[members]
    return (
        members,
        scores(chosen, sides[0], rows[a], up[a], cols[b], right[b]),
        scores(chosen.transpose(0, 2, 1), sides[1], cols[b], right[b], rows[a], up[a]),
    )

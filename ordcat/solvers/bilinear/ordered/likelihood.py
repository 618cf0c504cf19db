"""The likelihood of each row's distribution, in the logs of the gaps.

A point is (c, log a, log b). Row i has the adjacent logits
``c[l] + sum(a[k] * b[l] for k < i)``, less that sum at the row in which the cumulative
margins of rows and columns cross. So no odds ratio moves the cells near that diagonal,
and one that grows without end only empties a corner.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from ordcat._common import Array
from ordcat._tolerances import ROUNDING_ERROR, TINY
from ordcat.solvers.bilinear.members import Members
from ordcat.solvers.bilinear.stacks import diagonals, times

STEEP = 70.0  # at this log odds ratio a corner is empty to double precision


@functools.cache
def before(size: int) -> Array:
    """(levels, gaps): 1 where the gap lies before the level."""
    return np.tri(size, size - 1, -1)


def _sum_onwards(rows: Array) -> Array:
    """Add all later rows to each, in place; cumsum takes several times as long."""
    for row in range(len(rows) - 1, 0, -1):
        rows[row - 1] += rows[row]
    return rows


@dataclass
class Tables(Members):
    rows: Array  # (I, batch): their shares
    cols: Array
    higher: Array  # (I, J - 1, batch): the share in each row that lies past a gap
    above: Array  # (I - 1, J - 1, batch): 1 for the odds ratios above the diagonal
    corners: Array  # likewise: the share in the corner that each cuts off

    @classmethod
    def of(cls, shares: Array) -> Tables:
        rows = shares.sum(axis=1)
        cols = shares.sum(axis=0)
        above = rows.cumsum(axis=0)[:-1, None] < cols.cumsum(axis=0)[:-1]
        lower = before(len(rows)).T
        right = before(len(cols)).T
        higher = right @ shares
        corners = np.where(
            above, times(1 - lower, higher), times(lower, (1 - right) @ shares)
        )
        return cls(rows, cols, higher, 1.0 * above, corners)

    def parts(self, point: Array) -> tuple[Array, Array, Array]:
        """Views of c, log a and log b."""
        size = len(self.cols) - 1
        return point[:size], point[size:-size], point[-size:]


@dataclass
class Fitted(Members):
    point: Array
    odds: Array  # the local log odds ratios, cut at STEEP
    burden: Array  # of those that are cut: their full size times their corner
    prob: Array  # (I, J, batch), within each row
    llf: Array  # per case

    @classmethod
    def at(cls, tables: Tables, point: Array) -> Fitted:
        logits, a, b = tables.parts(point)
        whole = np.exp(a)[:, None] * np.exp(b)
        odds = np.minimum(whole, STEEP)
        burden = tables.corners * (whole >= STEEP)
        steps = times(before(len(tables.rows)), odds)
        steps += logits - np.einsum("klb,klb->lb", odds, tables.above)
        prob = before(len(tables.cols)) @ steps
        prob -= (top := prob.max(axis=1, keepdims=True))
        np.exp(np.maximum(prob, -200, out=prob), out=prob)
        prob /= (totals := prob.sum(axis=1, keepdims=True))
        llf = np.einsum("ilb,ilb->b", tables.higher, steps)
        llf -= np.einsum("ib,ib->b", tables.rows, (top + np.log(totals))[:, 0])
        llf -= np.einsum("klb,klb->b", burden, whole - odds)
        return cls(point, odds, burden * whole, prob, llf)

    @classmethod
    def near_margins(cls, tables: Tables, gaps: Array) -> Fitted:
        """At some gaps, after a step of proportional fitting."""
        margin = np.log(tables.cols + ROUNDING_ERROR)
        # A gap with no case on one side of it is shut for good.
        used = np.concatenate([_between(tables.rows), _between(tables.cols)])
        logs = np.where(used, np.log(gaps), -100)
        point = np.concatenate([np.diff(margin, axis=0), logs])
        fitted = np.einsum("ib,ijb->jb", tables.rows, cls.at(tables, point).prob)
        point[: len(margin) - 1] += np.diff(margin - np.log(fitted), axis=0)
        return cls.at(tables, point)

    @property
    def moving(self) -> Array:
        """The odds ratios, with 0 for those that can change nothing any more."""
        return self.odds * (self.odds < STEEP)

    def log_prob(self, tables: Tables, odds: Array) -> Array:
        """Of the cells. Each odds ratio lowers one corner, so huge ones do no harm."""
        down = before(len(tables.rows))
        across = before(len(tables.cols))
        found = (across @ tables.parts(self.point)[0]) - (
            across @ times(1 - down, odds * tables.above)
            + (1 - across) @ times(down, odds * (1 - tables.above))
        )
        found = log_softmax(found + np.log(TINY) * (tables.cols == 0), axis=1)
        return found + np.log(tables.rows + TINY)[:, None]


def _between(margin: Array) -> Array:
    past = before(len(margin)).T
    return (past @ margin) * ((1 - past) @ margin) > 0


def newton_system(tables: Tables, fit: Fitted, damping: Array) -> Array:
    """The lower triangle of minus the Hessian, and the gradient as a last row.

    It is written for the logits of the first row in place of c, where sums run one way
    only. With a ``damping`` of 1, the terms that make it indefinite change their sign.
    """
    height, width, batch = fit.prob.shape
    c = slice(width - 1)
    a = slice(width - 1, 1 - width)
    b = slice(1 - width, None)
    system = np.empty((2 * width + height - 2, 2 * width + height - 3, batch))
    matrix = system[:-1]
    gradient = system[-1]
    odds = fit.moving
    higher = before(width).T @ fit.prob
    higher *= tables.rows[:, None]
    # Within a row, the covariance of being past gap l and past gap m.
    pairs = ((1 - before(width)).T @ fit.prob)[:, :, None] * higher[:, None]
    pairs = np.minimum(pairs, pairs.swapaxes(1, 2))
    sums = times(before(height)[1:], odds)  # the slopes of the logits in log b
    scaled = pairs[1:] * sums[:, None]
    np.einsum("ilb,ilmb->lmb", sums, scaled, out=matrix[b, b])
    # A gap of the rows bears on all rows past it.
    excess, pairs, scaled = map(_sum_onwards, (tables.higher - higher, pairs, scaled))
    matrix[c, c] = pairs[0]
    matrix[b, c] = scaled[0].swapaxes(0, 1)
    np.einsum("klmb,kmb->klb", pairs[1:], odds, out=matrix[a, c])
    np.einsum("klb,jlb->kjb", matrix[a, c], odds, out=matrix[a, a])
    np.einsum("klmb,klb->mkb", scaled, odds, out=matrix[b, a])
    slopes = excess[1:] * odds - fit.burden
    gradient[c] = excess[0]
    gradient[a] = slopes.sum(1)
    gradient[b] = slopes.sum(0)
    # Each odds ratio is exp(log a + log b), so its slope is also a curvature.
    slopes -= tables.above * odds * excess[0]
    slopes -= 2 * damping * np.maximum(slopes, 0)
    matrix[b, a] -= slopes.swapaxes(0, 1)
    diagonals(matrix)[a] -= slopes.sum(axis=1)
    diagonals(matrix)[b] -= slopes.sum(axis=0)
    return system

"""Starts from the fits in which one gap stands out, which have closed forms.

If one gap of the columns alone is open, the fit is an isotonic regression of each row's
share past that gap; likewise for the rows. If the corner that two such gaps cut off is
empty, both fits hold together at infinity.
"""

from __future__ import annotations

import numpy as np
from scipy.special import entr

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, TRACE_SHARE
from ordcat.solvers.bilinear.ordered.likelihood import Tables, before
from ordcat.solvers.projection import isotonic

_AJAR = 0.6  # all gaps of one side together, where the closed form has them shut
_FAR = 8.0  # the two gaps of an empty corner
_NOTHING = 1e-10  # of the log-likelihood per case

_Found = tuple[Array, Array, Array]  # each start's table, and the gaps of both sides


def _entropy(shares: Array) -> Array:
    return entr(shares) + entr(np.maximum(1 - shares, 0))


class _Splits:
    """For each gap of the columns, the fit in which it alone is open."""

    def __init__(self, shares: Array, cases: Array) -> None:
        height, width, _ = shares.shape
        higher = before(width).T @ shares
        rows = np.repeat(
            shares.sum(axis=1, keepdims=True) + TRACE_SHARE, width - 1, axis=1
        )
        flat = (each.reshape(height, -1) for each in (higher / rows, rows))
        self.rates = isotonic(*flat).reshape(higher.shape)
        # (gaps, batch): of the log-likelihood per case, over independence.
        self.gain = _entropy(higher.sum(0)) - (rows * _entropy(self.rates)).sum(0)
        # A slight gain would drown in the other gaps, and slide into independence.
        self.ajar = _AJAR * np.clip(self.gain * cases, NEGLIGIBLE, 1)
        self.trace = 0.3 * height / cases

    def odds(self, gap: Array, table: Array, blur: float) -> Array:
        """The log odds ratios along some gaps, none of them 0 or infinite."""
        rates = self.rates[:, gap, table]
        trace = blur * self.trace[table]
        steps = np.diff(np.log((rates + trace) / (1 - rates + trace)), axis=0)
        return steps + blur * self.ajar[gap, table] / len(steps)

    def mean_odds(self) -> Array:
        gap, table = np.indices(self.gain.shape, sparse=True)
        return self.odds(gap, table, 1).mean(axis=1)

    def edges(self, least: Array, blur: float) -> _Found:
        gap, table = (self.gain > np.maximum(least, _NOTHING)).nonzero()
        gaps = np.arange(len(self.gain))[:, None]
        opened = np.where(gaps == gap, 1, blur * self.ajar[gap, table] / len(gaps))
        return table, self.odds(gap, table, blur), opened


class OrderedStarts:
    """A start is the gaps of the rows and then those of the columns."""

    def __init__(self, shares: Array, tables: Tables, cases: Array) -> None:
        self.cols = _Splits(shares, cases)
        self.rows = _Splits(shares.swapaxes(0, 1), cases)
        self.corners = down, across, table = (tables.corners == 0).nonzero()
        # Each fit has the gain of the 2 x 2 table at the corner, which counts once.
        rows = tables.rows.cumsum(axis=0)[down, table]
        cols = tables.cols.cumsum(axis=0)[across, table]
        low = np.minimum(rows, cols)
        high = np.maximum(rows, cols).clip(0, 1)
        joint = entr(low) + entr(abs(high - low)) + entr(1 - high)
        shared = _entropy(rows) + _entropy(cols) - joint
        gain = self.rows.gain[down, table] + self.cols.gain[across, table] - shared
        self.corner_gain = np.where(shared > _NOTHING, gain, -np.inf)

    def likeliest(self) -> Array:
        a = self.cols.mean_odds() + 0.2
        b = self.rows.mean_odds() + 0.2
        return np.concatenate([1.5 * a / np.sqrt(a.sum(axis=0) * b.sum(axis=0)), b])

    def rivals(self, near: Array, far: Array, blur: float) -> tuple[Array, Array]:
        """The edges and the corners that gain so much: their tables, and the starts.

        With a ``blur`` of 0 they would be the closed forms themselves.
        """
        table, b, a = self.rows.edges(near, blur)
        found = (table, a, b), self.cols.edges(near, blur), self._corners(far, blur)
        table, a, b = (np.concatenate(each, -1) for each in zip(*found, strict=True))
        return table, np.concatenate([a, b])

    def _corners(self, least: Array, blur: float) -> _Found:
        kept = self.corner_gain > least[self.corners[2]]
        far = _FAR / blur**0.5
        down, across, table = (each[kept] for each in self.corners)
        a = self.cols.odds(across, table, blur) / far
        b = self.rows.odds(down, table, blur) / far
        starts = np.arange(len(table))
        a[down, starts] = b[across, starts] = far
        return table, a, b

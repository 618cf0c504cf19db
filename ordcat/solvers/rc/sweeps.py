"""Alternating projected Newton steps on the row and the column scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ordcat._common import Array
from ordcat.solvers.rc.sides import Side

TINY = 1e-100
# Past this interaction the steps crawl, and Newton's method takes over.
_STEEP = 100.0


@dataclass
class BatchLast:
    """Arrays that share their last axis."""

    def take(self, chosen: Array) -> Self:
        return type(self)(
            *(getattr(self, f.name).take(chosen, -1) for f in fields(self))
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(
            *(
                np.concatenate([getattr(p, f.name) for p in parts], -1)
                for f in fields(cls)
            )
        )


@dataclass
class State(BatchLast):
    """One start of one table for each member."""

    members: Array
    shares: Array  # (rows, cols, batch), adding up to 1
    rows: Array
    cols: Array  # with mean 0 and variance 1
    row_factors: Array  # the exponentials of the main effects
    col_factors: Array
    converged: Array

    def put(self, part: Self) -> None:
        for f in fields(self)[2:]:
            getattr(self, f.name)[..., part.members] = getattr(part, f.name)

    def log_prob(self) -> Array:
        eta = self.rows[:, None] * self.cols + np.log(self.row_factors + TINY)[:, None]
        eta -= eta.max(axis=0)
        return eta + np.log((self.shares.sum(axis=0) + TINY) / np.exp(eta).sum(axis=0))


def standardised(scores: Array, weights: Array) -> tuple[Array, Array]:
    """Scores with mean 0 and variance 1, or all 0 if constant; and their old spread."""
    centred = scores - np.einsum("ib,ib->b", scores, weights)
    spread = np.sqrt(np.einsum("ib,ib,ib->b", centred, centred, weights))
    spread *= spread > 1e-12
    return centred / np.where(spread > 0, spread, np.inf), spread


def _half_step(
    shares: Array,
    totals: Array,
    own: Array,
    other: Array,
    factors: Array,
    side: Side,
    members: Array,
) -> tuple[Array, Array]:
    """New scores and factors for the first axis, its main effect profiled out."""
    cells = own[:, None] * other
    np.exp(cells, out=cells)
    weighted = factors * other
    mass = np.einsum("ijb,jb->ib", cells, factors)
    mean = np.einsum("ijb,jb->ib", cells, weighted) / mass
    variance = np.einsum("ijb,jb->ib", cells, weighted * other) / mass - mean * mean
    weights = totals * np.maximum(variance, 1e-9) + 1e-30
    gradient = np.einsum("ijb,jb->ib", shares, other) - totals * mean
    step = side.project(own + gradient / weights, weights, members) - own
    step /= np.maximum(abs(step).max(axis=0) * abs(other).max(axis=0) / 1.5, 1)
    return own + step, totals / mass * np.exp(-step * (mean + step * variance / 2))


def sweep(
    state: State, members: Array, sides: tuple[Side, Side], count: int, tol: float
) -> Array:
    """Sweep some members in place. Returns those that are still moving."""
    if not len(members):
        return members
    live = state.take(members)
    row_totals, col_totals = live.shares.sum(axis=1), live.shares.sum(axis=0)
    going = np.ones(len(live.members), dtype=bool)
    for _ in range(count):
        rows, row_factors = _half_step(
            live.shares,
            row_totals,
            live.rows,
            live.cols,
            live.col_factors,
            sides[0],
            live.members,
        )
        rows, size = standardised(rows, row_totals)
        cols, col_factors = _half_step(
            live.shares.transpose(1, 0, 2),
            col_totals,
            live.cols * size,
            rows,
            row_factors,
            sides[1],
            live.members,
        )
        cols, size = standardised(cols, col_totals)
        rows *= size
        cols = np.where(size > 0, cols, live.cols)
        col_factors /= col_factors.sum(axis=0)
        change = np.maximum(
            abs(rows - live.rows).max(axis=0),
            (abs(cols - live.cols) * size + abs(col_factors - live.col_factors)).max(
                axis=0
            ),
        )
        live.rows, live.cols, live.row_factors, live.col_factors = (
            rows,
            cols,
            row_factors,
            col_factors,
        )
        live.converged = change < tol
        steep = abs(rows).max(axis=0) * abs(cols).max(axis=0) > _STEEP
        going = ~(live.converged | steep)
        # Copying costs about as much as a sweep, so it waits until it pays.
        if not going.any() or steep.any() or (len(going) > 64 and going.mean() < 0.7):
            state.put(live)
            kept = np.flatnonzero(going)
            live, going = live.take(kept), going[kept]
            row_totals, col_totals = row_totals[:, kept], col_totals[:, kept]
            if not len(kept):
                break
    state.put(live)
    return live.members[going]

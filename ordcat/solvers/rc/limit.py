"""Newton's method in the logs of the gaps between neighbouring scores.

With empty cells, some gaps may have to grow without bound while others shrink, and
in the scores themselves the likelihood then creeps towards its limit. In the log
gaps that valley is straight. Each local log odds ratio is charged to whichever of
its two off-diagonal corners can be empty, so the main effects stay finite.

The batch is the first axis here, and the levels are sorted by score.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.solvers.problem import Batch, largest
from ordcat.solvers.systems import solve_positive

_TOL = 1e-12
_SEED = 1e-3  # the log odds ratio with which a closed gap is given another chance
_ROUNDS = 8


@dataclass
class _Tables(Batch):
    shares: Array
    z: Array  # log gaps of the rows and of the columns, then both main effects
    open: Array  # False for a gap that is held at zero

    def parts(self) -> list[Array]:
        rows, cols = self.shares.shape[1:]
        return np.split(self.z, np.cumsum([rows - 1, cols - 1, rows]), axis=1)

    def gaps(self) -> list[Array]:
        count = self.open.shape[1]
        return np.split(
            np.exp(self.z[:, :count]) * self.open, [self.shares.shape[1] - 1], axis=1
        )


def _upper_right(shares: Array) -> Array:
    """For each 2 x 2 block, whether less lies above and right of it than opposite."""
    rows, cols = shares.sum(axis=2).cumsum(axis=1), shares.sum(axis=1).cumsum(axis=1)
    return rows[:, :-1, None] <= cols[:, None, :-1]


def _slopes(upper: Array, other_gaps: Array) -> Array:
    """The change of each cell with each row gap: (batch, rows, cols, gaps)."""
    _, count, width = upper.shape
    before = (upper * other_gaps[:, None]) @ np.tri(width + 1, width, -1).T
    after = (~upper * other_gaps[:, None]) @ (1 - np.tri(width + 1, width, -1)).T
    above = (np.arange(count + 1)[:, None] <= np.arange(count))[:, None]
    return -np.where(
        above, before.transpose(0, 2, 1)[:, None], after.transpose(0, 2, 1)[:, None]
    )


def _evaluate(tables: _Tables) -> tuple[Array, Array, Array]:
    """The log probabilities, the objective, and the slopes in the gaps."""
    upper, (row_gaps, col_gaps) = _upper_right(tables.shares), tables.gaps()
    by_row = _slopes(upper, col_gaps)
    by_col = _slopes(~upper.transpose(0, 2, 1), row_gaps).transpose(0, 2, 1, 3)
    _, _, a, b = tables.parts()
    eta = a[:, :, None] + b[:, None] + np.einsum("bijk,bk->bij", by_row, row_gaps)
    value = (np.exp(eta) - tables.shares * eta).sum(axis=(1, 2))
    return eta, value, np.concatenate([by_row, by_col], axis=3)


def _derivatives(tables: _Tables, eta: Array, slopes: Array) -> tuple[Array, Array]:
    (batch, rows, cols), gaps = eta.shape, tables.gaps()
    count, fitted = rows + cols - 2, np.exp(eta)
    main = np.hstack(
        [np.repeat(np.eye(rows), cols, axis=0), np.tile(np.eye(cols), (rows, 1))]
    )
    jacobian = np.empty((batch, rows * cols, count + rows + cols))
    jacobian[:, :, :count] = slopes.reshape(batch, -1, count) * np.hstack(gaps)[:, None]
    jacobian[:, :, count:] = main
    excess = fitted - tables.shares
    gradient = (excess.reshape(batch, 1, -1) @ jacobian)[:, 0]
    hessian = (jacobian * fitted.reshape(batch, -1, 1)).transpose(0, 2, 1) @ jacobian
    first, last = np.tri(rows - 1, rows), 1 - np.tri(cols - 1, cols)
    corner = np.where(
        _upper_right(tables.shares),
        first @ excess @ last.T,
        (1 - first) @ excess @ (1 - last).T,
    )
    cross = -corner * gaps[0][:, :, None] * gaps[1][:, None]
    hessian[:, : rows - 1, rows - 1 : count] += cross
    hessian[:, rows - 1 : count, : rows - 1] += cross.transpose(0, 2, 1)
    np.einsum("bii->bi", hessian)[:, :count] += gradient[:, :count]
    return gradient, hessian


def _newton(tables: _Tables, maxiter: int) -> Array:
    """Levenberg-Marquardt steps, in place. Returns the largest gradients."""
    live, damping = np.arange(len(tables.z)), np.full(len(tables.z), 1e-3)
    residual, count = np.full(len(live), np.inf), tables.open.shape[1]
    own = tables.take(live)
    eta, value, slopes = _evaluate(own)
    for _ in range(maxiter):
        gradient, hessian = _derivatives(own, eta, slopes)
        residual[live] = largest(gradient)
        going = (residual[live] > _TOL) & (damping < 1e8)
        if not going.all():
            tables.put(live, own)
            live, own, damping = live[going], own.take(going), damping[going]
            eta, value, slopes, gradient, hessian = (
                a[going] for a in (eta, value, slopes, gradient, hessian)
            )
            if not len(live):
                break
        diagonal = np.einsum("bii->bi", hessian)
        diagonal += damping[:, None] * (abs(diagonal) + abs(gradient) + 1e-6) + 1e-17
        step, positive = solve_positive(hessian, -gradient)
        step /= np.maximum(largest(step[:, :count]) / 3, 1)[:, None]
        trial = _Tables(own.shares, own.z + step, own.open)
        found = _evaluate(trial)
        better = positive & (found[1] <= value + 1e-15)
        for old, new in zip(
            (own.z, eta, value, slopes), (trial.z, *found), strict=True
        ):
            old[better] = new[better]
        damping = np.where(better, np.maximum(damping / 6, 1e-15), damping * 8)
    tables.put(live, own)
    return residual


class Limit(NamedTuple):
    rows: Array
    cols: Array
    log_prob: Array
    residual: Array


def _sorted(cells: Array, orders: list[Array]) -> Array:
    return cells[
        np.arange(len(cells))[:, None, None], orders[0][:, :, None], orders[1][:, None]
    ]


def _fit_margins(tables: _Tables, target: Array) -> None:
    """Set the main effects so that the model is close to some log probabilities."""
    _, _, a, b = tables.parts()
    a[:], b[:] = 0, 0
    rest, weights = target - _evaluate(tables)[0], np.exp(target) + 1e-200
    for _ in range(3):
        a[:] = ((rest - b[:, None]) * weights).sum(axis=2) / weights.sum(axis=2)
        b[:] = ((rest - a[:, :, None]) * weights).sum(axis=1) / weights.sum(axis=1)
    for _ in range(2):
        for effect, axis in ((a, 2), (b, 1)):
            totals = np.exp(np.minimum(_evaluate(tables)[0], 300)).sum(axis=axis)
            effect += np.log((tables.shares.sum(axis=axis) + 1e-30) / (totals + 1e-300))


def finish(
    shares: Array,
    scores: list[Array],
    log_prob: Array,
    orders: list[Array],
    tied: Array,
    free: tuple[bool, bool],
    maxiter: int,
) -> Limit:
    """Maximise with the scores in the given orders; a free side may swap neighbours.

    ``tied`` marks the gaps, of the sorted rows and then columns, that must be zero.
    """
    (batch, rows, cols), count = shares.shape, tied.shape[1]
    gaps = np.hstack(
        [
            np.diff(np.take_along_axis(s, o, 1))
            for s, o in zip(scores, orders, strict=True)
        ]
    )
    # Without empty cells the maximum is finite, and the caller can check closed gaps.
    dense = np.asarray((shares > 0).all(axis=(1, 2)))[:, None]
    z = np.hstack(
        [
            np.log(np.maximum(gaps, np.where(dense, 1e-12, _SEED))),
            np.zeros((batch, rows + cols)),
        ]
    )
    tables = _Tables(_sorted(shares, orders), z, ~tied & ~(dense & (gaps < 1e-12)))
    _fit_margins(tables, _sorted(log_prob, orders))
    swappable = np.repeat(free, [rows - 1, cols - 1])
    residual, live = np.zeros(batch), np.arange(batch)
    for remaining in range(_ROUNDS - 1, -1, -1):
        own = tables.take(live)
        residual[live] = _newton(own, maxiter)
        tables.put(live, own)
        eta, _, slopes = _evaluate(own)
        curvature = np.einsum("bijk,bijk,bij->bk", slopes, slopes, np.exp(eta)) + 1e-300
        pull = np.einsum("bijk,bij->bk", slopes, own.shares - np.exp(eta)) / np.sqrt(
            curvature
        )
        closed = own.open & (
            np.hstack(own.gaps()) * np.sqrt(curvature) < 1e-2 * abs(pull)
        )
        swap = closed & swappable & (pull < -1e-6)
        swap &= swap.cumsum(axis=1) == 1
        moved = swap | (closed & (pull > 1e-6))
        if not remaining or not (again := moved.any(axis=1)).any():
            break
        tables.z[live, :count] = np.where(
            moved, np.log(abs(pull) / np.sqrt(curvature) / 10), own.z[:, :count]
        )
        unsorted = _sorted(eta, [order[live].argsort(axis=1) for order in orders])
        for member, gap in zip(
            live[swap.any(axis=1)], np.nonzero(swap)[1], strict=True
        ):
            order, k = (
                (orders[0], gap) if gap < rows - 1 else (orders[1], gap - rows + 1)
            )
            order[member, [k, k + 1]] = order[member, [k + 1, k]]
        live = live[again]
        own, current = tables.take(live), [order[live] for order in orders]
        own.shares = _sorted(shares[live], current)
        _fit_margins(own, _sorted(unsorted[again], current))
        tables.put(live, own)

    row_gaps, col_gaps = tables.gaps()
    ratios = row_gaps[:, :, None] * col_gaps[:, None]
    row_gaps[ratios.max(axis=2) < 1e-8], col_gaps[ratios.max(axis=1) < 1e-8] = 0, 0
    back = [order.argsort(axis=1) for order in orders]
    found = [
        np.take_along_axis(
            np.hstack([np.zeros((batch, 1)), own_gaps.cumsum(axis=1)]), order, 1
        )
        for own_gaps, order in zip((row_gaps, col_gaps), back, strict=True)
    ]
    eta = _evaluate(tables)[0]
    eta -= special.logsumexp(eta, axis=(1, 2), keepdims=True)
    return Limit(found[0], found[1], _sorted(eta, back), residual)

"""The global maximum of the RC model, from starts on the edges of the cone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, slices
from ordcat.solvers.problem import best_of_starts
from ordcat.solvers.rc import limit
from ordcat.solvers.rc.corners import corner_starts
from ordcat.solvers.rc.sides import Side
from ordcat.solvers.rc.sweeps import TINY, BatchLast, State, standardised, sweep

_MOST_STARTS = 12  # more are screened
_SURVIVORS = 4
_CHEAP = 100  # this many starts cost Newton's method little more than one


Admissible = Callable[[Array, Array], Array]  # of the row and the column scores


@dataclass
class Found(BatchLast):
    """One fit for each table."""

    rows: Array
    cols: Array
    log_prob: Array
    converged: Array
    n_best: Array
    n_starts: Array
    residual: Array  # NaN unless the fit is at infinity


def starting_scores(
    shares: Array, sides: tuple[Side, Side], n_starts: int | None, seed: int
) -> Array:
    """Column scores (cols, starts, batch): even, edges, singular vectors, noise.

    Edges of the row cone enter through the column scores that suit them best.
    """
    rows, cols, batch = shares.shape
    r, c = shares.sum(axis=1) + TINY, shares.sum(axis=0) + TINY
    excess = shares - r[:, None] * c
    counts = [len(side.edges) or np.inf for side in sides]
    sparse = not shares.all()  # empty cells add maxima at infinity

    def fixed(scores: Array) -> list[Array]:
        return [np.broadcast_to(each[:, None], (cols, batch)) for each in scores]

    def answers(scores: Array) -> list[Array]:
        return [np.einsum("ijb,i->jb", excess, each) / c for each in scores]

    starts = (
        answers(sides[0].inside[None])
        if sides[1].free
        else fixed(sides[1].inside[None])
    )
    if counts[1] <= counts[0] or sparse:
        starts += fixed(sides[1].edges)
    if counts[0] < counts[1] or sparse:
        starts += answers(sides[0].edges)
    if not (sides[0].sign or sides[1].sign):
        scaled = (excess / np.sqrt(r[:, None] * c)).transpose(2, 0, 1)
        vectors = np.linalg.svd(scaled, full_matrices=False)[2][
            :, : min(rows - 1, cols - 1, 3)
        ]
        leading = list(vectors.transpose(1, 2, 0) / np.sqrt(c) * (c > 1e-30))
        if len(leading) > 1:
            leading += [leading[0] + leading[1], leading[0] - leading[1]]
        starts += (
            leading
            if sides[0].free and sides[1].free
            else leading + [-v for v in leading]
        )
    if sparse:
        starts += (
            fixed(np.eye(cols)) * sides[1].free + answers(np.eye(rows)) * sides[0].free
        )
    if sparse and n_starts is None:
        rng = np.random.default_rng(seed)
        for side, as_start in zip(sides, (answers, fixed), strict=True):
            rays = side.edges if len(side.edges) else np.diff(np.eye(side.size), axis=0)
            starts += as_start(rng.gamma(0.5, size=(4, len(rays))) @ rays)
    if n_starts is not None:
        noise = np.random.default_rng(seed).standard_normal(
            (max(n_starts - len(starts), 0), cols)
        )
        starts = (starts + fixed(noise * 2 + sides[1].inside))[:n_starts]
    return np.stack(starts, axis=1)


def _initial(shares: Array, starts: Array, sides: tuple[Side, Side]) -> State:
    tiled = np.tile(shares, starts.shape[1])
    members, r, c = np.arange(tiled.shape[2]), tiled.sum(axis=1), tiled.sum(axis=0)
    cols = sides[1].project(starts.reshape(len(starts), -1), c + 1e-30, members)
    return State(members, tiled, 0 * r, standardised(cols, c)[0], r, c, members < 0)


def _values(state: State, log_prob: Array) -> Array:
    return -(state.shares * log_prob).sum(axis=(0, 1))


def _leading(values: Array, n_starts: int, count: int) -> Array:
    """Which members are among the best few starts of their table."""
    ranks = values.reshape(n_starts, -1).argsort(axis=0).argsort(axis=0)
    return (ranks < count).ravel()


def _merge_twins(state: State, live: Array, leader: Array) -> Array:
    """Stop the starts that have met an earlier one; they follow it from here on."""
    n_starts, batch = leader.shape
    points = np.vstack([state.rows, state.cols]).reshape(-1, n_starts, batch)
    own = leader == np.arange(n_starts)[:, None]
    for later in range(1, n_starts):
        close = (
            abs(points[:, :later] - points[:, later, None]).max(axis=0) < 1e-3
        ) & own[:later]
        met = close.any(axis=0) & own[later]
        leader[:] = np.where(met & (leader == later), close.argmax(axis=0), leader)
        own[later] &= ~met
    return live[own.ravel()[live]]


def _finish(
    state: State, members: Array, sides: tuple[Side, Side], maxiter: int
) -> limit.Limit:
    own = state.take(members)
    scores, orders, tied = [own.rows.T, own.cols.T], [], []
    for side, values in zip(sides, scores, strict=True):
        blocks = side.blocks(members).T
        inside = np.broadcast_to(side.inside, blocks.shape)
        orders.append(np.lexsort((blocks, inside.round(9), values.round(9))))
        tied.append(np.diff(np.take_along_axis(blocks, orders[-1], 1)) == 0)
    return limit.finish(
        own.shares.transpose(2, 0, 1),
        scores,
        own.log_prob().transpose(2, 0, 1),
        orders,
        np.hstack(tied),
        (sides[0].free, sides[1].free),
        maxiter,
    )


def _conclude(
    state: State,
    pending: Array,
    sides: tuple[Side, Side],
    maxiter: int,
    tol: float,
    admissible: Admissible | None = None,
) -> tuple[Array, Array]:
    """Newton for what the sweeps left. Returns all log probabilities and residuals."""
    residual, exact = np.full(len(state.members), np.nan), []
    size = state.shares[:, :, 0].size * sum(state.shares.shape[:2]) * 6
    for _ in range(4):
        for part in slices(len(pending), size):
            members = pending[part]
            found, own = _finish(state, members, sides, maxiter), state.take(members)
            own.cols, spread = standardised(found.cols.T, own.shares.sum(axis=0))
            own.rows = found.rows.T * spread
            own.rows -= (own.rows * own.shares.sum(axis=1)).sum(axis=0)
            log_prob = found.log_prob.transpose(1, 2, 0)
            main = np.clip(log_prob - own.rows[:, None] * own.cols, -300, 300)
            own.row_factors, own.col_factors = (
                np.exp(main).sum(axis=1),
                np.exp(main).sum(axis=0),
            )
            possible = own.shares.sum(axis=1)[:, None] * own.shares.sum(axis=0) > 0
            far = ((log_prob < -18) & possible).any(axis=(0, 1))
            own.converged = far & (found.residual < 1e-9)
            state.put(own)
            residual[members[far]] = found.residual[far]
            exact.append((members[far], log_prob[:, :, far]))
        # At a finite point a sweep tells whether a closed gap should open.
        pending = pending[np.isnan(residual[pending])]
        sweep(state, pending, sides, min(5, maxiter), max(tol, 1e-8))
        pending = pending[~state.converged[pending]]
        if admissible is not None:
            pending = pending[
                admissible(state.rows[:, pending], state.cols[:, pending])
            ]
    log_prob = state.log_prob()
    for members, values in exact:
        log_prob[:, :, members] = values
    return log_prob, residual


def climb(
    shares: Array,
    starts: Array,
    sides: tuple[Side, Side],
    maxiter: int | None,
    tol: float,
    admissible: Admissible | None = None,
) -> Found:
    """The best maximum from the starts, among those that are admissible."""
    (_, n_starts, batch), maxiter = starts.shape, maxiter or 300
    state = _initial(shares, starts, sides)
    leader = np.tile(np.arange(n_starts)[:, None], batch)
    dropped = np.zeros(n_starts * batch, dtype=bool)
    with np.errstate(all="ignore"):
        live = sweep(state, state.members, sides, min(3, maxiter), tol)
        if (
            n_starts > _MOST_STARTS
            and admissible is None
            and shares[:, :, 0].size > 150
        ):
            dropped = ~_leading(_values(state, state.log_prob()), n_starts, _SURVIVORS)
            live = live[~dropped[live]]
        for count in (3, 6, 28) if maxiter > 3 else ():
            if len(live) > 64 and not dropped.any():
                live = _merge_twins(state, live, leader)
            live = sweep(state, live, sides, min(count, maxiter), tol)
        pending = (
            (leader == np.arange(n_starts)[:, None]).ravel()
            & ~state.converged
            & ~dropped
        )
        if admissible is None and n_starts > _SURVIVORS and pending.sum() > _CHEAP:
            values = _values(state, state.log_prob())
            pending &= _leading(np.where(pending, values, np.inf), n_starts, 3)
        elif admissible is not None:
            # On the way to infinity, scores may be out of order only in passing.
            astray = ~admissible(state.rows, state.cols)
            pending &= ~astray | ~state.shares.all(axis=(0, 1))
            for scores, side in zip((state.rows, state.cols), sides, strict=True):
                if not side.free:
                    scores[:, pending] = np.maximum.accumulate(scores[:, pending])
        log_prob, residual = _conclude(
            state, np.flatnonzero(pending), sides, maxiter, tol, admissible
        )
        values = _values(state, log_prob)
    if admissible is not None:
        values[~admissible(state.rows, state.cols)] = np.inf
    followed = (leader * batch + np.arange(batch)).T
    best, n_best = best_of_starts(
        values[followed], state.converged[followed], np.full(batch, 1e-9)
    )
    chosen = followed[np.arange(batch), best]
    return Found(
        state.rows[:, chosen],
        state.cols[:, chosen],
        log_prob[:, :, chosen],
        state.converged[chosen] & np.isfinite(values[chosen]),
        n_best,
        np.full(batch, n_starts),
        residual[chosen],
    )


def try_corners(
    found: Found,
    shares: Array,
    sides: tuple[Side, Side],
    maxiter: int | None,
    tol: float,
) -> Found:
    """Improve fits, in place, where a block of empty cells allows a better one."""
    if shares.all() or not all(side.free or len(side.edges) for side in sides):
        return found
    values = -(shares * found.log_prob).sum(axis=(0, 1))
    tables, rows, cols = corner_starts(shares, sides, values)
    if not len(tables):
        return found
    own, members = shares[:, :, tables], np.arange(len(tables))
    state = State(
        members, own, rows, cols, own.sum(axis=1), own.sum(axis=0), members < 0
    )
    with np.errstate(all="ignore"):
        log_prob, residual = _conclude(state, members, sides, maxiter or 300, tol)
        reached = _values(state, log_prob)
    for member in np.flatnonzero(reached < values[tables] + 1e-11):
        table = tables[member]
        gain = values[table] - reached[member]
        if gain > 1e-10 or (
            gain > -1e-11 and state.converged[member] > found.converged[table]
        ):
            values[table], found.n_best[table] = reached[member], 1
            found.rows[:, table], found.cols[:, table] = (
                state.rows[:, member],
                state.cols[:, member],
            )
            found.log_prob[:, :, table] = log_prob[:, :, member]
            found.converged[table], found.residual[table] = (
                state.converged[member],
                residual[member],
            )
    return found

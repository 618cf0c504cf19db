"""The best of many starts: sweeps that thin them out, and Newton's method to finish.

Each table gets the same search, whatever else is in its batch.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ordcat._common import Array, slices
from ordcat.solvers.bilinear.model import Bilinear, Maxima, leaders, ranked
from ordcat.solvers.bilinear.newton import Ascent, ascend
from ordcat.solvers.bilinear.starts import Starts, starting_values
from ordcat.solvers.bilinear.sweeps import (
    LEFT_OUT,
    TINY,
    Climbers,
    Sweeper,
    centre,
    fit_margin,
    summed,
)
from ordcat.solvers.bilinear.uniqueness import unrivalled

_FIRST_SWEEPS, _MORE_SWEEPS, _LAST_SWEEPS, _STRETCH = 4, 10, 24, 2
_FEW = 0.15  # if a smaller share of the starts agrees on the best, there may be better
_MORE_STARTS = 40
_SAME = 1e-9  # log-likelihoods per case that are this close belong to one maximum
_MAXITER = 1000


class _Patience(NamedTuple):
    """How long starts that lag behind are kept."""

    at_first: int  # the starts of a table that go on after the first sweeps
    at_last: int
    lag: float  # the log-likelihood by which one may trail at Newton's first step
    decay: float  # of that, with each step


# On the way to infinity, the start that ends highest is often the slowest.
_BRISK, _PATIENT = _Patience(40, 20, 0.5, 0.6), _Patience(60, 60, 2.0, 0.85)


def _thinned(climbers: Climbers, most: int, cases: Array) -> Climbers:
    """Merge the starts that have met, and keep each table's best."""
    hope = climbers.llf() + 5 * np.nan_to_num(climbers.gain)  # fast ones may overtake
    log_prob = climbers.log_prob.reshape(-1, len(hope))
    kept = leaders(
        climbers.table, hope, log_prob, cases[climbers.table], climbers.starts
    )
    tables = climbers.table[kept]
    return climbers.take(
        kept[np.arange(len(kept)) - np.searchsorted(tables, tables) < most]
    )


def _climbers(model: Bilinear, shares: Array, plan: Starts) -> Climbers:
    log_prob = np.zeros(shares.shape)
    if model.possible is not None:
        log_prob[~model.possible] = LEFT_OUT
    for margin in model.margins * (1 if model.possible is None else 4):
        fit_margin(model, margin, log_prob, summed(model, margin, shares) + TINY)
    table, values = starting_values(model, shares, np.exp(log_prob), plan)
    shares, log_prob = shares.take(table, -1), log_prob.take(table, -1)
    if any(values[model.spans[k]].any() for k in model.carriers):
        log_prob += model.interaction(values)
        for margin in model.margins * 2:
            fit_margin(model, margin, log_prob, summed(model, margin, shares) + TINY)
    for (_, weights), span in zip(model.vectors, model.spans, strict=True):
        centre(values[span], weights)
    ones = np.ones(len(table), dtype=int)
    return Climbers(table, shares, log_prob, values, ones * np.inf, ones)


def _climbed(
    sweeper: Sweeper, climbers: Climbers, count: int, enough: float, horizon: int = 0
) -> Climbers:
    """Sweep, and set aside those that have arrived.

    With ``horizon``, also those that at their pace need more sweeps than that.
    """
    done = []
    for _ in range(-(-count // _STRETCH)):
        before = climbers.gain
        sweeper.sweep(climbers, _STRETCH, enough)
        going = climbers.gain > enough
        if horizon:
            pace = (climbers.gain / before) ** (horizon / _STRETCH)
            going &= climbers.gain * pace < enough
        if not going.any():
            break
        if not going.all():
            done.append(climbers.take(np.flatnonzero(~going)))
            climbers = climbers.take(np.flatnonzero(going))
    return Climbers.join([*done, climbers]) if done else climbers


def _patience(model: Bilinear, plan: Starts) -> _Patience:
    if (asked := plan.number or 0) > _PATIENT.at_first:
        return _PATIENT._replace(at_first=asked, at_last=asked)
    return _PATIENT if model.has_free_scores and model.plain else _BRISK


def _swept(
    model: Bilinear,
    climbers: Climbers,
    cases: Array,
    patience: _Patience,
    tol: float,
    maxiter: int,
) -> Climbers:
    sweeper = Sweeper(model)
    sweeper.sweep(climbers, min(_FIRST_SWEEPS, maxiter), tol**2)
    if len(climbers.table) > len(cases):
        climbers = _thinned(climbers, patience.at_first, cases)
    if len(climbers.table) > len(cases):
        climbers = _climbed(sweeper, climbers, min(_MORE_SWEEPS, maxiter), tol**2)
        climbers = _thinned(climbers, patience.at_last, cases)
    going = climbers.gain > tol**2
    if not going.any():
        return climbers
    # Newton's method costs as much as 10 sweeps of a few members, or 24 of many.
    horizon = 10 if going.sum() * model.cells < 2000 else _LAST_SWEEPS
    rest = _climbed(
        sweeper,
        climbers.take(np.flatnonzero(going)),
        min(_LAST_SWEEPS, maxiter),
        tol**2,
        horizon,
    )
    return Climbers.join([climbers.take(np.flatnonzero(~going)), rest])


def _finished(
    model: Bilinear,
    climbers: Climbers,
    cases: Array,
    patience: _Patience,
    tol: float,
    maxiter: int,
) -> Ascent:
    count, values = len(climbers.table), climbers.values.T.copy()
    shares, log_prob = (
        a.reshape(-1, count).T.copy() for a in (climbers.shares, climbers.log_prob)
    )
    members = Ascent(
        climbers.table,
        shares,
        cases[climbers.table],
        log_prob,
        values,
        climbers.llf(),
        np.full(count, 1e-3),
        climbers.gain,
        np.zeros(count, dtype=int),
        climbers.gain <= tol**2,
        np.full(count, np.nan),
        climbers.starts,
    )
    pending = np.flatnonzero(~members.converged)
    best = np.full(len(cases), -np.inf)
    np.maximum.at(
        best, members.table[members.converged], members.llf[members.converged]
    )
    pending = pending[np.argsort(members.table[pending], kind="stable")]
    width = model.design.shape[1] + values.shape[1]
    _, most, lag, decay = patience
    for part in slices(len(cases), most * model.cells * width):
        tables = members.table[pending]
        if len(chosen := pending[(tables >= part.start) & (tables < part.stop)]):
            some = members.take(chosen)
            ascend(model, some, best, lag * decay ** np.arange(maxiter), tol)
            members.put(chosen, some)
    return members


def _search(
    model: Bilinear, counts: Array, plan: Starts, maxiter: int, tol: float
) -> Maxima:
    totals = counts.sum(axis=1)
    shares = np.ascontiguousarray((counts / totals[:, None]).T).reshape(
        *model.shape, -1
    )
    cases = np.maximum(totals, 10.0)
    climbers = _climbers(model, shares, plan)
    started = np.bincount(climbers.table)
    patience = _patience(model, plan)
    climbers = _swept(model, climbers, cases, patience, tol, maxiter)
    found = _finished(model, climbers, cases, patience, tol, maxiter)
    # A converged member wins over one that is ahead only by what the limit allows.
    order, ranks = ranked(
        climbers.table, found.llf + 1e-5 / found.cases * found.converged
    )
    best = found.take(order[ranks == 0])
    reached = found.llf > best.llf[found.table] - _SAME - 1e-5 / found.cases
    n_best = np.bincount(found.table, found.starts * reached).astype(int)
    log_prob = best.log_prob - np.log(np.exp(best.log_prob).sum(axis=1, keepdims=True))
    return Maxima(best.values, log_prob, best.converged, best.residual, started, n_best)


def _in_waves(
    model: Bilinear, counts: Array, seed: int, maxiter: int, tol: float
) -> Maxima:
    """The likeliest start; all, unless that one is unrivalled; more, if in doubt."""

    def search(tables: Array, plan: Starts) -> Maxima:
        return _search(model, counts[tables], plan, maxiter, tol)

    tables, parts = np.arange(len(counts)), []
    # A plain model has few starts in a full table anyway.
    full = (counts.min(axis=1) > 0) & (not model.plain)
    if full.any():
        first = search(full, Starts(1, seed))
        sure = first.converged & unrivalled(model, counts[full], first)
        full[full] = sure
        parts.append(first.take(sure))
    if len(rest := tables[~full]):
        found = search(rest, Starts(None, seed))
        for chosen, plan in _further_waves(model, counts[rest], found, seed):
            if len(again := rest[chosen]):
                more = search(again, plan)
                found.put(chosen, _better(found.take(chosen), more, counts[again]))
        parts.append(found)
    return Maxima.join(parts).take(np.append(tables[full], rest).argsort())


def _further_waves(
    model: Bilinear, counts: Array, found: Maxima, seed: int
) -> list[tuple[Array, Starts]]:
    """The tables that may have a higher maximum, and the starts that could find it."""
    few = (found.n_best < _FEW * found.n_starts) | ~found.converged
    far = _vanishing(model, counts, found).sum(axis=1) > 0
    # In layers of scores, starts far out double the time and find little.
    far &= (model.has_free_scores or not model.plain) and not model.scores_by_layer
    # A pattern has no corners to start from, so it takes luck.
    return [
        (few | (far & bool(model.patterns)), Starts(_MORE_STARTS, seed, "random")),
        (far, Starts(None, seed, "far")),
    ]


def _vanishing(model: Bilinear, counts: Array, found: Maxima) -> Array:
    """The empty cells that the products, not empty margins, fit as next to nothing."""
    fitted = np.exp(found.log_prob) * np.maximum(counts.sum(axis=1, keepdims=True), 10)
    tables = counts.T.reshape(*model.shape, -1)
    empty = tables == 0
    if model.possible is not None:
        empty &= model.possible[..., None]
    for margin in model.margins:
        empty &= summed(model, margin, tables) > 0
    return empty.reshape(model.cells, -1).T & (fitted < 0.01)


def _better(first: Maxima, second: Maxima, counts: Array) -> Maxima:
    gap = (counts * (second.log_prob - first.log_prob)).sum(axis=1)
    tied = abs(gap) < 1e-5 + _SAME * counts.sum(axis=1)
    wins = np.where(tied, ~first.converged, gap > 0)
    n_best = np.where(wins, second.n_best, first.n_best)
    n_best[tied] = (first.n_best + second.n_best)[tied]
    n_starts = first.n_starts + second.n_starts
    first.put(wins, second.take(wins))
    return replace(first, n_starts=n_starts, n_best=n_best)


def maximise(
    model: Bilinear,
    counts: Array,
    *,
    n_starts: int | None = None,
    seed: int = 0,
    maxiter: int | None = None,
    tol: float = 1e-10,
) -> Maxima:
    """The supremum of the likelihood of each table in (batch, cells)."""
    starts = 1 if model.concave else n_starts or sum(model.shape)
    options = maxiter or _MAXITER, tol
    with np.errstate(all="ignore"):  # a start that breaks down is outranked
        return Maxima.join(
            [
                _search(model, counts[part], Starts(n_starts, seed), *options)
                if n_starts or model.concave
                else _in_waves(model, counts[part], seed, *options)
                for part in slices(len(counts), 8 * starts * model.cells)
            ]
        )

"""The best of many starts, made in waves while the maximum is in doubt.

Each table gets the same search, whatever else is in its batch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from ordcat._common import Array, slices
from ordcat.solvers.bilinear import dense, direct
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.bilinear.ordered import race as ordered
from ordcat.solvers.bilinear.race import SAME, Race
from ordcat.solvers.bilinear.starts import Starts
from ordcat.solvers.bilinear.sweeps import summed
from ordcat.solvers.bilinear.uniqueness import unrivalled

_FEW = 0.15  # if a smaller share of the starts agrees on the best, there may be better
_MORE_STARTS = 40
_MAXITER = 1000


def _in_waves(
    model: Bilinear, counts: Array, seed: int, maxiter: int, tol: float
) -> Maxima:
    """The likeliest start; all, unless that one is unrivalled; more, if in doubt."""

    def search(tables: Array, plan: Starts, race: type[Race] = Race) -> Maxima:
        return race(model, plan, maxiter, tol).best(counts[tables])

    def thorough(tables: Array, race: type[Race] = Race) -> Maxima:
        found = search(tables, Starts(None, seed), race)
        for chosen, plan in _further_waves(model, counts[tables], found, seed):
            if len(again := tables[chosen]):
                more = search(again, plan)
                found.put(chosen, _better(found.take(chosen), more, counts[again]))
        return found

    def likeliest(tables: Array) -> tuple[Maxima, Array]:
        if dense.suits(model, chosen := counts[tables]) and (
            found := direct.likeliest(model, chosen, maxiter, tol)
        ):
            return found
        first = search(tables, Starts(1, seed))
        return first, first.converged & unrivalled(model, chosen, first)

    tables, full = np.arange(len(counts)), counts.min(axis=1) > 0
    if not model.plain and np.count_nonzero(full):  # a plain one has few starts anyway
        first, sure = likeliest(full)
        if np.count_nonzero(sure) == len(counts):
            return first
        done, first = full.copy(), first.take(sure)
        done[full] = sure
    elif ordered.suits(model) and not full.all():
        done, first = ~full, thorough(tables[~full], ordered.OrderedRace)
    else:
        return thorough(tables)
    if done.all():
        return first
    found = Maxima.join([first, thorough(tables[~done])])
    return found.take(np.append(tables[done], tables[~done]).argsort())


def _further_waves(
    model: Bilinear, counts: Array, found: Maxima, seed: int
) -> list[tuple[Array, Starts]]:
    """The tables that may have a higher maximum, and the starts that could find it."""
    cases = counts.sum(axis=1)
    saturated = xlogy(counts, counts / cases[:, None])
    misfit = (saturated - counts * found.log_prob).sum(axis=1)
    few = (found.n_best < _FEW * found.n_starts) | ~found.converged
    # Where the model is far from the data, quite another fit can be as near.
    few |= misfit > 2 * model.cells + 0.1 * cases
    # In layers of scores, starts far out double the time and find little.
    if (model.plain and not model.has_free_scores) or model.scores_by_layer:
        return [(few, Starts(_MORE_STARTS, seed, "random"))]
    far = _vanishing(model, counts, found).sum(axis=1) > 0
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
    tied = abs(gap) < 1e-5 + SAME * counts.sum(axis=1)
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
        found = [
            Race(model, Starts(n_starts, seed), *options).best(counts[part])
            if n_starts or model.concave
            else _in_waves(model, counts[part], seed, *options)
            for part in slices(len(counts), 8 * starts * model.cells)
        ]
    return Maxima.join(found)

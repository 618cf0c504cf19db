"""Which starts the bilinear engine makes, in waves while the maximum is in doubt."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from ordcat._common import Array, slices
from ordcat.solvers.bilinear.ascent import Ascent
from ordcat.solvers.bilinear.members import AT_LIMIT, EngineRuns
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.bilinear.ordered import ascent as ordered
from ordcat.solvers.bilinear.starts import Starts
from ordcat.solvers.bilinear.sweeps import summed
from ordcat.solvers.bilinear.uniqueness import unrivalled
from ordcat.solvers.search import Standing, search

_FEW = 0.15  # if a smaller share of the starts agrees on the best, there may be better
_MORE_STARTS = 40
_MAXITER = 1000


def _maxima(found: Standing[EngineRuns]) -> Maxima:
    best = found.best
    log_prob = best.log_prob.T
    return Maxima(
        best.values.T.copy(),
        log_prob - np.log(np.exp(log_prob).sum(axis=1, keepdims=True)),
        converged=best.converged,
        residual=best.residual,
        iterations=best.iterations,
        n_starts=found.n_starts,
        n_best=found.n_best,
    )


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


def _in_waves(
    model: Bilinear, counts: Array, seed: int, maxiter: int, tol: float
) -> Maxima:
    """The likeliest start; all, unless that one is unrivalled; more, if in doubt."""
    cases = np.maximum(counts.sum(axis=1), 10.0)

    def ascent(plan: Starts) -> Ascent:
        return Ascent(model, plan, maxiter, tol)

    def thorough(tables: Array, first: Ascent) -> Maxima:
        waves = [first.wave(counts[tables])]
        for plan, needed in _further_waves(model, counts[tables], seed):
            waves.append(ascent(plan).wave(counts[tables], needed))
        return _maxima(search(waves, cases[tables], AT_LIMIT))

    usual = Starts(None, seed)
    tables = np.arange(len(counts))
    full = counts.min(axis=1) > 0
    if not model.plain and full.any():  # a plain one has few starts anyway
        alone = ascent(Starts(1, seed)).wave(counts[full])
        first = _maxima(search([alone], cases[full], AT_LIMIT))
        sure = first.converged & unrivalled(model, counts[full], first)
        first = first.take(sure)
        done = full.copy()
        done[full] = sure
    elif ordered.suits(model) and not full.all():
        done = ~full
        first = thorough(
            tables[done], ordered.OrderedAscent(model, usual, maxiter, tol)
        )
    else:
        return thorough(tables, ascent(usual))
    if done.all():
        return first
    found = Maxima.join([first, thorough(tables[~done], ascent(usual))])
    return found.take(np.append(tables[done], tables[~done]).argsort())


def _further_waves(
    model: Bilinear, counts: Array, seed: int
) -> list[tuple[Starts, Callable[[Standing[EngineRuns]], Array]]]:
    """Starts that could find a higher maximum, and which tables may have one."""
    cases = counts.sum(axis=1)

    def is_far(so_far: Standing[EngineRuns]) -> Array:
        return np.asarray(_vanishing(model, counts, _maxima(so_far)).any(axis=1))

    def in_doubt(so_far: Standing[EngineRuns]) -> Array:
        found = _maxima(so_far)
        saturated = xlogy(counts, counts / cases[:, None])
        misfit = (saturated - counts * found.log_prob).sum(axis=1)
        few = (found.n_best < _FEW * found.n_starts) | ~found.converged
        # Where the model is far from the data, quite another fit can be as near.
        few |= misfit > 2 * model.cells + 0.1 * cases
        # A pattern has no corners to start from, so it takes luck.
        return few | is_far(so_far) if model.patterns else few

    random = Starts(_MORE_STARTS, seed, "random"), in_doubt
    # In layers of scores, starts far out double the time and find little.
    if (model.plain and not model.has_free_scores) or model.scores_by_layer:
        return [random]
    return [random, (Starts(None, seed, "far"), is_far)]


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
    maxiter = maxiter or _MAXITER

    def best(tables: Array) -> Maxima:
        if not (n_starts or model.concave):
            return _in_waves(model, tables, seed, maxiter, tol)
        wave = Ascent(model, Starts(n_starts, seed), maxiter, tol).wave(tables)
        return _maxima(search([wave], np.maximum(tables.sum(axis=1), 10.0), AT_LIMIT))

    with np.errstate(all="ignore"):  # a start that breaks down is outranked
        parts = slices(len(counts), 8 * starts * model.cells)
        found = [best(counts[part]) for part in parts]
    return Maxima.join(found)

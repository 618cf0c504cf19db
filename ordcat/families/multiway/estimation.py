"""Fit rc() terms by the bilinear engine, by the general solver, or by both."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array
from ordcat.families.cells import engine
from ordcat.families.specification import Estimator, Fitting
from ordcat.solvers.problem import Estimates

if TYPE_CHECKING:
    from ordcat.families.multiway.family import MultiwayFamily

_STARTS = 6
_SPECK = 1e-5  # of a case; with less, the engine must know a cell as empty
_STEPS = 60  # of Newton's method, which reach any finite maximum
# The most cycles of EM, and the log-likelihood that the last one may gain.
_AT_FIRST, _AT_LAST = (10, 1e-2), (300, 1e-5)


def _shared_evenly(family: MultiwayFamily, counts: Array) -> Array:
    return family.outcomes.completed(counts, np.log(family.outcomes.smoothed(counts)))


def shaken_starts(family: MultiwayFamily, counts: Array, estimator: Estimator) -> Array:
    """(batch, starts, n): the engine's fit to the padded cells, and that shaken."""
    parameterization, cells = family.parameterization, _shared_evenly(family, counts)
    roughly = Fitting(seed=estimator.seed, tol=1e-5)
    count = estimator.n_starts or _STARTS
    x, log_prob, _ = family.products.maximise(cells + 0.1, roughly)
    x = parameterization.turned(parameterization.facing_constraints(x)).repeat(count, 0)
    noise = estimator.rng.normal(size=(count, x.shape[1]))
    noise *= np.linspace(0.01, 1.5, count)[:, None]
    is_score = parameterization.identification.slope.array.any(axis=0)
    x += np.tile(noise, (len(counts), 1)) * is_score
    parameterization.layouts.standardise(x)
    for phi in (layout.phi for layout in parameterization.layouts):
        x[:, phi] = np.where(abs(x[:, phi]) < 0.02, 0.02, x[:, phi])
    x = parameterization.completed(x, log_prob.repeat(count, 0))
    return x.reshape(len(counts), count, -1)


def _by_engine(
    family: MultiwayFamily, counts: Array, cells: Array, fitting: Fitting
) -> Estimates:
    """``cells`` are the counts, with any partial answers shared out."""
    padded = cells + fitting.penalty.counts
    x, log_prob, records = family.products.maximise(padded, fitting)
    estimates = family.evaluated(x, counts, np.maximum(log_prob, -1e4))
    return engine.with_record(estimates, *records)


def _by_newton(
    family: MultiwayFamily, counts: Array, starts: Array, fitting: Fitting
) -> Estimates:
    solution = family.parameterization.solve(counts, starts, fitting)
    estimates = family.from_solution(solution, counts, starts.shape[1])
    family.parameterization.layouts.standardise(estimates.x)
    estimates.multipliers[:], estimates.residual[:] = 0, np.nan
    return estimates


def _with_gaps(family: MultiwayFamily, counts: Array, fitting: Fitting) -> Estimates:
    """EM searches widely and reaches infinity; Newton's method is quick and exact."""
    outcomes, pseudo = family.outcomes, fitting.penalty.counts

    def height(found: Estimates) -> Array:
        return np.nan_to_num(found.llf + (pseudo * found.log_prob).sum(1), nan=-np.inf)

    def climb(found: Estimates, going: Array, cycles: int, enough: float) -> None:
        for _ in range(min(cycles, fitting.maxiter or cycles)):
            before = found.take(going)
            cells = outcomes.completed(counts[going], before.log_prob.clip(-600))
            after = _by_engine(family, counts[going], cells * (cells > _SPECK), fitting)
            gain = height(after) - height(before)
            kept = (gain > 0) | ~before.converged
            found.put(going[kept], after.take(kept))
            if not len(going := going[kept & (abs(gain) > enough)]):
                break
        found.converged[going] = False

    # Shared out evenly, partial answers would fill the cells that lead to infinity.
    firsts = counts[:, : outcomes.size], _shared_evenly(family, counts)
    rough, other = (_by_engine(family, counts, cells, fitting) for cells in firsts)
    for each in (rough, other):
        climb(each, np.arange(len(counts)), *_AT_FIRST)
    rough.put(ahead := height(other) > height(rough), other.take(ahead))
    starts = shaken_starts(family, counts, fitting)
    finite = rough.log_prob.min(axis=1) > -14
    finite &= ~family.parameterization.layouts.vanished(rough.x).any(axis=1)
    starts[finite, -1] = rough.x[finite]
    briefly = replace(fitting, maxiter=min(fitting.maxiter or _STEPS, _STEPS))
    found = _by_newton(family, counts, starts, briefly)
    behind = height(found) < height(rough) - _AT_LAST[1]
    found.put(behind, rough.take(behind))
    if len(going := np.flatnonzero(behind | ~found.converged)):
        climb(found, going, *_AT_LAST)
    return found


def maximise(family: MultiwayFamily, counts: Array, fitting: Fitting) -> Estimates:
    parameterization = family.parameterization
    if fitting.penalty.log_density or not family.products.exact:
        starts = shaken_starts(family, counts, fitting)
        estimates = _by_newton(family, counts, starts, fitting)
    elif family.outcomes.members is None:
        estimates = _by_engine(family, counts, counts, fitting)
    else:
        estimates = _with_gaps(family, counts, fitting)
    if len(parameterization.rows):
        estimates.x = parameterization.without_vanished(estimates.x)
    estimates.x = parameterization.turned(estimates.x)
    return estimates

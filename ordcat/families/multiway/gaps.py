"""Fit rc() terms to data with missing answers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordcat._common import Array
from ordcat.families.scored.family import ScoredFamily
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.iteration import iterate
from ordcat.solvers.problem import Estimates

_STARTS = 6
_SPECK = 1e-5  # of a case; with less, the engine must know a cell as empty
_STEPS = 60  # of Newton's method, which reach any finite maximum
# The most cycles of EM, and the log-likelihood that the last one may gain.
_AT_FIRST = (10, 1e-2)
_AT_LAST = (300, 1e-5)


def with_gaps(family: ScoredFamily, counts: Array, fitting: Fitting) -> Estimates:
    """EM searches widely and reaches infinity; Newton's method is quick and exact."""
    outcomes = family.data.outcomes
    pseudo = fitting.penalty.counts

    def height(found: Estimates) -> Array:
        return np.nan_to_num(found.llf + (pseudo * found.log_prob).sum(1), nan=-np.inf)

    def climb(found: Estimates, going: Array, cycles: int, enough: float) -> None:
        def em_step(members: Array, _: Array) -> Array:
            before = found.take(sets := going[members])
            cells = outcomes.completed(counts[sets], before.log_prob.clip(-600))
            after = family.engine_fit(counts[sets], cells * (cells > _SPECK), fitting)
            kept = (height(after) > height(before)) | ~before.converged
            found.put(sets[kept], after.take(kept))
            return np.where(kept, height(after), height(before))

        cycles = min(cycles, fitting.maxiter or cycles)
        gains = iterate(em_step, len(going), cycles, enough)[1]
        found.converged[going[gains >= enough]] = False

    # Shared out evenly, partial answers would fill the cells that lead to infinity.
    firsts = counts[:, : outcomes.size], outcomes.shared_evenly(counts)
    rough, other = (family.engine_fit(counts, cells, fitting) for cells in firsts)
    for each in (rough, other):
        climb(each, np.arange(len(counts)), *_AT_FIRST)
    rough.put(ahead := height(other) > height(rough), other.take(ahead))
    few = replace(fitting, n_starts=fitting.n_starts or _STARTS)
    starts = family.starts(counts, few)
    finite = rough.log_prob.min(axis=1) > -14
    finite &= ~family.parameterization.vanished(rough.x).any(axis=1)
    starts[finite, -1] = rough.x[finite]
    briefly = fitting.at_most(_STEPS)
    found = family.from_starts(counts, starts, briefly)
    behind = height(found) < height(rough) - _AT_LAST[1]
    found.put(behind, rough.take(behind))
    if len(going := np.flatnonzero(behind | ~found.converged)):
        climb(found, going, *_AT_LAST)
    return found

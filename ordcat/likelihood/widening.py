"""Further searches of the user's data, while too few starts agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ordcat._common import Array
from ordcat.likelihood.family import Family
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.problem import ENOUGH_STARTS, Estimates
from ordcat.solvers.search import Wave, search

_SEARCHES = 3  # at most
_TIE = 1e-3  # log-likelihoods of two searches that are this close are one maximum


@dataclass
class _Searches:
    """The outcomes of whole searches, as the runs of a wider one."""

    found: Estimates
    heights: Array
    source: Array
    starts: Array
    converged: Array
    gain: Array

    @classmethod
    def of(cls, found: Estimates, heights: Array) -> Self:
        source = np.zeros(len(heights), dtype=int)
        return cls(found, heights, source, found.n_best, found.converged, 0 * heights)

    def llf(self) -> Array:
        return self.heights

    def take(self, members: Array) -> Self:
        return self.of(self.found.take(members), self.heights[members])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        heights = np.concatenate([part.heights for part in parts])
        return cls.of(Estimates.join([part.found for part in parts]), heights)


def widened(family: Family, estimator: Estimator, first: Estimates) -> Estimates:
    """The default search's estimates, or better ones. Explicit settings are obeyed."""
    if (
        estimator.n_starts
        or estimator.method
        or not (count := family.further_starts(first))
    ):
        return first
    cases = family.data.counts.sum(axis=1)
    tried = [first]

    def as_run(found: Estimates) -> _Searches:
        return _Searches.of(
            found, (found.llf + family.log_prior(found.x, estimator)) / cases
        )

    def again(sets: Array) -> _Searches:
        wider = replace(estimator, seed=estimator.seed + len(tried), n_starts=count)
        tried.append(family.estimate(family.data.sample, wider, None))
        return as_run(tried[-1])

    waves = [Wave(lambda sets: as_run(first)), Wave(again)]
    waves += [Wave(again, needed=lambda so_far: so_far.n_best < ENOUGH_STARTS)] * (
        _SEARCHES - 1
    )
    found = search(waves, cases, _TIE)
    n_starts = np.sum([each.n_starts for each in tried], axis=0)
    return replace(found.best.found, n_starts=n_starts, n_best=found.n_best)

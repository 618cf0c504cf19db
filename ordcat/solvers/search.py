"""The one search for a global maximum, on a batch of data sets at once.

It proposes starts, advances them, drops the laggards, and widens unless they agree. A
family gives it :class:`Wave` and :class:`Stage` records, which hold its starts, its
step and its settings. A data set gets the same search whatever else is in the batch.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ordcat._common import Array
from ordcat.solvers.problem import Solution, ranked

_SAME_PER_CASE = 1e-8  # log-likelihoods per case that are this close are one maximum
_ROUNDING_PER_CASE = 1e-10  # by less than this, no run is ahead of a converged one


class Runs(Protocol):
    """One start on one data set for each member."""

    source: Array  # the data set
    starts: Array  # how many starts have met in this run
    converged: Array
    gain: Array  # of the log-likelihood per case, in the last step

    def llf(self) -> Array:
        """Per case, with any prior."""

    def take(self, members: Array, /) -> Self: ...

    @classmethod
    def join(cls, parts: Sequence[Self], /) -> Self: ...


SomeRuns = TypeVar("SomeRuns", bound=Runs)


class Cut(NamedTuple):
    """Which runs go on. The best of each data set always does."""

    keep: int = sys.maxsize  # the most, of each data set
    lag: Array | float = np.inf  # the log-likelihood by which a run may trail the best
    foresight: float = 0.0  # a run is credited with so many more of its last gain


class Stage(NamedTuple, Generic[SomeRuns]):
    advance: Callable[[SomeRuns], SomeRuns]
    cut: Cut | None = None


class Standing(NamedTuple, Generic[SomeRuns]):
    """The state of a search, by data set."""

    best: SomeRuns
    n_starts: Array
    n_best: Array  # the starts that reached the best value


class Wave(NamedTuple, Generic[SomeRuns]):
    propose: Callable[[Array], SomeRuns]  # the starts on some data sets
    stages: Sequence[Stage[SomeRuns]] = ()
    # The data sets that need it, from the standing so far; by default all.
    needed: Callable[[Standing[SomeRuns]], Array] | None = None


def highest(source: Array, llf: Array, n_sets: int) -> Array:
    """Of each data set."""
    found = np.full(n_sets, -np.inf)
    np.fmax.at(found, source, llf)
    return found


def contenders(runs: Runs, cut: Cut, cases: Array) -> Array:
    """The runs that make a cut, by data set and then from the most promising down."""
    llf = runs.llf()
    promise = llf
    if cut.foresight:
        promise = llf + cut.foresight * np.fmax(runs.gain, 0)
    promise = np.where(np.isnan(promise), -np.inf, promise)
    order, ranks = ranked(runs.source, promise)
    with np.errstate(invalid="ignore"):
        behind = highest(runs.source, llf, len(cases))[runs.source] - promise
        is_near = ~(behind * cases[runs.source] > cut.lag)
    return order[(ranks == 0) | ((ranks < cut.keep) & is_near[order])]


def through(
    runs: SomeRuns, stages: Sequence[Stage[SomeRuns]], cases: Array
) -> SomeRuns:
    for advance, cut in stages:
        runs = advance(runs)
        if cut is not None:
            runs = runs.take(contenders(runs, cut, cases))
    return runs


def standing(runs: SomeRuns, n_starts: Array, tie: Array) -> Standing[SomeRuns]:
    """A converged run wins over one that is ahead by less than ``tie`` a case."""
    llf = runs.llf()
    llf = np.where(np.isnan(llf), -np.inf, llf)
    bonus = (tie[runs.source] + _ROUNDING_PER_CASE) * runs.converged
    order, ranks = ranked(runs.source, llf + bonus)
    best = order[ranks == 0]
    reached = llf >= (llf[best] - tie - _SAME_PER_CASE)[runs.source]
    n_best = np.bincount(runs.source, runs.starts * reached).astype(int)
    return Standing(runs.take(best), n_starts.copy(), n_best)


def survivors(
    waves: Sequence[Wave[SomeRuns]], cases: Array, tie: float = 0.0
) -> tuple[SomeRuns, Array]:
    """The runs that all waves leave, and the starts that each data set had.

    Parameters
    ----------
    waves : sequence of Wave
        The first goes to every data set.
    cases : (data sets,)
    tie : float
        Whole log-likelihoods that are this close count as the same maximum.
    """
    n_starts = np.zeros(len(cases), dtype=int)
    left: list[SomeRuns] = []
    for wave in waves:
        sets = np.arange(len(cases))
        if wave.needed is not None:
            so_far = type(left[0]).join(left)
            sets = sets[wave.needed(standing(so_far, n_starts, tie / cases))]
        if len(sets):
            runs = wave.propose(sets)
            n_starts += np.bincount(runs.source, runs.starts, len(cases)).astype(int)
            left.append(through(runs, wave.stages, cases))
    return type(left[0]).join(left), n_starts


def search(
    waves: Sequence[Wave[SomeRuns]],
    cases: Array,
    tie: float = 0.0,
    finish: Sequence[Stage[SomeRuns]] = (),
) -> Standing[SomeRuns]:
    """The best of the :func:`survivors`, after some last stages for all together."""
    runs, n_starts = survivors(waves, cases, tie)
    return standing(through(runs, finish, cases), n_starts, tie / cases)


@dataclass(kw_only=True)
class SolverRuns(Solution):
    """Runs of the general solver."""

    source: Array
    starts: Array
    gain: Array

    @classmethod
    def of(cls, found: Solution, source: Array) -> SolverRuns:
        starts = np.ones(len(source), dtype=int)
        return cls(**vars(found), source=source, starts=starts, gain=0.0 * starts)

    def llf(self) -> Array:
        return -self.value

    def unfinished(self, cut: Cut, cases: Array) -> Array:
        """The best of those that have yet to converge, if they are within reach."""
        going = contenders(self, Cut(lag=cut.lag), cases)
        going = going[~self.converged[going] & np.isfinite(self.value[going])]
        return going[ranked(self.source[going], self.llf()[going])[1] < cut.keep]

    def update(self, members: Array, found: Solution) -> None:
        """After more steps."""
        found.iterations += self.iterations[members]
        for name, values in vars(found).items():
            getattr(self, name)[members] = values


def reported(found: Standing[SolverRuns]) -> Solution:
    return replace(found.best, n_starts=found.n_starts, n_best=found.n_best)

"""One wave of starts: sweeps thin them out, and Newton's method finishes the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ordcat._common import BATCH_ENTRIES, Array
from ordcat._tolerances import TINY
from ordcat.solvers.bilinear.members import EngineRuns
from ordcat.solvers.bilinear.model import Bilinear
from ordcat.solvers.bilinear.newton import ascended
from ordcat.solvers.bilinear.starts import Starts, starting_values
from ordcat.solvers.bilinear.sweeps import LEFT_OUT, Sweeper, fit_margin, summed
from ordcat.solvers.search import Cut, Stage, Standing, Wave, contenders, highest

_FIRST_SWEEPS = 4  # before the first cut
_MORE_SWEEPS = 10  # before the second
_LAST_SWEEPS = 24  # before Newton's method takes over
_STRETCH = 2  # sweeps between two looks at who has arrived
_FORESIGHT = 5  # sweeps, in which a fast start may overtake


class _Patience(NamedTuple):
    """How long starts that lag behind are kept."""

    # The log-likelihood by which a start may trail after one sweep, if it began at
    # independence, and if it began far out.
    near: float
    far: float
    at_first: int  # the starts of a table that go on after the first sweeps
    at_last: int
    lag: float  # the log-likelihood by which one may trail at Newton's first step
    decay: float  # of that, with each step


_ORDERED_RC = _Patience(0.5, 4.0, 40, 20, 0.5, 0.6)
_USUAL = _Patience(np.inf, 8.0, 40, 20, 0.5, 0.6)
# On the way to infinity, the start that ends highest is often the slowest.
_PATIENT = _Patience(np.inf, 8.0, 60, 60, 2.0, 0.85)


def _patience(model: Bilinear, plan: Starts) -> _Patience:
    if (asked := plan.number or 0) > _PATIENT.at_first:
        return _PATIENT._replace(at_first=asked, at_last=asked)
    if model.plain and model.has_free_scores:
        return _PATIENT
    return _ORDERED_RC if model.is_ordered_rc else _USUAL


def _has_rivals(runs: EngineRuns) -> bool:
    return bool(np.bincount(runs.source).max() > 1)


def _merged(runs: EngineRuns) -> EngineRuns:
    """One run for each set of starts that have met."""
    promise = runs.llf() + _FORESIGHT * np.fmax(runs.gain, 0)
    return runs.take(runs.leaders(promise))


class Ascent:
    """The starts of one plan, with the steps that take them to their maxima."""

    def __init__(self, model: Bilinear, plan: Starts, maxiter: int, tol: float) -> None:
        self.model = model
        self.plan = plan
        self.maxiter = maxiter
        self.tol = tol
        self.sweeper = Sweeper(model)
        self.patience = _patience(model, plan)

    def wave(
        self,
        counts: Array,
        needed: Callable[[Standing[EngineRuns]], Array] | None = None,
    ) -> Wave[EngineRuns]:
        """On the tables (batch, cells)."""

        def propose(sets: Array) -> EngineRuns:
            runs = self.proposed(counts[sets])
            return replace(runs, source=sets[runs.source])

        return Wave(propose, self.stages(), needed)

    def proposed(self, counts: Array) -> EngineRuns:
        runs = self._started(counts)
        if self.plan == Starts(None, self.plan.seed) and _has_rivals(runs):
            return self._screened(runs, len(counts))
        return runs

    def stages(self) -> list[Stage[EngineRuns]]:
        def first(runs: EngineRuns) -> EngineRuns:
            self.sweeper.sweep(runs, min(_FIRST_SWEEPS, self.maxiter), self.tol**2)
            return _merged(runs)

        def second(runs: EngineRuns) -> EngineRuns:
            if not _has_rivals(runs):
                return runs
            return _merged(self._climbed(runs, _MORE_SWEEPS))

        return [
            Stage(first, Cut(self.patience.at_first, foresight=_FORESIGHT)),
            Stage(second, Cut(self.patience.at_last, foresight=_FORESIGHT)),
            Stage(self.finished),
        ]

    def _started(self, counts: Array) -> EngineRuns:
        """The first members are each table's likeliest start."""
        model = self.model
        totals = counts.sum(axis=1)
        shares = np.ascontiguousarray(counts.T / totals).reshape(*model.shape, -1)
        margins = {m: summed(model, m, shares) + TINY for m in model.margins}
        log_prob = np.zeros(shares.shape)
        if model.possible is not None:
            log_prob[~model.possible] = LEFT_OUT
        for margin in model.margins * (1 if model.possible is None else 4):
            fit_margin(model, margin, log_prob, margins[margin])
        table, values = starting_values(model, shares, np.exp(log_prob), self.plan)
        log_prob = log_prob.take(table, -1)
        if len(far := model.has_interaction(values).nonzero()[0]):
            # Until it is centred, a start towards a corner changes few cells.
            moved = model.interaction(values[:, far]).reshape(*model.shape, -1)
            moved += log_prob.take(far, -1)
            for margin in model.margins * 2:
                fit_margin(model, margin, moved, margins[margin].take(table[far], -1))
            log_prob[..., far] = moved
        return EngineRuns(
            table,
            np.maximum(totals, 10.0)[table],
            shares.reshape(model.cells, -1).take(table, -1),
            log_prob.reshape(model.cells, -1),
            model.centring @ values,
            gain=np.full(len(table), np.inf),
            starts=np.ones(len(table), dtype=int),
            converged=np.zeros(len(table), dtype=bool),
            iterations=np.zeros(len(table), dtype=int),
            residual=np.full(len(table), np.nan),
        )

    def _screened(self, runs: EngineRuns, tables: int) -> EngineRuns:
        """Those that keep up in one sweep, and each table's first."""
        near = self.patience.near
        far = self.patience.far
        lag = np.where(self.model.has_interaction(runs.values), far, near)
        lag[:tables] = np.inf
        self.sweeper.sweep(runs, 1)
        llf = runs.llf()
        shares = runs.shares[:, :tables]
        best = highest(runs.source, llf, tables)
        # Rivals feed on what the model leaves unexplained, beyond chance.
        saturated = xlogy(shares, shares).sum(axis=0) - 1
        misfit = (saturated - best) * runs.cases[:tables]
        lag *= 1 + np.maximum(misfit - self.model.cells / 2, 0)[runs.source]
        cases = runs.cases[:tables]
        return runs.take(np.sort(contenders(runs, Cut(lag=lag), cases)))

    def _climbed(self, runs: EngineRuns, count: int, horizon: int = 0) -> EngineRuns:
        """Sweep, and set aside those that have arrived.

        With ``horizon``, also those that at their pace need more sweeps than that.
        """
        done = []
        enough = self.tol**2
        for _ in range(-(-min(count, self.maxiter) // _STRETCH)):
            before = runs.gain
            self.sweeper.sweep(runs, _STRETCH, enough)
            going = runs.gain > enough
            if horizon:
                pace = (runs.gain / before) ** (horizon / _STRETCH)
                going &= runs.gain * pace < enough
            if not going.any():
                break
            if not going.all():
                runs, stopped = runs.parted(going)
                done.append(stopped)
        return EngineRuns.join([*done, runs])

    def _swept(self, runs: EngineRuns) -> EngineRuns:
        if not (going := runs.gain > self.tol**2).any():
            return runs
        # Newton's method costs as much as 10 sweeps of a few members, or 24 of many,
        # and more with long vectors.
        more = min(len(self.model.floor) ** 2 // 500, 200)
        few = going.sum() * self.model.cells < 2000
        limits = _LAST_SWEEPS + more, (10 if few else _LAST_SWEEPS) + more
        if going.all():
            return self._climbed(runs, *limits)
        rest, arrived = runs.parted(going)
        return EngineRuns.join([arrived, self._climbed(rest, *limits)])

    def finished(self, runs: EngineRuns) -> EngineRuns:
        """By sweeps while they are quick, and then by Newton's method."""
        runs = self._swept(runs)
        runs.converged = runs.gain <= self.tol**2
        if runs.converged.all():
            return runs
        model = self.model
        llf = runs.llf()
        arrivals = np.where(runs.converged, llf, -np.inf)
        best = highest(runs.source, arrivals, runs.source.max() + 1)
        pending, arrived = runs.parted(~runs.converged & np.isfinite(llf))
        lags = self.patience.lag * self.patience.decay ** np.arange(self.maxiter)
        # The memory budget cuts between tables, so that a table's members can meet.
        entries = np.bincount(pending.source).cumsum() * model.cells * len(model.floor)
        part = (2 * entries // BATCH_ENTRIES)[pending.source]
        numbers = sorted(set(part.tolist()))
        parts = (pending.take((part == k).nonzero()[0]) for k in numbers)
        found = [ascended(model, each, best, lags, self.tol) for each in parts]
        return EngineRuns.join([arrived, *found])

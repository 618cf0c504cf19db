"""One wave of starts: sweeps thin them out, and Newton's method finishes the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ordcat._common import BATCH_ENTRIES, Array
from ordcat.solvers.bilinear import dense
from ordcat.solvers.bilinear.members import Climbers
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.bilinear.newton import ascended
from ordcat.solvers.bilinear.starts import Starts, starting_values
from ordcat.solvers.bilinear.sweeps import LEFT_OUT, TINY, Sweeper, fit_margin, summed
from ordcat.solvers.problem import winners

SAME = 1e-9  # log-likelihoods per case that are this close belong to one maximum
_FIRST_SWEEPS, _MORE_SWEEPS, _LAST_SWEEPS, _STRETCH = 4, 10, 24, 2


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


def _thinned(climbers: Climbers, most: int) -> Climbers:
    """Merge the starts that have met, and keep each table's best."""
    hope = climbers.llf() + 5 * np.fmax(climbers.gain, 0)  # fast ones may overtake
    kept = climbers.leaders(hope)
    tables = climbers.table[kept]
    ranks = np.arange(len(kept)) - np.searchsorted(tables, tables)
    return climbers.take(kept[ranks < most])


def _highest(table: Array, llf: Array, tables: int) -> Array:
    found = np.full(tables, -np.inf)
    np.maximum.at(found, table, llf)
    return found


def winners_of(
    table: Array, llf: Array, cases: Array, converged: Array
) -> tuple[Array, Array]:
    """Each table's best member, and which members reach it."""
    # A converged member wins over one that is ahead only by what the limit allows.
    slack = 1e-5 / cases
    best = winners(table, llf, slack * converged)
    return best, llf > llf[best][table] - SAME - slack


class Race:
    def __init__(self, model: Bilinear, plan: Starts, maxiter: int, tol: float) -> None:
        self.model, self.plan, self.maxiter, self.tol = model, plan, maxiter, tol
        self.sweeper, self.patience = Sweeper(model), _patience(model, plan)

    def finishers(self, counts: Array) -> tuple[Climbers, Array]:
        """The members that hold out, and the number of starts on each table."""
        climbers, tables = self._started(counts), len(counts)
        if self.plan == Starts(None, self.plan.seed) and len(climbers.table) > tables:
            climbers = self._screened(climbers, tables)
        return self._at_maxima(climbers, tables), np.bincount(climbers.table)

    def best(self, counts: Array) -> Maxima:
        """The highest that the starts reach on each table of (batch, cells)."""
        found, started = self.finishers(counts)
        best, reached = winners_of(
            found.table, found.llf(), found.cases, found.converged
        )
        log_prob = found.log_prob.T[best]
        return Maxima(
            found.values.T[best],
            log_prob - np.log(np.exp(log_prob).sum(axis=1, keepdims=True)),
            found.converged[best],
            found.residual[best],
            started,
            np.bincount(found.table, found.starts * reached).astype(int),
        )

    def _started(self, counts: Array) -> Climbers:
        """The first members are each table's likeliest start."""
        model, totals = self.model, counts.sum(axis=1)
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
        return Climbers(
            table,
            np.maximum(totals, 10.0)[table],
            shares.reshape(model.cells, -1).take(table, -1),
            log_prob.reshape(model.cells, -1),
            model.centring @ values,
            gain=np.full(len(table), np.inf),
            starts=np.ones(len(table), dtype=int),
            converged=np.zeros(len(table), dtype=bool),
            residual=np.full(len(table), np.nan),
        )

    def _screened(self, climbers: Climbers, tables: int) -> Climbers:
        """Those that keep up in one sweep, and each table's first."""
        near, far = self.patience.near, self.patience.far
        lag = np.where(self.model.has_interaction(climbers.values), far, near)
        lag[:tables] = np.inf
        self.sweeper.sweep(climbers, 1)
        llf, shares = climbers.llf(), climbers.shares[:, :tables]
        best = _highest(climbers.table, llf, tables)
        # Rivals feed on what the model leaves unexplained, beyond chance.
        saturated = xlogy(shares, shares).sum(axis=0) - 1
        misfit = (saturated - best) * climbers.cases[:tables]
        lag *= 1 + np.maximum(misfit - self.model.cells / 2, 0)[climbers.table]
        behind = (best[climbers.table] - llf) * climbers.cases
        return climbers.take((~(behind > lag)).nonzero()[0])

    def _climbed(self, climbers: Climbers, count: int, horizon: int = 0) -> Climbers:
        """Sweep, and set aside those that have arrived.

        With ``horizon``, also those that at their pace need more sweeps than that.
        """
        done, enough = [], self.tol**2
        for _ in range(-(-min(count, self.maxiter) // _STRETCH)):
            before = climbers.gain
            self.sweeper.sweep(climbers, _STRETCH, enough)
            going = climbers.gain > enough
            if horizon:
                pace = (climbers.gain / before) ** (horizon / _STRETCH)
                going &= climbers.gain * pace < enough
            if not going.any():
                break
            if not going.all():
                climbers, stopped = climbers.parted(going)
                done.append(stopped)
        return Climbers.join([*done, climbers])

    def _at_maxima(self, climbers: Climbers, tables: int) -> Climbers:
        def arrived(wary: bool = False) -> bool:
            return dense.arrived(self.model, climbers, self.maxiter, self.tol, wary)

        alone = self.plan.number == 1 or self.model.concave
        # Without an order, the rivals start near saddles, which sweeps leave faster.
        if (alone or self.patience is _ORDERED_RC) and arrived(wary=not alone):
            return climbers
        self.sweeper.sweep(climbers, min(_FIRST_SWEEPS, self.maxiter), self.tol**2)
        if len(climbers.table) > tables:
            climbers = _thinned(climbers, self.patience.at_first)
        if len(climbers.table) > tables:
            climbers = self._climbed(climbers, _MORE_SWEEPS)
            climbers = _thinned(climbers, self.patience.at_last)
        if not alone and arrived():
            return climbers
        return self.finished(climbers, tables)

    def _swept(self, climbers: Climbers) -> Climbers:
        if not (going := climbers.gain > self.tol**2).any():
            return climbers
        # Newton's method costs as much as 10 sweeps of a few members, or 24 of many,
        # and more with long vectors.
        more = min(len(self.model.floor) ** 2 // 500, 200)
        few = going.sum() * self.model.cells < 2000
        limits = _LAST_SWEEPS + more, (10 if few else _LAST_SWEEPS) + more
        if going.all():
            return self._climbed(climbers, *limits)
        rest, arrived = climbers.parted(going)
        return Climbers.join([arrived, self._climbed(rest, *limits)])

    def finished(self, climbers: Climbers, tables: int) -> Climbers:
        """By sweeps while they are quick, and then by Newton's method."""
        climbers = self._swept(climbers)
        climbers.converged = climbers.gain <= self.tol**2
        if climbers.converged.all():
            return climbers
        model, llf = self.model, climbers.llf()
        arrivals = np.where(climbers.converged, llf, -np.inf)
        best = _highest(climbers.table, arrivals, tables)
        pending, arrived = climbers.parted(~climbers.converged & np.isfinite(llf))
        lags = self.patience.lag * self.patience.decay ** np.arange(self.maxiter)
        # The memory budget cuts between tables, so that a table's members can meet.
        entries = np.bincount(pending.table).cumsum() * model.cells * len(model.floor)
        part = (2 * entries // BATCH_ENTRIES)[pending.table]
        numbers = sorted(set(part.tolist()))
        parts = (pending.take((part == k).nonzero()[0]) for k in numbers)
        found = [ascended(model, each, best, lags, self.tol) for each in parts]
        return Climbers.join([arrived, *found])

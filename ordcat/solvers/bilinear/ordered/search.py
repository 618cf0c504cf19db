"""The likeliest start gets a head start, and then the rivals that come near it."""

from __future__ import annotations

import numpy as np
from scipy.special import entr

from ordcat import _progress
from ordcat._common import Array
from ordcat.solvers.bilinear.ordered.ascent import Runs
from ordcat.solvers.bilinear.ordered.likelihood import Tables
from ordcat.solvers.bilinear.ordered.starts import OrderedStarts

_HEAD_START, _STEPS = 5, 60
# The log-likelihood by which the closed form of an edge or of a corner may trail.
_NEAR, _FAR = 0.25, 3.0
_LAG, _DECAY = 5.0, 0.8  # by which a run may trail at first, and with each step


class Search:
    def __init__(self, shares: Array, cases: Array, maxiter: int) -> None:
        self.shares, self.cases, self.maxiter = shares, cases, maxiter
        self.tables = Tables.of(shares)
        self.starts = OrderedStarts(shares, self.tables, cases)
        self.best, self.patience = np.full(len(cases), -np.inf), np.ones(len(cases))
        self.independent = -entr(self.tables.cols).sum(axis=0)
        self.ended: list[Runs] = []

    def all_runs(self) -> Runs:
        """Each where it converged, fell behind or ran out of steps."""
        first = self._runs(np.arange(len(self.cases)), self.starts.likeliest())
        first = self._climbed(first, _HEAD_START)
        # Rivals feed on what the model leaves unexplained, beyond chance. And the
        # closed forms lose more, the stronger the association is.
        saturated = entr(self.tables.rows).sum(0) - entr(self.shares).sum(axis=(0, 1))
        misfit = (saturated - self.best) * self.cases - self.shares[..., 0].size / 2
        gain = (self.best - self.independent) * self.cases
        self.patience = 1 + misfit.clip(0) / 3 + (gain - 40).clip(0) / 8
        rivals = self._rivals(_NEAR * self.patience, _FAR * self.patience, blur=1)
        self.ended.append(self._climbed(Runs.join([first, rivals]), _STEPS))
        # The blur can take a start off its hill, and leave its closed form higher.
        last = self._climbed(self._rivals(-1e-5, -1e-5, blur=1e-3), _STEPS)
        return Runs.join([*self.ended, last])

    def _rivals(self, near: Array | float, far: Array | float, blur: float) -> Runs:
        gain = self.best - self.independent
        least = gain - near / self.cases, gain - far / self.cases
        return self._runs(*self.starts.rivals(*least, blur))

    def _runs(self, table: Array, gaps: Array) -> Runs:
        return Runs.started(table, self.cases, self.tables, gaps)

    def _climbed(self, runs: Runs, steps: int) -> Runs:
        """Those that neither converge nor fall behind in so many steps."""
        for step in range(min(steps, self.maxiter)):
            if not len(runs.table):
                break
            _progress.pulse()
            runs.advance()
            np.maximum.at(self.best, runs.table, runs.fit.llf)
            behind = (self.best[runs.table] - runs.fit.llf) * runs.cases - 3 * runs.gain
            lag = self.patience[runs.table] * (_LAG * _DECAY**step)
            if (stopped := runs.converged | (behind > lag)).any():
                runs, ended = runs.parted(~stopped)
                self.ended.append(ended)
        return runs

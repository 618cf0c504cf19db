"""The likeliest start gets a head start, and then the rivals that come near it."""

from __future__ import annotations

import numpy as np
from scipy.special import entr

from ordcat import _progress
from ordcat._common import Array
from ordcat.solvers.bilinear.members import AT_LIMIT
from ordcat.solvers.bilinear.ordered.likelihood import Tables
from ordcat.solvers.bilinear.ordered.starts import OrderedStarts
from ordcat.solvers.bilinear.ordered.trust_region import GapRuns
from ordcat.solvers.search import Stage, Standing, Wave, search

_HEAD_START = 5  # steps
_STEPS = 60
# The log-likelihood by which the closed form of an edge, and of a corner, may trail.
_NEAR = 0.25
_FAR = 3.0
_LAG = 5.0  # by which a run may trail at first
_DECAY = 0.8  # of that, with each step
_FORESIGHT = 3  # steps, in which a fast run may overtake


def best_runs(shares: Array, cases: Array, maxiter: int) -> Standing[GapRuns]:
    """On the tables (rows, columns, batch)."""
    tables = Tables.of(shares)
    starts = OrderedStarts(shares, tables, cases)
    independent = -entr(tables.cols).sum(axis=0)
    saturated = entr(tables.rows).sum(axis=0) - entr(shares).sum(axis=(0, 1))
    best = np.full(len(cases), -np.inf)
    patience = np.ones(len(cases))

    def climbed(runs: GapRuns, steps: int = _STEPS) -> GapRuns:
        """Each to where it converges, falls behind or runs out of steps."""
        runs, arrived = runs.parted(~runs.converged)
        ended = [arrived]
        for step in range(min(steps, maxiter)):
            if not len(runs.source):
                break
            _progress.pulse()
            runs.advance()
            np.maximum.at(best, runs.source, runs.llf())
            behind = best[runs.source] - runs.llf() - _FORESIGHT * runs.gain
            lag = patience[runs.source] * _LAG * _DECAY**step
            if (stopped := runs.converged | (behind * runs.cases > lag)).any():
                runs, out = runs.parted(~stopped)
                ended.append(out)
        return GapRuns.join([*ended, runs])

    def rivals(near: Array | float, far: Array | float, blur: float) -> GapRuns:
        gain = best - independent
        table, gaps = starts.rivals(gain - near / cases, gain - far / cases, blur)
        return GapRuns.started(table, cases, tables, gaps)

    def likeliest_and_rivals(sets: Array) -> GapRuns:
        first = GapRuns.started(sets, cases, tables, starts.likeliest())
        first = climbed(first, _HEAD_START)
        # Rivals feed on what the model leaves unexplained, beyond chance. And the
        # closed forms lose more, the stronger the association is.
        misfit = (saturated - best) * cases - shares[..., 0].size / 2
        gain = (best - independent) * cases
        patience[:] = 1 + misfit.clip(0) / 3 + (gain - 40).clip(0) / 8
        return GapRuns.join([first, rivals(_NEAR * patience, _FAR * patience, 1)])

    def still_higher(sets: Array) -> GapRuns:
        """The blur can take a start off its hill, and leave its closed form higher."""
        return rivals(-AT_LIMIT, -AT_LIMIT, 1e-3)

    stages = [Stage(climbed)]
    waves = [Wave(likeliest_and_rivals, stages), Wave(still_higher, stages)]
    return search(waves, cases, AT_LIMIT)

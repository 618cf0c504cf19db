"""Between the bilinear engine's vectors and the logs of the gaps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.ascent import Ascent
from ordcat.solvers.bilinear.members import EngineRuns
from ordcat.solvers.bilinear.model import Bilinear
from ordcat.solvers.bilinear.ordered.likelihood import STEEP, before
from ordcat.solvers.bilinear.ordered.search import best_runs
from ordcat.solvers.bilinear.ordered.trust_region import GapRuns, respaced
from ordcat.solvers.search import Stage

_LARGEST = 36  # parameters, past which the sweeps are faster
# in logs: between two gaps, and of an odds ratio
_WIDEST = 18.0
_HIGHEST = 26.0


def suits(model: Bilinear) -> bool:
    if not model.is_ordered_rc:
        return False
    rows, cols = (cone.size for cone, _ in model.vectors)
    return rows * cols == model.cells and rows + cols + min(rows, cols) <= _LARGEST


class OrderedAscent(Ascent):
    def stages(self) -> list[Stage[EngineRuns]]:
        return [Stage(self.finished)]

    def proposed(self, counts: Array) -> EngineRuns:
        """Each table's best in the logs of the gaps."""
        model = self.model
        totals = counts.sum(axis=1)
        shares = np.ascontiguousarray(counts.T / totals)
        # The table is turned so that both sides rise, and the columns are the fewer.
        sides = sorted(model.products[0].factors, key=lambda f: -model.shape[f.axes[0]])
        cones = [model.vectors[side.vector].cone for side in sides]
        cells = np.empty([cone.size for cone in cones], dtype=int)
        cells[tuple(model.places[side.axes] for side in sides)] = np.arange(model.cells)
        cells = cells[:: cones[0].sign, :: cones[1].sign]

        cases = np.maximum(totals, 10.0)
        winners, n_starts, n_best = best_runs(shares[cells], cases, self.maxiter)
        *gaps, log_prob = _gaps_and_cells(winners)
        values = np.empty((model.spans[-1].stop, len(counts)))
        for side, cone, each in zip(sides, cones, gaps, strict=True):
            values[model.spans[side.vector]] = (before(cone.size) @ each)[:: cone.sign]
        # The general steps give a finite maximum its last digits, and exact ties.
        finite = winners.fit.odds.max(axis=(0, 1)) < STEEP
        unfinished = ~winners.converged | (finite & (self.tol < 1e-8))
        found = EngineRuns(
            winners.source,
            winners.cases,
            shares,
            log_prob.reshape(model.cells, -1)[cells.argsort(axis=None)],
            model.centring @ values,
            gain=np.where(unfinished, np.inf, 0),
            starts=n_best,
            converged=winners.converged,
            iterations=winners.iterations,
            residual=winners.gain,
        )
        # The starts that lost are counted, in members that cannot win.
        losers = replace(
            found,
            log_prob=found.log_prob - 1,
            gain=0 * found.gain,
            starts=n_starts - n_best,
        )
        return EngineRuns.join([found, losers.take(np.flatnonzero(losers.starts))])


def _within_precision(a: Array, b: Array) -> Array:
    """The logs of the gaps, drawn together so far that scores can hold them all."""
    top = a.max(axis=0)
    bottom = -b.max(axis=0)

    def widths(points: Array) -> Array:
        apart = np.diff(points, axis=0)
        most = np.full(len(top), _WIDEST)
        inner = apart * ((points[1:] <= top) & (points[:-1] >= bottom))
        while (huge := np.minimum(inner, most).sum(axis=0) > _HIGHEST).any():
            most[huge] *= 0.9
        return np.minimum(apart, most)

    return respaced(a, b, widths)


def _gaps_and_cells(runs: GapRuns) -> tuple[Array, Array, Array]:
    """The gaps of the rows and of the columns, and the cells' log probabilities."""
    odds = runs.fit.odds
    _, a, b = runs.tables.parts(runs.fit.point)
    a, b = np.split(np.exp(_within_precision(a, b)), [len(a)])
    # Shutting the others costs less than what is left to gain.
    opened = odds > 1e-4 / np.sqrt(runs.cases)
    a = a * opened.any(axis=1)
    b = b * opened.any(axis=0)
    products = a[:, None] * b
    odds = np.where(odds < STEEP, odds * (products > 0), np.maximum(products, STEEP))
    return a, b, runs.fit.log_prob(runs.tables, odds)

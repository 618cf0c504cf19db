"""Newton's method in the logs of the gaps, within a trust region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import EXACT_ZERO
from ordcat.solvers.bilinear.members import Members
from ordcat.solvers.bilinear.ordered.likelihood import Fitted, Tables, newton_system
from ordcat.solvers.bilinear.stacks import diagonals
from ordcat.solvers.systems import solve_in_place

_LIMIT = 1e-7  # the log-likelihood that may be left to gain
_RADIUS = 4.0  # by which the logs of two gaps may move apart in one step
# likewise for neighbours: as a rule, and towards a limit
_STRIDE = 2.0
_LEAP = 8.0


def respaced(a: Array, b: Array, widths: Callable[[Array], Array]) -> Array:
    """Both, with other distances between neighbours among the points a and -b.

    The distance from -b[l] to a[k] is the log of an odds ratio, or a change in that.
    ``widths`` gets the points in their order.
    """
    points = np.concatenate([a, -b])
    ordered = np.sort(points, axis=0)
    found = np.einsum("ugb,gb->ub", points[:, None] > ordered[:-1], widths(ordered))
    found -= found.mean(axis=0)
    found[len(a) :] *= -1
    return found


def _to_the_limit(steps: Array) -> Array:
    """Newton's step d for an odds ratio on its way to 0 means 1 - d, not exp(-d)."""
    apart = steps[1:] - steps[:-1]
    leap = -np.log(abs(1 - apart) + np.exp(-_LEAP))
    return np.maximum(np.minimum(apart, _STRIDE), leap)


@dataclass
class GapRuns(Members):
    """One start on one table for each member."""

    source: Array  # the table
    cases: Array
    tables: Tables
    fit: Fitted
    gain: Array  # of the log-likelihood per case, as the last step promised
    damping: Array
    radius: Array
    converged: Array
    starts: Array
    iterations: Array

    def llf(self) -> Array:
        return self.fit.llf

    @classmethod
    def started(
        cls, table: Array, cases: Array, tables: Tables, gaps: Array
    ) -> GapRuns:
        """``cases`` and ``tables`` are by table, and ``gaps`` by start."""
        tables = tables.take(table)
        ones = np.ones(len(table))
        fit = Fitted.near_margins(tables, gaps)
        return cls(
            table,
            cases[table],
            tables,
            fit,
            gain=ones / cases[table],
            damping=ones,
            radius=_RADIUS * ones,
            converged=np.zeros(len(table), dtype=bool),
            starts=np.ones(len(table), dtype=int),
            iterations=np.zeros(len(table), dtype=int),
        )

    def advance(self) -> None:
        """One step, which is taken back if it loses."""
        tables = self.tables
        fit = self.fit
        system = newton_system(tables, fit, self.damping)
        gradient = system[-1].copy()
        diagonal = diagonals(system[:-1])
        diagonal += EXACT_ZERO * abs(diagonal) + 1e-15  # one side's size is arbitrary
        step, concave = solve_in_place(system)
        self.gain = np.einsum("ib,ib->b", step, gradient) / 2
        self.iterations = self.iterations + 1
        logits, a, b = tables.parts(step)
        spread = np.ptp(np.concatenate([a, -b]), axis=0)
        step *= np.minimum(self.radius / spread, 1)
        logits += np.einsum("klb,klb->lb", tables.above * fit.moving, a[:, None] + b)
        step[len(logits) :] = respaced(a, b, _to_the_limit)
        self.fit = Fitted.at(tables, fit.point + step)
        lost = ~(self.fit.llf > fit.llf - EXACT_ZERO)
        if len(back := lost.nonzero()[0]):
            self.fit.put(back, fit.take(back))
        self.converged = concave & (self.gain < _LIMIT / self.cases + EXACT_ZERO)
        self.damping = np.where(
            concave & ~lost,
            np.minimum(self.damping / 1.6, np.sqrt(self.gain * self.cases)),
            np.clip(4 * self.damping, 0.25, 1),
        )
        shorter = np.minimum(spread, self.radius) / 3
        self.radius = np.where(lost, shorter, np.minimum(2 * self.radius, _RADIUS))

"""Newton's method in the logs of the gaps, within a trust region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.members import Members
from ordcat.solvers.bilinear.ordered.likelihood import Fitted, Tables, newton_system
from ordcat.solvers.bilinear.stacks import diagonals
from ordcat.solvers.systems import solve_in_place

_LIMIT = 1e-7  # the log-likelihood that may be left to gain
_RADIUS = 4.0  # by which the logs of two gaps may move apart in one step
_STRIDE, _LEAP = 2.0, 8.0  # likewise for neighbours: as a rule, and towards a limit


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
class Runs(Members):
    """One start on one table for each member."""

    table: Array
    cases: Array
    tables: Tables
    fit: Fitted
    gain: Array  # of the log-likelihood, as the last step promised
    caution: Array
    radius: Array
    converged: Array

    @classmethod
    def started(cls, table: Array, cases: Array, tables: Tables, gaps: Array) -> Runs:
        """``cases`` and ``tables`` are by table, and ``gaps`` by start."""
        tables, ones = tables.take(table), np.ones(len(table))
        fit = Fitted.near_margins(tables, gaps)
        return cls(
            table, cases[table], tables, fit, ones, ones, _RADIUS * ones, ones < 0
        )

    def advance(self) -> None:
        """One step, which is taken back if it loses."""
        tables, fit = self.tables, self.fit
        system = newton_system(tables, fit, self.caution)
        gradient, diagonal = system[-1].copy(), diagonals(system[:-1])
        diagonal += 1e-13 * abs(diagonal) + 1e-15  # one side's size is arbitrary
        step, concave = solve_in_place(system)
        self.gain = np.einsum("ib,ib->b", step, gradient) * self.cases / 2
        logits, a, b = tables.parts(step)
        spread = np.ptp(np.concatenate([a, -b]), axis=0)
        step *= np.minimum(self.radius / spread, 1)
        logits += np.einsum("klb,klb->lb", tables.above * fit.moving, a[:, None] + b)
        step[len(logits) :] = respaced(a, b, _to_the_limit)
        self.fit = Fitted.at(tables, fit.point + step)
        lost = ~(self.fit.llf > fit.llf - 1e-13)
        if len(back := lost.nonzero()[0]):
            self.fit.put(back, fit.take(back))
        self.converged = concave & (self.gain < _LIMIT + 1e-13 * self.cases)
        self.caution = np.where(
            concave & ~lost,
            np.minimum(self.caution / 1.6, np.sqrt(self.gain)),
            np.clip(4 * self.caution, 0.25, 1),
        )
        shorter = np.minimum(spread, self.radius) / 3
        self.radius = np.where(lost, shorter, np.minimum(2 * self.radius, _RADIUS))

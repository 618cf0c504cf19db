"""How thin a table is, for the directions that a test is about."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, slices
from ordcat.families.cells.bartlett import bartlett_factor
from ordcat.families.cells.part import CellPart
from ordcat.likelihood.asymptotics import Asymptotics


class CellAsymptotics(CellPart, Asymptotics):
    def _leverages(self, rows: Array) -> tuple[Array, Array, int]:
        """Of one case in each cell: in all directions, and in those of some rows.

        Also how many the latter are.
        """
        root = self.covariances.without_order.inverse_root
        tested = self.covariances.directions_of(rows)
        with np.errstate(all="ignore"):
            jacobian = self.point.jacobian(self.parameterization.log_prob)
            found = np.zeros((2, self.data.outcomes.size))
            for part in slices(self.data.outcomes.size, 4 * len(root)):
                slopes = jacobian.chosen(np.arange(part.start, part.stop)) @ root
                found[:, part] = (
                    (slopes**2).sum(axis=1),
                    ((slopes @ tested) ** 2).sum(axis=1),
                )
        whole, part_tested = np.nan_to_num(found) * (self.fitted > 0)
        return whole, part_tested, tested.shape[1]

    def thinness(self) -> float:
        """``sum(fitted * leverage * leverage in r tested directions) / sqrt(r)``."""
        if not self.parameterization.is_small:
            return 0.0
        whole, tested, count = self._leverages(~self.parameterization.rows.equality)
        if not count:  # empty cells decide every inequality
            return np.inf
        return float(self.fitted @ (whole * tested) / np.sqrt(count))

    def inflation(self, active_only: bool) -> float:
        expected = self.fitted
        sizes = self.data.outcomes.totals_by_cell
        if not self.parameterization.is_small:
            return 1.0
        rows = (
            self.active_set.active
            if active_only
            else ~self.parameterization.rows.equality
        )
        shares = (expected * self._leverages(rows)[1]).clip(0, 1)
        return bartlett_factor(expected, sizes, shares)

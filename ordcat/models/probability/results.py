"""Results of the probability model."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.inference.intervals import normal_intervals
from ordcat.models import summary
from ordcat.models.cells.fit import CellFit
from ordcat.models.cells.results import CellResults
from ordcat.models.posterior import PosteriorResults
from ordcat.solvers.matrices import rank, row_sums, unit_rows


class ProbabilityFit(CellFit):
    def dimension(self, held: Array, kept: Array | None = None) -> int:
        if kept is not None or not self.counted.all():
            return super().dimension(held, kept)
        normals = self.jacobian(self.chart.constraints, self.generic_point(held))
        own = rank(unit_rows(normals[np.flatnonzero(held)])) - self.chart.gauge.size
        return self.n_saturated - own

    @cached_property
    def at_infinity(self) -> Array:
        """A probability of zero is an ordinary answer, unless its log is bound."""
        cells = self.vanishing & self.counted
        if self.chart.n_positive or not cells.any():
            return np.zeros_like(cells)
        return cells & (row_sums(abs(self.jacobian(self.chart.rows.function)).T) > 1e-3)


class ProbabilityResults(CellResults):
    """A fitted :class:`ProbabilityModel`; see :class:`Results` for all that it offers.

    Examples
    --------
    >>> oc.ProbabilityModel([6, 2]).fit().params.round(2).to_dict()
    {'P(row=0)': 0.75, 'P(row=1)': 0.25}
    """

    def _testable(self) -> Array:
        return np.zeros(len(self.params), dtype=bool)

    def _parameter_table(self, alpha: float) -> pd.DataFrame:
        values, errors = self.params.to_numpy(), self.bse.to_numpy()
        table = normal_intervals(values, errors, self.params.index, alpha, (0, 1))
        return summary.readable(table, alpha)


class ProbabilityPosterior(PosteriorResults, ProbabilityResults):
    """Draws from a :class:`ProbabilityModel`."""

"""The information and the scores of a multinomial likelihood."""

from __future__ import annotations

import numpy as np

from ordcat._common import BATCH_ENTRIES, Array, Matrix, cached_property
from ordcat._tolerances import HALF_PRECISION
from ordcat.families.cells.part import CellPart
from ordcat.likelihood.information import Information
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import row_sums
from ordcat.solvers.problem import Estimates


class CellInformation(CellPart, Information):
    def units(self, at: Point) -> Array:
        slopes = self.solved.jacobian(self.parameterization.predictor, at)
        sizes = np.sqrt(row_sums((slopes * slopes).T))
        return np.where(sizes > HALF_PRECISION, sizes, 1.0)

    def expected(self, at: Point, log_prob: Array) -> Array:
        return self.observed(at, self.data.outcomes.expected(log_prob), False)

    @cached_property
    def at_fit(self) -> Array:
        if self.solved.has_prior or self.data.outcomes.members is not None:
            return self.observed(self.point, self.data.counts, True)
        return self.expected(self.point, self.estimates.log_prob)

    @cached_property
    def without_order(self) -> Array:
        if self.solved.has_prior and self.parameterization.convex:
            return self.at_fit
        return self.expected(self.point, self.estimates.log_prob)

    def scores(self, at: Point) -> Matrix:
        with np.errstate(all="ignore"):
            slopes = at.jacobian(self.parameterization.log_chances)
            return slopes.chosen(np.maximum(self.data.outcomes.table_rows, 0))

    def possible_scores(self, at: Point) -> tuple[Array, Array, Matrix]:
        outcomes = self.data.outcomes
        log_prob = self.parameterization.log_prob
        if (
            outcomes.size * log_prob.n > 2 * BATCH_ENTRIES
            or outcomes.members is not None
        ):
            return super().possible_scores(at)
        with np.errstate(all="ignore"):
            expected = outcomes.expected(at.value(log_prob))[0]
        return (
            outcomes.cells,
            expected * (expected > self.data.speck),
            self.solved.jacobian(log_prob, at),
        )

    def scores_of_empty_cells(self) -> tuple[Array, Matrix]:
        empty = (self.data.counts[0, : self.data.outcomes.size] == 0) & (
            self.fitted > 0
        )
        slopes = self.solved.jacobian(self.parameterization.log_prob, rows=empty)
        return self.data.outcomes.cells[empty], slopes

    def under(self, source: Estimates) -> Array:
        return self.expected(Point(source.x), source.log_prob)

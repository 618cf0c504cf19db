"""Observed against fitted counts, in a model with a probability for each cell."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import ROUNDING_ERROR, SLIGHT, TRACE_SHARE
from ordcat.constraints.algebra import Quantity, conditioning_sets
from ordcat.constraints.quantities import bind_as_one
from ordcat.constraints.space import CellSpace
from ordcat.exceptions import ConstraintError
from ordcat.families.cells.dimensions import CellDimensions
from ordcat.families.cells.part import CellPart
from ordcat.likelihood.limits import values_at
from ordcat.likelihood.quantities import Quantities
from ordcat.likelihood.table_fit import TableFit
from ordcat.solvers.functions import variables
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample


class CellTableFit(CellPart, TableFit):
    dimensions: CellDimensions

    @property
    def n_saturated(self) -> int:
        return self.dimensions.saturated(self.counted)

    @property
    def cells(self) -> Array:
        return self.data.outcomes.cells

    @cached_property
    def observed(self) -> Array:
        return self.data.outcomes.observed

    @property
    def pearson(self) -> float:
        return self.data.outcomes.pearson(self.estimates.log_prob)

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        counts = (
            self.data.counts if sample is None else self.data.outcomes.counts_of(sample)
        )
        return self.parameterization.evaluated(x, counts)

    def saturated_llf(self, sample: Sample) -> Array:
        return self.data.outcomes.saturated_llf(sample)

    def expected(self, source: Estimates) -> Sample:
        return self.data.outcomes.expected_cells(source.log_prob)


class CellQuantities(CellPart, Quantities):
    def observed(self, quantity: Quantity) -> Array | None:
        if not conditioning_sets(quantity):
            return None
        cells = variables(self.data.outcomes.size)
        fields = self.parameterization.space_fields(cells=lambda: cells, fixed=())
        try:
            bound = bind_as_one(quantity, CellSpace(**fields))[0]
        except ConstraintError:  # it needs the model, as a standardized one does
            return None
        shares = self.data.outcomes.observed[None] / self.data.outcomes.observed.sum()
        # What depends on the size of a speck in the empty cells does not exist.
        first, second = (
            values_at(bound, shares + speck * np.linspace(1, k, cells.n))[0]
            for k, speck in ((1, TRACE_SHARE), (3, ROUNDING_ERROR))
        )
        return np.where(abs(first - second) < SLIGHT, first, np.nan)

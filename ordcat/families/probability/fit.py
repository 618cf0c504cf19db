"""The parts of a fitted probability model."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.families.cells.dimensions import CellDimensions
from ordcat.families.cells.empty_cells import CellDiagnosis
from ordcat.likelihood.parameters import Parameters
from ordcat.solvers.matrices import rank, row_sums, unit_rows


class ProbabilityParameters(Parameters):
    @property
    def unbounded(self) -> Array:
        return np.zeros(len(self.data.names), dtype=bool)

    @property
    def limits(self) -> tuple[Array, Array]:
        return np.zeros(len(self.data.names)), np.ones(len(self.data.names))


class ProbabilityDimensions(CellDimensions):
    @cached_property
    def n_free(self) -> int:
        """An equality between cells that are all empty restricts nothing."""
        equality = self.parameterization.equality
        kept = self.counted & ~self.vanishing
        if self.parameterization.rows.equality.any() and (kept != self.counted).any():
            return self.saturated(self.counted) - self.df_without(kept)
        return self.dimension(equality)

    def dimension(self, held: Array, kept: Array | None = None) -> int:
        if kept is not None or not self.counted.all():
            return super().dimension(held, kept)
        parameterization = self.parameterization
        at = self.generic_point(held)
        normals = unit_rows(
            self.solved.jacobian(parameterization.constraints, at, held)
        )
        return (
            self.saturated(self.counted)
            - rank(normals)
            + parameterization.identification.size
        )


class ProbabilityDiagnosis(CellDiagnosis):
    @cached_property
    def at_infinity(self) -> Array:
        """A probability of zero is an ordinary answer, unless its log is bound."""
        cells = self.vanishing & self.counted
        if self.parameterization.n_positive or not cells.any():
            return np.zeros_like(cells)
        slopes = self.solved.jacobian(self.parameterization.rows.function)
        return cells & (row_sums(abs(slopes).T) > 1e-3)

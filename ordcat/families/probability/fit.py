"""A fitted probability model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.families.cells.fit import CellFit
from ordcat.solvers.matrices import rank, row_sums, unit_rows

if TYPE_CHECKING:
    from ordcat.families.probability.family import ProbabilityFamily


class ProbabilityFit(CellFit):
    family: ProbabilityFamily

    @property
    def unbounded(self) -> Array:
        return np.zeros(len(self.family.names), dtype=bool)

    @property
    def param_limits(self) -> tuple[Array, Array]:
        return np.zeros(len(self.family.names)), np.ones(len(self.family.names))

    @cached_property
    def n_free(self) -> int:
        """An equality between cells that are all empty restricts nothing."""
        equality, kept = self.parameterization.equality, self.counted & ~self.vanishing
        if self.parameterization.rows.equality.any() and (kept != self.counted).any():
            return self.n_saturated - self.df_without(kept)
        return self.dimension(equality)

    def dimension(self, held: Array, kept: Array | None = None) -> int:
        if kept is not None or not self.counted.all():
            return super().dimension(held, kept)
        parameterization, at = self.parameterization, self.generic_point(held)
        normals = unit_rows(self.jacobian(parameterization.constraints, at, held))
        return self.n_saturated - rank(normals) + parameterization.identification.size

    @cached_property
    def at_infinity(self) -> Array:
        """A probability of zero is an ordinary answer, unless its log is bound."""
        cells = self.vanishing & self.counted
        if self.parameterization.n_positive or not cells.any():
            return np.zeros_like(cells)
        slopes = self.jacobian(self.parameterization.rows.function)
        return cells & (row_sums(abs(slopes).T) > 1e-3)

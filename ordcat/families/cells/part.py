"""What all parts of a fit with cells read."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.families.cells.data import CellData
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.likelihood.solved import Part


class CellPart(Part):
    data: CellData
    parameterization: CellParameterization

    @cached_property
    def vanishing(self) -> Array:
        """The empty cells whose fitted count is zero."""
        return self.data.vanishing(self.estimates.log_prob[0])

    @cached_property
    def counted(self) -> Array:
        return self.data.counted(self.vanishing)

    @cached_property
    def fitted(self) -> Array:
        """The expected count of each cell, had all cases answered."""
        counts = self.data.outcomes.expected_cells(self.estimates.log_prob).counts[0]
        return np.where(self.vanishing, 0.0, counts)

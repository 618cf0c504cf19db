"""The dimension of a set of fitted tables."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.families.cells.part import CellPart
from ordcat.likelihood.dimensions import Dimensions
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import rank, stacked, unit_rows
from ordcat.tables.table import Sample


class CellDimensions(CellPart, Dimensions):
    def saturated(self, kept: Array) -> int:
        return int(kept.sum()) - len(np.unique(self.data.outcomes.groups[kept]))

    def generic_point(self, held: Array) -> Point:
        """A point where the held constraints hold, and nothing else is special."""
        curved = (self.parameterization.constraints.curved_rows() & held).any()
        only_equalities = not (held & ~self.parameterization.equality).any()
        if curved and self.vanishing.any() and only_equalities:
            padded = Sample(self.data.outcomes.codes, self.data.counts + 1)
            return Point(self.solved.estimate(padded, Estimator(), None).x)
        return self.point

    def dimension(self, held: Array, kept: Array | None = None) -> int:
        kept = self.counted if kept is None else kept
        at = self.generic_point(held)
        normals = self.solved.jacobian(self.parameterization.constraints, at, held)
        with np.errstate(all="ignore"):
            image, excess = self.parameterization.image(at, kept)
        if self.parameterization.n_positive:  # cells left out cannot take up mass
            cells = self.solved.jacobian(self.parameterization.prob, at, ~kept)
            normals = stacked([normals, cells])
        if not normals.shape[0]:
            return rank(unit_rows(unit_rows(image.T).T)) - excess
        both = unit_rows(unit_rows(stacked([unit_rows(normals), unit_rows(image)]).T).T)
        return rank(both) - rank(both[: normals.shape[0]]) - excess

    def df_without(self, kept: Array) -> int:
        """The residual df among some cells alone."""
        free = self.dimension(self.parameterization.equality, kept)
        return self.saturated(kept) - free

"""How many parameters are free."""

from __future__ import annotations

from ordcat._common import Array, cached_property
from ordcat.likelihood.solved import Part
from ordcat.solvers.matrices import rank, unit_rows


class Dimensions(Part):
    @cached_property
    def n_free(self) -> int:
        """Parameters, less equalities."""
        return self.dimension(self.parameterization.equality)

    def dimension(self, held: Array) -> int:
        """Of the set of fitted distributions, with some constraints held at zero."""
        normals = self.solved.jacobian(self.parameterization.constraints, rows=held)
        return self.parameterization.n - (rank(unit_rows(normals)) if held.any() else 0)

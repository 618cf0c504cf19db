"""Which constraints bind, and with what multipliers."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import SAME_FIT
from ordcat.likelihood.solved import Part
from ordcat.solvers.functions import Point
from ordcat.solvers.general import BINDING, certify, row_units
from ordcat.solvers.matrices import dense, null_space, unit_rows
from ordcat.solvers.problem import Estimates


class ActiveSet(Part):
    @cached_property
    def binding(self) -> Array:
        """Which of the parameterization's constraints hold with equality."""
        values = self.point.value(self.parameterization.constraints)[0]
        units = row_units(self.parameterization.constraints)
        return self.parameterization.equality | (values < BINDING * units)

    @property
    def active(self) -> Array:
        """Which of the user's rows are inequalities that bind."""
        rows = self.parameterization.rows
        return self.binding[: len(rows)] & ~rows.equality

    @cached_property
    def certificate(self) -> tuple[Array, float]:
        """The multipliers of the user's constraints, for one case; the KKT residual."""
        multipliers = self.estimates.multipliers[0]
        residual = self.estimates.residual[0]
        if np.isnan(residual):
            penalty = self.solved.penalty(False)
            with np.errstate(all="ignore"):
                problem = self.parameterization.problem(self.data.counts, penalty)
                multipliers, residual = certify(problem, self.estimates.x[0])
        rows = len(self.parameterization.rows)
        return multipliers[:rows] * self.binding[:rows], float(residual)

    def binding_at(self, fits: Estimates) -> Array:
        """(fits, inequalities): which hold with equality."""
        rows = self.parameterization.rows
        with np.errstate(all="ignore"):
            binding = rows.function(fits.x) < BINDING * row_units(rows.function)
        return binding[:, ~rows.equality]

    def normals_at(self, point: Estimates) -> Array:
        """(inequalities, n): their slopes, of length one, given the equalities."""
        parameterization = self.parameterization
        slopes = dense(
            self.solved.jacobian(parameterization.constraints, Point(point.x))
        )
        inequalities = np.flatnonzero(~parameterization.rows.equality)
        free = null_space(slopes[parameterization.equality])
        return dense(unit_rows(dense(unit_rows(slopes[inequalities])) @ free))

    def binds_all(self, point: Estimates) -> bool:
        rows = self.parameterization.rows.function
        return bool((abs(rows(point.x)) < SAME_FIT * row_units(rows)).all())

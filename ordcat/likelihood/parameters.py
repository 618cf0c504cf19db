"""The parameters as they are reported, from the working ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE
from ordcat.likelihood.active_set import ActiveSet
from ordcat.likelihood.parameterization import Parameterization
from ordcat.likelihood.solved import Part, Solved
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import row_sums


class Parameters(Part):
    def __init__(
        self,
        solved: Solved,
        active_set: ActiveSet,
        as_reported: Callable[[], Parameterization],
    ) -> None:
        super().__init__(solved)
        self.active_set = active_set
        self.as_reported = as_reported

    def stored(self, x: Array) -> Array:
        """With the values that reports leave out, so that they lead back to x."""
        with np.errstate(all="ignore"):
            return self.parameterization.params(x)

    def at(self, x: Array) -> pd.DataFrame:
        return pd.DataFrame(self.stored(x), columns=self.data.names)

    def aligned(self, x: Array) -> Array:
        """Replicates with their signs, axes or classes matched to this fit."""
        return x

    @property
    def limits(self) -> tuple[Array, Array]:
        """The least and the most that each can be."""
        ends = np.full(len(self.data.names), np.inf)
        return -ends, ends

    @property
    def unbounded(self) -> Array:
        """The parameters that can be infinite."""
        return np.ones(len(self.data.names), dtype=bool)

    @cached_property
    def reported_rows(self) -> Function:
        """The user's constraints, on the scale on which quantities are reported."""
        return self.parameterization.rows.function

    @property
    def row_values(self) -> Array:
        return self.point.value(self.parameterization.rows.function)[0]

    @cached_property
    def testable(self) -> Array:
        """The parameters that no inequality bears on, whose Wald tests are valid."""
        size = len(self.data.names)
        if not self.estimates.converged[0]:
            return np.zeros(size, dtype=bool)
        if not self.parameterization.rows.n_inequalities:
            return np.ones(size, dtype=bool)
        rows = self.as_reported().rows
        at = Point(np.nan_to_num(self.at(self.estimates.x).to_numpy()))
        slopes = abs(self.solved.jacobian(rows.function[~rows.equality], at))
        return row_sums(slopes.T) < NEGLIGIBLE

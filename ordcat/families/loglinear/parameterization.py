"""The parameterization of a log-linear model."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, Matrix, cached_property, listing
from ordcat._tolerances import NEGLIGIBLE, SLIGHT
from ordcat.constraints.space import Terms
from ordcat.exceptions import SpecificationError
from ordcat.families.cells.basis import Basis, BasisParameterization
from ordcat.families.loglinear.data import LogLinearData
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, left_inverse
from ordcat.solvers.systems import SPARSE_FROM


class LogLinearParameterization(BasisParameterization):
    data: LogLinearData

    def __init__(self, data: LogLinearData, basis: Basis) -> None:
        super().__init__(data, basis)
        self.terms = Terms(data.design, np.arange(len(data.design.columns))[None])
        self.log_totals = np.log(np.maximum(self.outcomes.totals, NEGLIGIBLE))

    @cached_property
    def predictor(self) -> Function:
        log_counts = self.params.mapped(self.data.design.matrix)
        return log_counts - self.log_totals[self.outcomes.groups]

    @cached_property
    def inverse(self) -> Array:
        return left_inverse(self.predictor.slope.array)

    @cached_property
    def level(self) -> Matrix:
        if self.outcomes.n_groups == 1 and self.data.names[0] == "Intercept":
            return dense(self.basis.to_x[:, [0]])
        groups = self.outcomes.cell_sums.array.T
        level = self.inverse @ groups
        if abs(self.predictor.slope.matrix @ level - groups).max() > SLIGHT:
            lacking = " * ".join(self.data.fixed) or "an intercept"
            raise SpecificationError(
                f"The formula must fit the totals that are fixed. Add {lacking}."
            )
        return level

    @cached_property
    def coefficients(self) -> Function:
        """All but those that only fit the fixed totals."""
        return self.params[
            abs(self.basis.to_params @ self.level).max(axis=1) < NEGLIGIBLE
        ]

    def projected(self, prob: Array) -> Array:
        return (np.log(prob) - self.predictor.offset) @ self.inverse.T

    def start(self, prob: Array) -> Array:
        if self.n < SPARSE_FROM:
            return self.projected(prob)
        even = self.log_totals - np.log(np.bincount(self.outcomes.groups))
        return np.tile(self.level @ even, (len(prob), 1))

    def check_consistent(self) -> None:
        # which objects if the totals are not fit
        rows = self.rows
        level = self.level
        if not len(rows):
            return
        on_totals = abs(rows.function.slope.matrix @ level).max(axis=1) > NEGLIGIBLE
        # Curved rows are made of normalised probabilities, which ignore the totals.
        if (on_totals := on_totals & ~rows.function.curved_rows()).any():
            raise SpecificationError(
                f"{listing(np.array(rows.labels())[on_totals])} restricts parameters "
                "that the fixed totals determine. Restrict differences, or other terms."
            )
        super().check_consistent()

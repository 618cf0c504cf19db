"""Quantities, bound to a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property, warn
from ordcat._tolerances import NEGLIGIBLE
from ordcat.constraints.algebra import Quantity, conditioning_sets
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.doubts import quantity_doubts
from ordcat.constraints.quantities import bind_as_one, logged_parts
from ordcat.exceptions import ConstraintError, MeaningWarning
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.limits import values_at
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.solved import Part, Solved
from ordcat.solvers.functions import Function


class Quantities(Part):
    def __init__(
        self,
        solved: Solved,
        parameters: Parameters,
        covariances: Covariances,
        ordered: frozenset[str],
    ) -> None:
        """``ordered`` names the variables whose order the user has vouched for."""
        super().__init__(solved)
        self.parameters = parameters
        self.covariances = covariances
        self.ordered = ordered

    def as_one(self, quantity: Quantity) -> tuple[BoundQuantity, pd.Index]:
        return bind_as_one(quantity, self.parameterization.reporting_space)

    def bind(self, quantity: Quantity) -> tuple[BoundQuantity, pd.Index]:
        bound, index = self.as_one(quantity)
        for part in logged_parts(quantity):
            inner = self.as_one(part)[0]
            if (values_at(inner, self.estimates.x) < -NEGLIGIBLE).any():
                raise ConstraintError(
                    f"{part!r} is negative here, so it has no logarithm."
                )
        self.data.table.require_order(bound.using_order().ordered - self.ordered)
        for doubt in quantity_doubts(quantity, self.parameterization.reporting_space):
            warn(doubt, MeaningWarning)
        given = frozenset().union(*conditioning_sets(quantity))
        return replace(bound, given=given), index

    def observed(self, quantity: Quantity) -> Array | None:
        """A quantity in the data; None if only the model has it."""
        return None

    @cached_property
    def scaling_root(self) -> Array:
        """A root of the covariance that parameters get from a scaling by the data."""
        return np.zeros((len(self.data.names), 0))

    def widened(self, errors: Array, function: Function) -> Array:
        """The errors for intervals, where the delta method makes them too small."""
        return errors

"""The values that functions tend to, where a maximum lies at infinity."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat._tolerances import SOLVED_ZERO
from ordcat.constraints.bound import BoundQuantity
from ordcat.likelihood.information import Information
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.ratios import at_each, with_poles
from ordcat.likelihood.solved import Part, Solved
from ordcat.solvers.functions import Function
from ordcat.solvers.limits import with_limits


class Limits(Part):
    def __init__(
        self, solved: Solved, information: Information, parameters: Parameters
    ) -> None:
        super().__init__(solved)
        self.information = information
        self.parameters = parameters

    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        """The model's log probabilities, and for each row of x those that vanish."""
        return self.parameterization.nothing, np.zeros((len(x), 0), dtype=bool)

    @property
    def has_empty_cells(self) -> bool:
        return False

    def limiting(self, values: Array, function: Function, x: Array) -> Array:
        """The values of a function at each row of x, with ±inf where it diverges."""
        parameterization = self.parameterization
        with np.errstate(all="ignore"):
            log_prob, vanishing = self.vanishing_at(x)
        rules = parameterization.constraints, parameterization.equality
        found = with_limits(values, function, x, log_prob, vanishing, *rules)
        return np.where(np.isnan(values), np.nan, found)

    def params(self, x: Array) -> pd.DataFrame:
        """The parameters, with ±inf in place of an arbitrary huge number."""
        values = self.parameters.at(x).to_numpy()
        if self.parameters.unbounded.any():
            found = self.limiting(values, self.parameterization.params, x)
            values = np.where(self.parameters.unbounded, found, values)
        return pd.DataFrame(values, columns=self.data.names)

    def values_of(self, bound: BoundQuantity, x: Array) -> Array:
        """A quantity for each row of x: NaN if undefined, and ±inf if it diverges."""
        values = values_at(bound, x)
        if np.isfinite(bound.limits).all():
            return values
        found = self.limiting(values, bound.function, x).clip(*bound.limits)
        if bound.fraction:
            return np.where(np.isfinite(values), found, values)
        if bound.rises_with is None:
            return found
        # A side such as 1 - p is all rounding error there, and so are its slopes.
        numerator, divisor, _ = bound.rises_with
        with np.errstate(all="ignore"):
            on_edge = self.vanishing_at(x)[1].any(1, keepdims=True) & ~np.isnan(values)
            on_edge &= ~(numerator - divisor).zero_rows()  # the control over itself
            no_top = on_edge & (numerator(x) < SOLVED_ZERO)
            no_bottom = on_edge & (divisor(x) < SOLVED_ZERO)
        low, high = bound.limits
        cases = [no_top & no_bottom, no_top, no_bottom]
        return np.select(cases, [np.nan, low, high], found)


def values_at(bound: BoundQuantity, x: Array) -> Array:
    """A quantity for each row of x; NaN where it is undefined."""
    exists = bound.exists(x) if bound.exists else True
    values = at_each(bound.function, x)
    values = np.where(bound.defined.ravel() & exists, values, np.nan)
    return with_poles(values, bound.fraction, x) if bound.fraction else values

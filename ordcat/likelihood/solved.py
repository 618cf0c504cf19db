"""One data set's estimates, with what is needed to examine them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, Matrix, cached_property
from ordcat.bayes.penalty import Penalty
from ordcat.likelihood.parameterization import Parameterization
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample


@dataclass(eq=False)
class Solved:
    """What all parts of a fit read."""

    parameterization: Parameterization
    estimator: Estimator
    estimates: Estimates  # a batch of one
    penalty: Callable[[bool], Penalty]  # the prior's; for True, with its exact Hessian
    estimate: Callable[[Sample, Estimator, Estimates | None], Estimates]
    refined: Callable[[Sample, Estimator, Estimates], Estimates]

    @cached_property
    def point(self) -> Point:
        return Point(self.estimates.x)

    @property
    def has_prior(self) -> bool:
        return self.estimator.prior is not None

    def jacobian(
        self, function: Function, at: Point | None = None, rows: Array | None = None
    ) -> Matrix:
        """At the fit or another point, and for all rows or those of a mask."""
        with np.errstate(all="ignore"):
            slopes = (at or self.point).jacobian(function)
            return (
                slopes.single() if rows is None else slopes.chosen(np.flatnonzero(rows))
            )


class Part:
    """One side of a fit. A family may put a subclass in the place of any."""

    def __init__(self, solved: Solved) -> None:
        self.solved = solved
        self.parameterization = solved.parameterization
        self.data = solved.parameterization.data
        self.estimates = solved.estimates
        self.point = solved.point

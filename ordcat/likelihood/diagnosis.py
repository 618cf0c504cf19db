"""What the user must know about a fit, besides whether it converged."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.dimensions import Dimensions
from ordcat.likelihood.limits import Limits
from ordcat.likelihood.solved import Part, Solved


class Diagnosis(Part):
    def __init__(
        self,
        solved: Solved,
        limits: Limits,
        covariances: Covariances,
        dimensions: Dimensions,
    ) -> None:
        super().__init__(solved)
        self.limits = limits
        self.covariances = covariances
        self.dimensions = dimensions

    @cached_property
    def infinite(self) -> Array:
        """The parameters that run to infinity at this fit."""
        return np.isinf(self.limits.params(self.estimates.x).to_numpy()[0])

    def lost_df(self) -> int:
        """Of the residual df, those that cells which are fitted as zero take away."""
        return 0

    def warnings(self) -> list[Warning]:
        return []

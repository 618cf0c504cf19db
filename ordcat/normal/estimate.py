"""Estimates that are normal about the truth, or t on some df."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import EXACT_ZERO
from ordcat.tables.sampling import Calibration


@dataclass
class NormalEstimate:
    """``values = truth + root @ noise``, with independent standard normal noise.

    Wald tests and intervals are written against this, whatever model gave it.
    """

    values: Array  # (elements,)
    root: Array  # (elements, directions)
    undetermined: Array  # the elements about which the data say nothing
    calibration: Callable[[], Calibration] = Calibration  # their df; it may be dear

    @cached_property
    def std_err(self) -> Array:
        errors = np.linalg.norm(self.root, axis=1)
        errors[errors < EXACT_ZERO] = 0
        return np.where(self.undetermined, np.inf, errors)

    @property
    def covariance(self) -> Array:
        matrix = self.root @ self.root.T
        loose = np.flatnonzero(self.undetermined)
        matrix[loose, loose] = np.inf
        return matrix

    def critical_value(self, alpha: float) -> Array:
        """The standard errors that each two-sided interval reaches."""
        return self.calibration().critical_value(alpha)

    def pvalues(self, null: Array | float = 0.0) -> Array:
        """Of two-sided Wald tests, ``(value - null) / std_err``."""
        with np.errstate(all="ignore"):
            return self.calibration().tail((self.values - null) / self.std_err)

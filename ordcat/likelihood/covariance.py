"""The covariance of estimates that are held to some constraints."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ordcat._common import Array, Matrix
from ordcat._tolerances import LEAST_POSITIVE, ROUNDING_ERROR, SLIGHT
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, null_space


def least_slopes(function: Function, on_probabilities: bool) -> Array:
    """Above which each row changes; one that is linear in slopes may be in any unit."""
    return np.where(function.curved_rows() | on_probabilities, SLIGHT, ROUNDING_ERROR)


class Covariance:
    """Splits the free directions of x into those that the data determine, and the rest.

    ``units`` scales x so that the information is in counts; less than ``floor`` of
    it counts as none. The rows of ``held`` cannot change. Those of ``conventions``
    are kept fixed as far as moving in the undetermined directions can do it.
    """

    def __init__(
        self,
        information: Array,
        units: Array,
        held: Array,
        conventions: Array,
        floor: float,
    ) -> None:
        self.units = units
        self.floor = floor
        free = null_space(held / units)
        scaled = information / np.outer(units, units)
        values, vectors = linalg.eigh(free.T @ scaled @ free)
        axes = free @ vectors
        known = values > floor
        root = axes[:, known] / np.sqrt(values[known])
        flat = axes[:, ~known]
        if conventions.size and flat.size:
            rules = conventions / units
            rules /= np.maximum(
                np.linalg.norm(rules, axis=1, keepdims=True), LEAST_POSITIVE
            )
            reach = rules @ flat
            root = root - flat @ linalg.pinv(reach, atol=SLIGHT) @ rules @ root
            flat = flat @ null_space(np.where(abs(reach) > SLIGHT, reach, 0))
        self.inverse_root = root / units[:, None]
        self.flat = flat / units[:, None]
        self.root = self.inverse_root  # of the covariance, unless a survey changes it

    def undetermined(self, jacobian: Matrix, least: Array | float = SLIGHT) -> Array:
        """Which rows change in a direction about which the data say nothing."""
        if not self.flat.size:
            return np.zeros(jacobian.shape[0], dtype=bool)
        size = np.linalg.norm(dense(jacobian) / self.units, axis=1)
        change = np.linalg.norm(jacobian @ self.flat, axis=1)
        return change > np.maximum(1e-4 * size, least)

    def wide_root(self, jacobian: Matrix) -> Array:
        """A root of the covariance, with huge variances in place of infinite ones."""
        loose = self.undetermined(jacobian)[:, None] * (jacobian @ self.flat)
        return np.hstack([jacobian @ self.root, loose / np.sqrt(self.floor)])

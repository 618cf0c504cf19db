"""The covariance of estimates that are held to some constraints."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ordcat._common import Array, Matrix
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, null_space

# A slope under this is that of a probability that has reached its limit.
SLIGHT = 1e-6


def least_slopes(function: Function) -> Array:
    """Above which each row changes; a linear one may simply be in small units."""
    return np.where(function.curved_rows(), SLIGHT, 1e-14)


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
        self.units, self.floor = units, floor
        free = null_space(held / units)
        scaled = information / np.outer(units, units)
        values, vectors = linalg.eigh(free.T @ scaled @ free)
        axes, known = free @ vectors, values > floor
        root, flat = axes[:, known] / np.sqrt(values[known]), axes[:, ~known]
        if conventions.size and flat.size:
            rules = conventions / units
            rules /= np.maximum(np.linalg.norm(rules, axis=1, keepdims=True), 1e-300)
            reach = rules @ flat
            root = root - flat @ linalg.pinv(reach, atol=1e-6) @ rules @ root
            flat = flat @ null_space(np.where(abs(reach) > 1e-6, reach, 0))
        self.inverse_root, self.flat = root / units[:, None], flat / units[:, None]
        self.root = self.inverse_root  # of the covariance, unless a survey changes it

    def undetermined(self, jacobian: Matrix, least: Array | float = SLIGHT) -> Array:
        """Which rows change in a direction about which the data say nothing."""
        if not self.flat.size:
            return np.zeros(jacobian.shape[0], dtype=bool)
        size = np.linalg.norm(dense(jacobian) / self.units, axis=1)
        change = np.linalg.norm(jacobian @ self.flat, axis=1)
        return change > np.maximum(1e-4 * size, least)

    def std_err(self, jacobian: Matrix, least: Array | float = SLIGHT) -> Array:
        errors = np.linalg.norm(jacobian @ self.root, axis=1)
        errors[errors < 1e-13] = 0
        return np.where(self.undetermined(jacobian, least), np.inf, errors)

    def matrix(self, jacobian: Matrix, least: Array | float = SLIGHT) -> Array:
        root = jacobian @ self.root
        matrix, loose = (
            root @ root.T,
            np.flatnonzero(self.undetermined(jacobian, least)),
        )
        matrix[loose, loose] = np.inf
        return matrix

    def wide_root(self, jacobian: Matrix) -> Array:
        """A root of the covariance, with huge variances in place of infinite ones."""
        loose = self.undetermined(jacobian)[:, None] * (jacobian @ self.flat)
        return np.hstack([jacobian @ self.root, loose / np.sqrt(self.floor)])

"""Jeffreys' prior for a regression whose logits are linear, case by case.

With I = sum of J' W J over the rows and M = J inv(I) J', the slope of log det(I) / 2 is
the sum of J' times that of trace(W M) / 2 in the logits (Kosmidis and Firth 2009).
"""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import ROUNDING_ERROR, TINY_SQUARE
from ordcat.bayes.jeffreys import JeffreysDensity
from ordcat.solvers.functions import Cached, Point, wrap
from ordcat.solvers.links import LogitCovariance
from ordcat.solvers.regression import LogProbabilities, by_row


class _Information(Cached[tuple[Array, Array]]):
    """The expected counts (levels, batch, rows), and I (batch, k, k)."""

    def __init__(
        self, regression: LogProbabilities, totals: Array, basis: Array
    ) -> None:
        self.regression = regression
        self.totals = totals
        self.basis = basis

    def value(self, at: Point) -> tuple[Array, Array]:
        logits, link = at.value(self.regression.linked)
        expected = self.totals * np.exp(link.log_prob)
        matrix = logits.hessian(
            link.information(expected), np.zeros_like(logits.values)
        )
        matrix = self.basis.T @ matrix @ self.basis
        diagonal = np.einsum("bii->bi", matrix)
        diagonal += ROUNDING_ERROR * diagonal + TINY_SQUARE
        return expected, matrix


class RegressionJeffreys(JeffreysDensity):
    def __init__(
        self, regression: LogProbabilities, totals: Array, basis: Array, exact: bool
    ) -> None:
        """``totals`` has the cases at each row, and ``basis`` the free directions."""
        self.regression = regression
        self.information = _Information(regression, totals, basis)
        self.exact = exact
        self.log_prob = wrap(regression, len(basis))

    def matrix(self, at: Point) -> Array:
        return at.value(self.information)[1]

    @cached_property
    def _design(self) -> Array:
        """(logits, rows, free directions)."""
        basis = self.information.basis
        logits = self.regression.linked.logits
        design = logits.at(np.zeros((1, len(basis)))).jacobian()[0] @ basis
        return np.ascontiguousarray(
            design.reshape(-1, logits.count, basis.shape[1]).swapaxes(0, 1)
        )

    def slope_and_leverages(self, at: Point) -> tuple[Array, Array]:
        logits, link = at.value(self.regression.linked)
        expected, matrix = at.value(self.information)
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        root = vectors / np.sqrt(np.maximum(values, TINY_SQUARE))[:, None]
        spread = LogitCovariance(self._design[:, None] @ root)
        slope, leverages = link.adjustment(expected, spread)
        return logits.gradient(slope), by_row(leverages)

"""The log density of Jeffreys' prior for a multinomial model."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, slices
from ordcat._tolerances import ROUNDING_ERROR, TINY_SQUARE
from ordcat.solvers.functions import Cached, Function, Node, Point, dense_term, wrap
from ordcat.solvers.jacobian import Jacobian, Term

# Operations that an exact Hessian may cost before an approximate one steers Newton.
_AFFORDABLE = 2e6


class _Information(Cached[tuple[Array, Array, Array]]):
    """Cached at a point: expected counts, scores and the information matrix."""

    def __init__(self, log_prob: Function, totals: Array, basis: Array) -> None:
        self.log_prob = log_prob
        self.totals = totals
        self.basis = basis

    def value(self, at: Point) -> tuple[Array, Array, Array]:
        expected = self.totals * np.exp(at.value(self.log_prob))
        scores = at.jacobian(self.log_prob).stack() @ self.basis
        matrix = (scores * expected[:, :, None]).transpose(0, 2, 1) @ scores
        diagonal = np.einsum("bii->bi", matrix)
        diagonal += ROUNDING_ERROR * diagonal + TINY_SQUARE
        return expected, scores, matrix


class _Jeffreys(Node):
    size = 1

    def __init__(self, information: _Information, canonical: bool, exact: bool) -> None:
        self.information = information
        self.canonical = canonical
        self.exact = exact

    def value(self, at: Point) -> Array:
        return np.linalg.slogdet(at.value(self.information)[2])[1][:, None] / 2

    def _leverages(self, at: Point) -> tuple[Array, Array]:
        expected, scores, matrix = at.value(self.information)
        pulled = expected[:, :, None] * (scores @ np.linalg.inv(matrix))
        return np.einsum("bcr,bcr->bc", pulled, scores), pulled

    def _slope(self, at: Point) -> Array:
        log_prob = self.information.log_prob
        basis = self.information.basis
        leverages, pulled = self._leverages(at)
        slope = log_prob.gradient(at, leverages / 2)
        if self.canonical:  # the scores' own change then averages to zero
            return slope
        weights = pulled.transpose(0, 2, 1).reshape(-1, log_prob.size)
        for sign in (1, -1):
            moved = (at.x[:, None] + sign * 2e-5 * basis.T).reshape(-1, log_prob.n)
            change = log_prob.gradient(Point(moved), weights) * (sign / 4e-5)
            slope = slope + change.reshape(len(at.x), -1, log_prob.n).sum(axis=1)
        return slope

    def jacobian(self, at: Point) -> Jacobian:
        return Jacobian(self._slope(at)[:, None])

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        log_prob = self.information.log_prob
        batch, n = at.x.shape
        if not self.exact and log_prob.size * n**3 > _AFFORDABLE:
            return log_prob.curvature(at, weights * self._leverages(at)[0] / 2)
        steps = 1e-4 * np.vstack([np.eye(n), -np.eye(n)])
        moved = (at.x[:, None] + steps).reshape(-1, n)
        parts = slices(len(moved), 8 * log_prob.size * n)
        slopes = np.vstack([self._slope(Point(moved[part])) for part in parts])
        slopes = slopes.reshape(batch, 2, n, n)
        hessian = (slopes[:, 0] - slopes[:, 1]) * (weights[:, :, None] / 4e-4)
        return [dense_term(hessian + hessian.transpose(0, 2, 1))]


def log_jeffreys(
    log_prob: Function, totals: Array, basis: Array, canonical: bool, exact: bool
) -> Function:
    """Half the log determinant of the information along the columns of ``basis``.

    ``totals`` is the size of each cell's multinomial; ``canonical`` says that the log
    probabilities are linear in x, up to their normalisation; ``exact`` asks for the
    true Hessian whatever it costs.
    """
    node = _Jeffreys(_Information(log_prob, totals, basis), canonical, exact)
    return wrap(node, log_prob.n)

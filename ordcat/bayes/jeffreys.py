"""The log density of Jeffreys' prior for a multinomial model."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ordcat._common import Array, cached_property, slices
from ordcat._tolerances import ROUNDING_ERROR, TINY_SQUARE, TRACE_SHARE
from ordcat.solvers.functions import Cached, Function, Node, Point, dense_term, wrap
from ordcat.solvers.jacobian import Jacobian, Term

# Operations that an exact Hessian may cost before an approximate one steers Newton.
_AFFORDABLE = 2e5
_STEP = 1e-4  # of central differences, which are then exact to about 1e-8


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


class JeffreysDensity(Node):
    """Half the log determinant of the information."""

    size = 1
    log_prob: Function
    exact: bool  # whether its Hessian must be the true one

    @abstractmethod
    def matrix(self, at: Point) -> Array:
        """The information (batch, k, k), in the free directions."""

    @abstractmethod
    def slope_and_leverages(self, at: Point) -> tuple[Array, Array]:
        """The gradient (batch, n), and the leverage of each cell (batch, cells)."""

    def value(self, at: Point) -> Array:
        return np.linalg.slogdet(self.matrix(at))[1][:, None] / 2

    def jacobian(self, at: Point) -> Jacobian:
        return Jacobian(at.value(self._slopes)[0][:, None])

    @cached_property
    def _slopes(self) -> _Slopes:
        return _Slopes(self.slope_and_leverages)

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        """By differences of the gradient, or as if half the leverages were counts."""
        log_prob = self.log_prob
        batch, n = at.x.shape
        leverages = at.value(self._slopes)[1]
        if not self.exact and log_prob.size * n**3 > _AFFORDABLE:
            return log_prob.curvature(at, weights * leverages / 2)
        steps = _STEP * np.vstack([np.eye(n), -np.eye(n)])
        moved = (at.x[:, None] + steps).reshape(-1, n)
        parts = slices(len(moved), 8 * log_prob.size * n)
        slopes = np.vstack(
            [self.slope_and_leverages(Point(moved[part]))[0] for part in parts]
        )
        slopes = slopes.reshape(batch, 2, n, n)
        hessian = (slopes[:, 0] - slopes[:, 1]) * (weights[:, :, None] / (4 * _STEP))
        return [dense_term(hessian + hessian.transpose(0, 2, 1))]


@dataclass(eq=False)
class _Slopes(Cached[tuple[Array, Array]]):
    compute: Callable[[Point], tuple[Array, Array]]

    def value(self, at: Point) -> tuple[Array, Array]:
        return self.compute(at)


class _OfCells(JeffreysDensity):
    def __init__(self, information: _Information, canonical: bool, exact: bool) -> None:
        self.information = information
        self.log_prob = information.log_prob
        self.canonical = canonical
        self.exact = exact

    def matrix(self, at: Point) -> Array:
        return at.value(self.information)[2]

    def slope_and_leverages(self, at: Point) -> tuple[Array, Array]:
        log_prob = self.log_prob
        expected, scores, matrix = at.value(self.information)
        pulled = expected[:, :, None] * (scores @ np.linalg.inv(matrix))
        leverages = np.einsum("bcr,bcr->bc", pulled, scores)
        slope = log_prob.gradient(at, leverages / 2)
        if self.canonical:  # the scores' own change then averages to zero
            return slope, leverages
        weights = pulled.transpose(0, 2, 1).reshape(-1, log_prob.size)
        for step in (_STEP / 5, -_STEP / 5):
            moved = at.x[:, None] + step * self.information.basis.T
            moved = moved.reshape(-1, log_prob.n)
            change = log_prob.gradient(Point(moved), weights) / (2 * step)
            slope = slope + change.reshape(len(at.x), -1, log_prob.n).sum(axis=1)
        return slope, leverages


def log_jeffreys(
    log_prob: Function, totals: Array, basis: Array, canonical: bool, exact: bool
) -> Function:
    """Half the log determinant of the information along the columns of ``basis``.

    ``totals`` is the size of each cell's multinomial; ``canonical`` says that the log
    probabilities are linear in x, up to their normalisation; ``exact`` asks for the
    true Hessian whatever it costs.
    """
    node = _OfCells(_Information(log_prob, totals, basis), canonical, exact)
    return wrap(node, log_prob.n)


def informed(free: Array, information: Array) -> Array:
    """The directions within ``free`` (n, k) that an information (k, k) bears on."""
    values, vectors = linalg.eigh(information)
    return free @ vectors[:, values > TRACE_SHARE * values.max(initial=0)]

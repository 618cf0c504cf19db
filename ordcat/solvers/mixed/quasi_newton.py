"""The objective of a batch of mixed models, with Hessians from its own gradients."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.functions import Point, dense_term
from ordcat.solvers.jacobian import Term, assemble
from ordcat.solvers.mixed.likelihood import Marginal
from ordcat.solvers.problem import WeightedSum, largest

_LEAST_CURVATURE = 1e-4  # per case, in whitened parameters
_POWELL = 0.2  # the share of the curvature along a step that an update must keep
_TRUST = 3  # so that a step of the active-set method is at most the radius
_SETBACK = 0.01  # of the log posterior; a smaller loss may be a constraint's doing


class QuasiNewton:
    """Minus the log posterior per case; it meets ``problem.Objective``.

    Each call of :meth:`curvature` updates a member's Hessian by damped BFGS, and the
    radius within which it is trusted. Without that, steps swing about a small variance
    for ever, since further out the likelihood is not concave.
    """

    def __init__(
        self, marginal: Marginal, prior: WeightedSum, cases: Array, hessian: Array
    ) -> None:
        """``hessian`` (n, n) guesses that of minus the log-likelihood per case."""
        self.marginal = marginal
        self.prior = prior
        self.cases = cases
        values, vectors = np.linalg.eigh(hessian)
        positive = (vectors * np.maximum(abs(values), _LEAST_CURVATURE)) @ vectors.T
        self.hessians = np.tile(positive, (len(cases), 1, 1))
        shape = len(cases), len(hessian)
        self._evaluated = np.full(shape, np.nan), np.zeros(len(cases)), np.zeros(shape)
        self._updated = np.full(shape, np.nan), np.zeros(shape)
        self._last_value = np.full(len(cases), np.inf)
        self._radius = np.ones(len(cases))

    def likelihood(self, x: Array, members: Array) -> tuple[Array, Array]:
        """The log-likelihood and its gradient; the last of each member are kept."""
        known, llf, gradient = self._evaluated
        if len(new := np.flatnonzero((known[members] != x).any(axis=1))):
            known[members[new]] = x[new]
            llf[members[new]], gradient[members[new]] = self.marginal(
                x[new], members[new]
            )
        return llf[members], gradient[members]

    def value(self, at: Point, members: Array) -> Array:
        llf = self.likelihood(at.x, members)[0]
        return (self.prior.value(at, 0 * members) - llf) / self.cases[members]

    def gradient(self, at: Point, members: Array) -> Array:
        slope = self.likelihood(at.x, members)[1]
        of_prior = self.prior.gradient(at, 0 * members)
        return (of_prior - slope) / self.cases[members, None]

    def _adapt_radius(self, at: Point, members: Array, step: Array) -> None:
        value = self.value(at, members)
        loss = (value - self._last_value[members]) * self.cases[members]
        wider = np.minimum(2 * self._radius[members], 1)
        self._radius[members] = np.where(loss > _SETBACK, largest(step) / 4, wider)
        self._last_value[members] = value

    def curvature(self, at: Point, members: Array) -> list[Term]:
        gradient = -self.likelihood(at.x, members)[1] / self.cases[members, None]
        last_x, last_gradient = self._updated
        step = at.x - last_x[members]
        self._adapt_radius(at, members, step)
        change = gradient - last_gradient[members]
        hessians = self.hessians[members]
        pushed = np.einsum("bij,bj->bi", hessians, step)
        expected = (step * pushed).sum(axis=1)
        found = (step * change).sum(axis=1)
        share = np.where(
            found < _POWELL * expected, (1 - _POWELL) * expected / (expected - found), 1
        )
        change = pushed + share[:, None] * (change - pushed)
        update = _outer(change, (step * change).sum(axis=1)) - _outer(pushed, expected)
        usable = np.isfinite(update).all(axis=(1, 2))
        hessians[usable] += update[usable]
        self.hessians[members] = hessians
        last_x[members] = at.x
        last_gradient[members] = gradient
        of_prior = assemble(self.prior.curvature(at, 0 * members), *at.x.shape)
        return [dense_term(hessians + of_prior / self.cases[members, None, None])]

    def reach(self, at: Point, step: Array, members: Array) -> Array:
        return _TRUST * largest(step) / self._radius[members]

    def padded(self, members: Array, amount: Array) -> QuasiNewton:
        return self


def _outer(vectors: Array, divisors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None] / divisors[:, None, None]

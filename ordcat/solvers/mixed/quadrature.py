"""Adaptive Gauss-Hermite quadrature over the random effects of one grouping factor.

A response is shifted by ``v @ u``, where u is its cluster's standard normal vector.
With g(u) = sum of l(v @ u) - u @ u / 2, its mode m and minus its Hessian there H = L
L', a cluster's likelihood is ``sum(w exp(g(m + S x) + x @ x / 2)) / det(L)`` over the
nodes x, where S = inv(L'). See "Mixed models" in the mathematics (Pinheiro and Bates
1995).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE
from ordcat.solvers.mixed.responses import Responses, Shifted

MODE_STEPS = 60
MODE_TOL = 1e-9  # a last Newton step, in standard deviations; it leaves its square
LONGEST_STEP = 3.0  # of a shift, in the search for a mode


class Integral(NamedTuple):
    """A log-likelihood (batch,), and its slopes if they were asked for."""

    llf: Array
    in_logits: Array | None = None  # (logits, batch, responses)
    in_loadings: Array | None = None  # of v, (batch, responses, effects)


@cache
def product_rule(nodes: int, size: int) -> tuple[Array, Array]:
    """Nodes (points, size) for a standard normal vector, and ``log(w) + x @ x / 2``."""
    x, weights = special.roots_hermitenorm(nodes)
    index = np.indices([nodes] * size).reshape(size, -1).T
    logs = np.log(weights / weights.sum()) + x**2 / 2
    return x[index], logs[index].sum(axis=1)


def _inverse_root(hessian: Array) -> Array:
    """S = inv(L'), for H = L L'; NaN where H is not positive definite."""
    if hessian.shape[-1] == 1:
        return hessian**-0.5
    root = np.zeros(hessian.shape)
    # Gram and Schmidt in the metric H; LAPACK is slow on many tiny matrices.
    for k in range(hessian.shape[-1]):
        known = root[..., :k]
        column = -np.einsum(
            "...ij,...j->...i",
            known,
            np.einsum("...ij,...i->...j", known, hessian[..., k]),
        )
        column[..., k] = 1
        length = np.einsum("...i,...i->...", column, hessian[..., k])
        root[..., k] = column / np.sqrt(length)[..., None]
    return root


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


class Clusters:
    """Responses in the order of their clusters, with their logits and loadings v."""

    def __init__(
        self, responses: Responses, cluster: Array, logits: Array, loadings: Array
    ) -> None:
        self.responses = responses
        self.weights = responses.weights
        self.cluster = cluster  # (responses,): 0, 1, ... in order
        self.starts = np.flatnonzero(np.diff(cluster, prepend=-1))
        self.logits = logits
        self.loadings = loadings  # (batch, responses, effects)

    def _sum(self, values: Array, axis: int = 1) -> Array:
        return np.add.reduceat(values, self.starts, axis=axis)

    def _shift(self, u: Array) -> Array:
        """For u (..., batch, clusters, effects)."""
        return np.einsum(
            "...ri,...ri->...r", u.take(self.cluster, axis=-2), self.loadings
        )

    def _at(self, u: Array) -> tuple[Shifted, Array]:
        """At some points (nodes, batch, clusters, effects); also g there."""
        found = self.responses.shifted(self.logits, self._shift(u))
        log_prior = -(u * u).sum(axis=3) / 2
        return found, self._sum(self.weights * found.log_prob, 2) + log_prior

    def _gradient(self, found: Shifted, u: Array) -> Array:
        return self._sum((self.weights * found.first)[..., None] * self.loadings, 2) - u

    def _hessian(self, curvature: Array) -> Array:
        weighted = (self.weights * curvature)[..., None] * self.loadings
        size = self.loadings.shape[2]
        of_data = self._sum(weighted[..., None] * self.loadings[..., None, :])
        return of_data + np.eye(size)

    def modes(self, u: Array) -> tuple[Array, Shifted, Array]:
        """From a start (batch, clusters, effects): m, the responses there, and S."""
        found, height = self._at(u[None])
        share = np.ones(u.shape[:2])
        for _ in range(MODE_STEPS):
            # A density that is not log-concave may bend the wrong way far from the
            # mode.
            root = _inverse_root(self._hessian(np.maximum(-found.second[0], 0)))
            step = _times(
                root, _times(root.swapaxes(2, 3), self._gradient(found, u[None])[0])
            )
            if not abs(step).max() > MODE_TOL:
                break
            reach = np.maximum.reduceat(abs(self._shift(step)), self.starts, axis=1)
            length = share * LONGEST_STEP / np.maximum(reach, LONGEST_STEP)
            u = u + length[..., None] * step
            before = height
            found, height = self._at(u[None])
            # A cluster that overshot takes shorter steps until it gains again.
            lost = height[0] < before[0] - NEGLIGIBLE
            share = np.where(lost, share / 2, np.minimum(1.2 * share, 1))
        return u, found, _inverse_root(self._hessian(-found.second[0]))

    def integral(
        self, start: Array, nodes: int, with_slopes: bool
    ) -> tuple[Integral, Array]:
        """Also the modes, from which the next call may start."""
        mode, at_mode, root = self.modes(start)
        x, log_weights = product_rule(nodes, mode.shape[2])
        u = mode + np.einsum("bcij,mj->mbci", root, x)
        found, heights = self._at(u)
        heights += log_weights[:, None, None]
        top = heights.max(axis=0)
        posterior = np.exp(heights - top)
        totals = posterior.sum(axis=0)
        log_det = np.log(np.einsum("bcii->bci", root)).sum(axis=2)
        llf = (top + np.log(totals) + log_det).sum(axis=1)
        if not with_slopes:
            return Integral(llf), mode
        posterior /= totals

        # With the nodes held.
        weights = posterior.take(self.cluster, axis=2) * self.weights
        in_logits = (weights * found.in_logits).sum(axis=1)
        in_loadings = np.einsum(
            "mbr,mbri->bri", weights * found.first, u.take(self.cluster, axis=2)
        )
        # The nodes move with the mode, and through Cholesky's root with the Hessian.
        pulls = posterior[..., None] * self._gradient(found, u)
        inner = np.einsum("mi,mbcj->bcij", x, pulls) @ root + np.eye(x.shape[1])
        inner *= np.tri(x.shape[1]) - np.eye(x.shape[1]) / 2
        in_hessian = -root @ (inner + inner.swapaxes(2, 3)) @ root.swapaxes(2, 3) / 2
        covariance = root @ root.swapaxes(2, 3)

        def solved(in_shifts: Array) -> Array:
            in_mode = pulls.sum(axis=0) + self._sum(
                in_shifts[..., None] * self.loadings
            )
            return _times(covariance, in_mode).take(self.cluster, axis=1)

        along = _times(in_hessian.take(self.cluster, axis=1), self.loadings)
        more = through_mode(
            at_mode,
            self.weights,
            self.loadings,
            mode.take(self.cluster, axis=1),
            along,
            solved,
        )
        return Integral(llf, in_logits + more[0], in_loadings + more[1]), mode


def through_mode(
    found: Shifted,
    weights: Array,
    loadings: Array,
    mode: Array,
    along: Array,
    solved: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The slopes in the logits and loadings that come by way of the mode and of H.

    Arrays are (batch, responses, effects). ``along`` is the slope in H, times each
    response's loadings. From slopes in the shifts (batch, responses), ``solved`` gives
    inv(H) times the whole slope in the mode.
    """
    of_first, of_second, third = found.higher()
    first = weights * found.first[0]
    second = weights * found.second[0]
    in_second = -weights * (along * loadings).sum(axis=2)
    in_shifts = in_second * third[0]
    adjoint = solved(in_shifts)  # the mode is a root of the gradient of g
    in_first = (adjoint * loadings).sum(axis=2)
    in_logits = in_second * of_second[:, 0] + weights * in_first * of_first[:, 0]
    in_loadings = (in_shifts + in_first * second)[..., None] * mode
    in_loadings += first[..., None] * adjoint - 2 * second[..., None] * along
    return in_logits, in_loadings

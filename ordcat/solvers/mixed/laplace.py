"""Laplace's method for several grouping factors, nested or crossed.

With the loadings as a sparse matrix A, H = I + A' W A. The block of the factor with
most effects is block diagonal, so it is eliminated, and the Schur complement of the
rest is factored densely. The log-likelihood is g(mode) - log det(H) / 2.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ordcat._common import Array, Matrix, slices
from ordcat._tolerances import NEGLIGIBLE
from ordcat.solvers.mixed.quadrature import (
    LONGEST_STEP,
    MODE_STEPS,
    MODE_TOL,
    Integral,
    through_mode,
)
from ordcat.solvers.mixed.responses import Responses, Shifted


class _Factored:
    """H = [[D, B], [B', E]], for one data set."""

    def __init__(
        self, design: Matrix, curvature: Array, blocks: Array, n_first: int
    ) -> None:
        """``blocks`` is D, (clusters, effects, effects)."""
        size = blocks.shape[1]
        self.n_first = n_first
        self.inverse_blocks = np.linalg.inv(blocks)
        index = np.arange(len(blocks) + 1)
        self.inverse = sparse.bsr_array(
            (self.inverse_blocks, index[:-1], index), blocksize=(size, size)
        ).tocsr()
        with_rest = sparse.csr_array(
            design.T @ (sparse.diags_array(curvature) @ design[:, n_first:])
        )
        coupling = with_rest[:n_first]
        self.reduced = sparse.csr_array(self.inverse @ coupling)  # inv(D) B
        schur = (with_rest[n_first:] - coupling.T @ self.reduced).toarray()
        schur[np.diag_indices_from(schur)] += 1
        self.root = linalg.cho_factor(schur, lower=True, check_finite=False)
        self.log_det = (
            np.linalg.slogdet(blocks)[1].sum() + 2 * np.log(np.diag(self.root[0])).sum()
        )

    def solve(self, vector: Array) -> Array:
        first, rest = np.split(vector, [self.n_first])
        rest = linalg.cho_solve(
            self.root, rest - self.reduced.T @ first, check_finite=False
        )
        return np.append(self.inverse @ first - self.reduced @ rest, rest)

    def local_inverse(self, columns: Array) -> Array:
        """inv(H) among each response's own effects, (responses, effects, effects)."""
        size = self.inverse_blocks.shape[1]
        lower = np.tril(lapack.dpotri(self.root[0], lower=True)[0])
        of_rest = lower + np.tril(lower, -1).T
        cluster = columns[:, 0] // size
        rest = columns[:, size:] - self.n_first
        found = np.empty((*columns.shape, columns.shape[1]))
        found[:, size:, size:] = of_rest[rest[:, :, None], rest[:, None]]
        for part in slices(len(self.inverse_blocks), 2 * size * len(of_rest)):
            reduced = self.reduced[part.start * size : part.stop * size]
            across = -(reduced @ of_rest).reshape(-1, size, len(of_rest))
            of_part = reduced.toarray().reshape(across.shape)
            own = self.inverse_blocks[part] - across @ of_part.swapaxes(1, 2)
            (chosen,) = ((cluster >= part.start) & (cluster < part.stop)).nonzero()
            where = cluster[chosen] - part.start
            found[chosen, :size, :size] = own[where]
            found[chosen, size:, :size] = across[where[:, None], :, rest[chosen]]
        found[:, :size, size:] = found[:, size:, :size].swapaxes(1, 2)
        return found


class Crossed:
    """One data set. ``columns`` (responses, effects) places each loading within u.

    The first ``size`` effects of a response are those of the factor that is eliminated.
    """

    def __init__(
        self,
        responses: Responses,
        columns: Array,
        size: int,
        logits: Array,
        loadings: Array,
    ) -> None:
        self.responses = responses
        self.weights = responses.weights[0]
        self.columns = columns
        self.size = size
        self.logits = logits
        self.loadings = loadings[0]
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        self.design = sparse.csr_array((self.loadings.ravel(), columns.ravel(), starts))

    def _at(self, u: Array) -> tuple[Shifted, float]:
        found = self.responses.shifted(self.logits, (self.design @ u)[None, None])
        return found, float(found.log_prob[0, 0] @ self.weights - u @ u / 2)

    def _factored(self, curvature: Array) -> _Factored:
        own = self.loadings[:, : self.size]
        cluster = self.columns[:, 0] // self.size
        curvature = curvature * self.weights
        products = (curvature[:, None] * own)[:, :, None] * own[:, None]
        sums = [np.bincount(cluster, each) for each in products.reshape(len(own), -1).T]
        of_data = np.transpose(sums).reshape(-1, self.size, self.size)
        blocks = of_data + np.eye(self.size)
        return _Factored(self.design, curvature, blocks, len(blocks) * self.size)

    def modes(self, u: Array) -> tuple[Array, Shifted, float, _Factored]:
        """From a start: the mode, the responses and g there, and H."""
        found, height = self._at(u)
        factored = None
        before = np.inf
        for _ in range(MODE_STEPS):
            factored = factored or self._factored(np.maximum(-found.second[0, 0], 0))
            step = factored.solve(
                self.design.T @ (self.weights * found.first[0, 0]) - u
            )
            if not (size := abs(step).max()) > MODE_TOL:
                break
            step *= LONGEST_STEP / max(abs(self.design @ step).max(), LONGEST_STEP)
            while (trial := self._at(u + step))[1] < height - NEGLIGIBLE * len(u):
                step /= 2
            u = u + step
            found, height = trial
            # A factorization is dear, so it serves for as long as the steps shrink
            # fast.
            if size > min(before / 5, 0.5):
                factored = None
            before = size
        return u, found, height, self._factored(-found.second[0, 0])

    def integral(self, start: Array, with_slopes: bool) -> tuple[Integral, Array]:
        """Also the mode, from which the next call may start."""
        mode, found, height, factored = self.modes(start)
        llf = np.array([height - factored.log_det / 2])
        if not with_slopes:
            return Integral(llf), mode
        own = mode[self.columns][None]
        inverse = factored.local_inverse(self.columns)

        def solved(in_shifts: Array) -> Array:
            return factored.solve(self.design.T @ in_shifts[0])[self.columns][None]

        in_logits, in_loadings = through_mode(
            found,
            self.weights[None],
            self.loadings[None],
            own,
            -np.einsum("rij,rj->ri", inverse, self.loadings)[None] / 2,
            solved,
        )
        in_logits += self.weights * found.in_logits[:, 0]
        in_loadings += (self.weights * found.first[0])[..., None] * own
        return Integral(llf, in_logits, in_loadings), mode

"""A mixed model in its fixed effects and the Cholesky roots of its covariances."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import TINY, TINY_SINGLE
from ordcat.families.cells.basis import Basis
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.families.mixed.data import MixedData
from ordcat.likelihood.parameterization import Parts
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, selection
from ordcat.solvers.mixed.averaged import Averaged
from ordcat.solvers.mixed.likelihood import LogLikelihood, Marginal, Structure
from ordcat.solvers.mixed.responses import Responses
from ordcat.solvers.problem import Estimates

_LEAST_START = 0.3  # of a standard deviation: at zero the gradient always vanishes


class MixedParameterization(LogitParameterization):
    """x ends in the lower triangle of L, and the covariance is ``T L L' T'``.

    L is free. The likelihood is even in each of its columns, so a variance of zero or a
    correlation of one is an ordinary maximum, not an edge. Probabilities are those of
    the population, averaged over the random effects.
    """

    data: MixedData
    canonical = convex = False
    case_by_case = None

    def __init__(self, data: MixedData, basis: Basis) -> None:
        """``basis`` is that of the fixed effects."""
        count = len(data.entries[0])
        to_params = np.pad(dense(basis.to_params), ((0, 0), (0, count)))
        to_x = np.pad(dense(basis.to_x), ((0, count), (0, 0)))
        super().__init__(data, Basis(to_params, to_x, basis.aliased))
        self.n_fixed = self.n - count
        self.n_effects = sum(data.sizes)
        self.diagonal = self.n_fixed + np.flatnonzero(np.equal(*data.entries))

    @cached_property
    def root(self) -> Function:
        """L, flat."""
        places = np.full((self.n_effects, self.n_effects), -1)
        places[self.data.entries] = np.arange(self.n_fixed, self.n)
        return self.x.mapped(selection(places.ravel(), self.n))

    @cached_property
    def scaled_root(self) -> Function:
        """T L, flat."""
        return self.root.mapped(np.kron(self.data.whitening, np.eye(self.n_effects)))

    @cached_property
    def covariance(self) -> Function:
        """Of the effects of all factors, flat."""
        size = self.n_effects
        scaled = self.scaled_root
        i, j, k = np.indices([size] * 3).reshape(3, -1)
        products = scaled[i * size + k] * scaled[j * size + k]
        return products.mapped(selection(i * size + j, size * size).T)

    @cached_property
    def params(self) -> Function:
        rows, columns = self.data.entries
        return functions.concatenate(
            [self.raw_params, self.covariance[rows * self.n_effects + columns]]
        )

    @cached_property
    def coefficients(self) -> Function:
        return self.raw_params

    def working(self, params: Array) -> Array:
        fixed, entries = np.hsplit(params, [self.data.n_fixed])
        x = super().working(fixed)
        rows, columns = self.data.entries
        covariance = np.zeros((len(x), self.n_effects, self.n_effects))
        covariance[:, rows, columns] = covariance[:, columns, rows] = entries
        undone = np.linalg.inv(self.data.whitening)
        root = _semidefinite_root(undone @ covariance @ undone.T)
        x[:, self.n_fixed :] = root[:, rows, columns]
        return x

    def space_fields(self, **changes: Any) -> dict[str, Any]:
        data = self.data
        own = {"fixed": data.covariates.names, "groupings": data.groupings}
        return super().space_fields(**own | changes)

    def shift_variance(self, rows: Array) -> Function:
        """Of ``z @ b``, at rows of the design."""
        z = self.data.random_columns(rows)
        return self.covariance.mapped((z[:, :, None] * z[:, None]).reshape(len(z), -1))

    def probabilities_at(self, rows: Array, known: Function | None = None) -> Function:
        """Averaged over the rows' random effects, after a ``known`` shift."""
        data = self.data
        mean = known or functions.constant(self.n, np.zeros(len(rows)))
        node = Averaged(
            self._logits_at(rows),
            mean,
            self.shift_variance(rows),
            data.predictor.link_class,
            data.distribution,
        )
        return functions.wrap(node, self.n)

    @cached_property
    def prob(self) -> Function:
        return self.probabilities_at(self.data.rows)

    @cached_property
    def predictor(self) -> Function:
        return functions.log(self.prob)

    def given_shifts(self, logits: Array, shifts: Array) -> Array:
        """The log probabilities (levels, batch, rows), for shifts (batch, rows)."""
        loadings = self.logits.coefficients.loadings.offset[:, None, None]
        link = self.data.predictor.link_class
        return link(self.data.distribution, logits + loadings * shifts).log_prob

    @cached_property
    def structure(self) -> Structure:
        data = self.data
        design = data.random_columns(data.rows) @ data.whitening
        nodes = data.specification.nodes or node_counts(data.sizes)[0]
        return Structure(
            self.logits,
            data.pattern,
            data.clusters,
            design,
            data.sizes,
            self.root,
            nodes,
        )

    def marginal(self, counts: Array) -> Marginal:
        """Of each row of counts."""
        data = self.data
        responses = Responses.of(
            counts.reshape(len(counts), -1, self.size),
            data.predictor.link_class,
            data.distribution,
            self.logits.coefficients.loadings.offset,
        )
        return Marginal(self.structure, responses)

    @cached_property
    def of_data(self) -> Marginal:
        return self.marginal(self.data.counts)

    @property
    def entries(self) -> float:
        return 4.0 * self.data.counts.size

    @property
    def limit_to_steps(self) -> Parts:
        """Solvers measure a step by the first part, here x itself."""
        return [(self.x, np.full((1, self.n), TINY))]

    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        """Of one data set, however often it is repeated."""
        is_data = np.array_equal(counts[0], self.data.counts[0])
        node = LogLikelihood(self.of_data if is_data else self.marginal(counts[:1]))
        parts = [*self.limit_to_steps, (functions.wrap(node, self.n), -np.ones((1, 1)))]
        return [(each, weights.repeat(len(counts), 0)) for each, weights in parts]

    def evaluated(
        self, x: Array, counts: Array, log_prob: Array | None = None
    ) -> Estimates:
        llf = self.marginal(counts)(x, np.arange(len(x)), False)[0]
        return Estimates.at(x, x[:, :0].copy(), llf, len(self.rows))

    def singularity(self, point: Estimates) -> str | None:
        return None

    def off_saddles(self, x: Array) -> Array:
        x = x.copy()
        diagonal = x[:, self.diagonal]
        x[:, self.diagonal] = np.copysign(
            np.maximum(abs(diagonal), _LEAST_START), diagonal
        )
        return x

    def log_boundary_avoiding(self, scale: float) -> Function:
        """log det(L), with normal tails on L (Chung and others 2013)."""
        squares = functions.square(self.x[self.n_fixed :])
        log_det = functions.log(squares[self.diagonal - self.n_fixed]).sum() * 0.5
        return log_det - squares.sum() * (0.5 / scale**2)


def node_counts(sizes: list[int]) -> list[int]:
    """For each effect, in the order in which they are tried."""
    by_size = {
        1: [7, 13, 25, 51, 101],
        2: [5, 9, 15, 25],
        3: [3, 5, 9],
        4: [3, 5],
        5: [3],
    }
    return by_size.get(sizes[0], [1]) if len(sizes) == 1 else [1]


def _semidefinite_root(matrices: Array) -> Array:
    """Cholesky's, with a column of zeros for each pivot that vanishes."""
    rest = matrices.copy()
    root = np.zeros(rest.shape)
    for k in range(rest.shape[1]):
        pivot = rest[:, k, k]
        root[:, k:, k] = (
            rest[:, k:, k]
            / np.sqrt(np.where(pivot > TINY_SINGLE, pivot, np.inf))[:, None]
        )
        rest -= root[:, :, k, None] * root[:, None, :, k]
    return root

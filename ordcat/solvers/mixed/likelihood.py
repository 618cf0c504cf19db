"""The marginal likelihood of some data sets, in the working parameters."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ordcat import _progress
from ordcat._common import Array, blocks
from ordcat.solvers.functions import Cached, Function, Node, Point, dense_term
from ordcat.solvers.jacobian import Jacobian, Term
from ordcat.solvers.mixed.laplace import Crossed
from ordcat.solvers.mixed.quadrature import Clusters, Integral
from ordcat.solvers.mixed.responses import Responses
from ordcat.solvers.regression import Logits

_CACHED = 30_000  # shifts at once, so that the arrays stay in the processor's cache
_STEP = 1e-5  # of differences of the exact gradient, in whitened parameters


@dataclass(eq=False)
class Structure:
    """How the parameters reach the rows: distinct pairs of predictors and clusters.

    Rows are in the order of the first factor's clusters.
    """

    logits: Logits  # at the patterns of the predictors
    pattern: Array  # (rows,)
    clusters: Array  # (rows, factors)
    design: Array  # (patterns, effects): z, for all factors side by side
    sizes: list[int]  # the effects of each factor
    root: Function  # the square matrix that makes the loadings v = z @ root, flat
    nodes: int

    @cached_property
    def columns(self) -> Array:
        """(rows, effects): where a row's effects stand among those of all clusters."""
        counts = (self.clusters.max(axis=0) + 1) * self.sizes
        firsts = counts.cumsum() - counts
        parts = zip(firsts, self.clusters.T, self.sizes, strict=True)
        return np.hstack(
            [at + size * each[:, None] + np.arange(size) for at, each, size in parts]
        )

    def roots(self, x: Array) -> Array:
        return self.root(x).reshape(len(x), *[self.design.shape[1]] * 2)


class Marginal:
    """It remembers each member's modes, so that the next ones are found at once."""

    def __init__(self, structure: Structure, responses: Responses) -> None:
        self.structure = structure
        self.responses = responses
        self.modes = np.zeros((len(responses.weights), structure.columns.max() + 1))
        self.width = len(responses.row) * structure.nodes ** structure.sizes[0]

    @cached_property
    def _parts(self) -> list[slice]:
        """Of the responses, cut between clusters."""
        structure = self.structure
        count = len(self.responses.row)
        if len(structure.sizes) > 1:
            return [slice(0, count)]
        cluster = structure.clusters[self.responses.row, 0]
        marks = cluster[:: max(_CACHED * count // self.width, 1)]
        ends = np.unique([*np.searchsorted(cluster, marks), count])
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def __call__(
        self, x: Array, members: Array, with_gradient: bool = True
    ) -> tuple[Array, Array]:
        """Each member's log-likelihood (batch,) at its x, and its gradient."""
        at_once = 1 if len(self.structure.sizes) > 1 else max(_CACHED // self.width, 1)
        with np.errstate(all="ignore"):
            found = [
                self._of_some(x[part], members[part], with_gradient)
                for part in blocks(len(x), at_once)
            ]
        llf, gradient = map(np.concatenate, zip(*found, strict=True))
        return llf, gradient

    def _of_some(
        self, x: Array, members: Array, with_gradient: bool
    ) -> tuple[Array, Array]:
        _progress.pulse()
        structure = self.structure
        logits = structure.logits.at(x)
        flat = np.append(logits.values, 0)
        roots = structure.roots(x)
        llf = np.zeros(len(x))
        places, in_logits = [], []
        in_roots = np.zeros(roots.shape)
        for part in self._parts:
            responses = self.responses.take(members, part)
            places.append(responses.places(structure.pattern, logits.values.shape))
            z = structure.design[structure.pattern[responses.row]]
            found = self._integral(
                responses, members, flat[places[-1]], z @ roots, with_gradient
            )
            llf += found.llf
            if found.in_logits is not None:
                in_logits.append(found.in_logits)
                in_roots += z.T @ found.in_loadings
        if not with_gradient:
            return llf, 0 * x
        sums = np.bincount(
            np.concatenate(places, None), np.concatenate(in_logits, None), len(flat)
        )
        gradient = logits.gradient(sums[:-1].reshape(logits.values.shape))
        return llf, gradient + structure.root.gradient(
            Point(x), in_roots.reshape(len(x), -1)
        )

    def _integral(
        self,
        responses: Responses,
        members: Array,
        logits: Array,
        loadings: Array,
        with_slopes: bool,
    ) -> Integral:
        structure = self.structure
        size = structure.sizes[0]
        columns = structure.columns[responses.row]
        if len(structure.sizes) > 1:
            crossed = Crossed(responses, columns, size, logits, loadings)
            try:
                found, modes = crossed.integral(self.modes[members[0]], with_slopes)
            except np.linalg.LinAlgError:  # at a wild trial point
                return Integral(np.full(1, np.nan), 0 * logits, 0 * loadings)
            self.modes[members] = np.nan_to_num(modes)
            return found
        own = slice(columns[0, 0], columns[-1, -1] + 1)
        clusters = Clusters(
            responses, (columns[:, 0] - own.start) // size, logits, loadings
        )
        start = self.modes[members, own].reshape(len(members), -1, size)
        found, modes = clusters.integral(start, structure.nodes, with_slopes)
        self.modes[members, own] = np.nan_to_num(modes).reshape(len(members), -1)
        return found

    def hessian(self, x: Array, members: Array, gradient: Array) -> Array:
        """(batch, n, n), by differences from the exact ``gradient`` at x."""
        batch, n = x.shape
        steps = np.copysign(_STEP, x)[:, :, None]  # a root's sign then changes nothing
        moved = (x[:, None] + steps * np.eye(n)).reshape(-1, n)
        slopes = (
            self(moved, members.repeat(n))[1].reshape(batch, n, n) - gradient[:, None]
        ) / steps
        return (slopes + slopes.swapaxes(1, 2)) / 2

    def conditional(self, x: Array) -> tuple[Array, Array]:
        """At one x (1, n), for each response: the mode and covariance of its u."""
        structure = self.structure
        responses = self.responses
        values = structure.logits.at(x).values
        logits = np.append(values, 0)[responses.places(structure.pattern, values.shape)]
        z = structure.design[structure.pattern[responses.row]]
        loadings = z @ structure.roots(x)
        columns = structure.columns[responses.row]
        size = structure.sizes[0]
        if len(structure.sizes) > 1:
            mode, _, _, factored = Crossed(
                responses, columns, size, logits, loadings
            ).modes(self.modes[0])
            return mode[columns], factored.local_inverse(columns)
        cluster = columns[:, 0] // size
        modes, _, root = Clusters(responses, cluster, logits, loadings).modes(
            self.modes.reshape(1, -1, size)
        )
        return modes[0, cluster], (root @ root.swapaxes(2, 3))[0, cluster]


@dataclass(eq=False)
class _WithGradient(Cached[tuple[Array, Array]]):
    marginal: Marginal

    def value(self, at: Point) -> tuple[Array, Array]:
        return self.marginal(at.x, np.zeros(len(at.x), dtype=int))


class LogLikelihood(Node):
    """Of one data set."""

    size = 1

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        self.both = _WithGradient(marginal)

    @property
    def width(self) -> int:
        return self.marginal.width

    def value(self, at: Point) -> Array:
        return self.marginal(at.x, np.zeros(len(at.x), dtype=int), False)[0][:, None]

    def jacobian(self, at: Point) -> Jacobian:
        return Jacobian(at.value(self.both)[1][:, None])

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        members = np.zeros(len(at.x), dtype=int)
        hessian = self.marginal.hessian(at.x, members, at.value(self.both)[1])
        return [dense_term(hessian * weights[..., None])]

"""A fit's covariances, under the scheme that sampled the data."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np
from scipy import linalg

from ordcat._common import Array, Matrix, cached_property
from ordcat.likelihood.covariance import Covariance, least_slopes
from ordcat.likelihood.information import Information
from ordcat.likelihood.solved import Part, Solved
from ordcat.normal.estimate import NormalEstimate
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense, unit_rows
from ordcat.tables.sampling import Calibration, Sampling

# Less information than this is none: the larger of a number of cases, and of a share
# of all cases that rounding error can reach.
_LEAST_CASES = 1e-5
_LEAST_SHARE = 3e-10


class Covariances(Part):
    """With information H and scores s: inv(H), or inv(H) cov(sum of s) inv(H)."""

    def __init__(
        self, solved: Solved, information: Information, sampling: Sampling
    ) -> None:
        super().__init__(solved)
        self.information = information
        self.active_set = information.active_set
        self.sampling = sampling

    def at(self, at: Point, information: Array, held: Matrix) -> Covariance:
        """At any point, in the directions that the rows of ``held`` leave free."""
        conventions = dense(self.solved.jacobian(self.parameterization.conventions, at))
        floor = max(_LEAST_CASES, _LEAST_SHARE * self.data.cases)
        units = self.information.units(at)
        found = Covariance(information, units, dense(held), conventions, floor)
        found.root = self.sampling.covariance_root(
            found.inverse_root, lambda: self.information.scores(at)
        )
        return found

    def holding(self, held: Array, information: Array) -> Covariance:
        """``Z inv(Z' I Z) Z'``, where Z keeps a mask of the constraints at zero."""
        slopes = self.solved.jacobian(self.parameterization.constraints, rows=held)
        return self.at(self.point, information, slopes)

    @cached_property
    def given_active(self) -> Covariance:
        """At the fit, conditional on the binding constraints."""
        return self.holding(self.active_set.binding, self.information.at_fit)

    @cached_property
    def without_order(self) -> Covariance:
        """At the fit, as if it had only its equalities."""
        equality = self.parameterization.equality
        if not (self.active_set.binding & ~equality).any():
            return self.given_active
        return self.holding(equality, self.information.without_order)

    def estimate(
        self,
        function: Function,
        given: Collection[str] = (),
        covariance: Covariance | None = None,
    ) -> NormalEstimate:
        """By the delta method; by default, given the binding constraints."""
        covariance = covariance or self.given_active
        slopes = self.solved.jacobian(function)
        least = least_slopes(function, self.parameterization.n_positive > 0)
        with np.errstate(all="ignore"):
            values = self.point.value(function)[0]
        return NormalEstimate(
            values,
            slopes @ covariance.root,
            covariance.undetermined(slopes, least),
            partial(self.calibration, function, given),
        )

    def std_err(self, function: Function) -> Array:
        """Given the binding constraints; inf where the data do not determine it."""
        return self.estimate(function).std_err

    def unseen_errors(self, function: Function, given: Collection[str] = ()) -> Array:
        """The part of each standard error that the sampling scheme cannot show."""
        return np.zeros(function.size)

    def calibration(
        self, function: Function, given: Collection[str] = ()
    ) -> Calibration:
        """The df and the bias of each element's standard error."""
        if not self.solved.estimator.use_t:
            return Calibration(self.sampling.df)
        n_free = self.without_order.inverse_root.shape[1]
        return Calibration(self.data.table.counts.sum() - n_free)

    def skewed_ends(self, function: Function, ends: Array, alpha: float) -> Array:
        """Wald's ends (2, elements), with better ones for those far from normal."""
        return ends

    @cached_property
    def design_effects(self) -> Array:
        """The eigenvalues of the sampling's covariance over the model's."""
        return np.ones(1)

    def whitened_scores(self, *, given_active: bool = False) -> Array:
        """(patterns, k), with the identity as their information."""
        covariance = self.given_active if given_active else self.without_order
        return np.nan_to_num(
            self.information.scores(self.point) @ covariance.inverse_root
        )

    def whitened_normals(self) -> Array:
        """The slopes of the inequalities, in the coordinates of the whitened scores.

        One that cannot change, as on the scaled scores of two levels, has exactly none.
        """
        normals = self._normals(~self.parameterization.rows.equality)
        free = self.without_order
        found = normals @ free.inverse_root
        spread = np.linalg.norm(free.inverse_root * free.units[:, None])
        noise = 1e-11 * spread * np.sqrt((normals * normals) @ free.units**-2.0)
        return found * (np.linalg.norm(found, axis=1) > noise)[:, None]

    def _normals(self, rows: Array) -> Matrix:
        return self.solved.jacobian(self.parameterization.rows.function, rows=rows)

    def directions_of(self, rows: Array) -> Array:
        """An orthonormal basis, after whitening, of what the data say on some rows."""
        covariance = self.without_order
        normals = dense(unit_rows(self._normals(rows)))
        loose = normals @ covariance.flat
        bounded = np.eye(len(normals))
        if loose.size:
            bounded = linalg.null_space(np.where(abs(loose) > 1e-4, loose, 0).T, 1e-4)
        whitened = bounded.T @ normals @ covariance.inverse_root
        _, sizes, basis = np.linalg.svd(whitened, False)
        # A probability that is fitted as zero has no variance.
        least = max(0.01 / self.data.cases, 1e-7 * sizes.max(initial=0))
        return basis[sizes > least].T

    def cone_root(
        self, at: Point, information: Array, also_held: Array | None = None
    ) -> Array:
        """A root of the covariance of the inequalities, at any point."""
        normals = dense(self.solved.jacobian(self.parameterization.constraints, at))
        held = normals[self.parameterization.equality]
        if also_held is not None:
            held = np.vstack([held, also_held])
        inequalities = normals[np.flatnonzero(~self.parameterization.rows.equality)]
        return self.at(at, information, held).wide_root(inequalities)

"""How precise a fit is: its covariances, under the scheme that sampled the data."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ordcat._common import Array, Matrix, cached_property, slices
from ordcat.families.covariance import Covariance, least_slopes
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense, rank, selection, unit_rows
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Calibration
from ordcat.tables.survey.sampling import SurveySampling
from ordcat.tables.survey.support import Support
from ordcat.tables.table import Sample, group_numbers

if TYPE_CHECKING:
    from ordcat.families.fit import Fit


class Precision:
    """What follows from a fit's information and scores, for any family."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.parameterization = fit, fit.parameterization

    def _covariance_at(self, at: Point, information: Array, held: Matrix) -> Covariance:
        fit = self.fit
        conventions = dense(fit.jacobian(self.parameterization.conventions, at))
        floor = max(1e-5, 3e-10 * fit.counts.sum())
        found = Covariance(information, fit.units(at), dense(held), conventions, floor)
        root = found.inverse_root
        found.root = fit.sampling.covariance_root(root, lambda: fit.scores(at))
        if (unseen := self._unseen_root(at, root)).size:
            found.root = np.hstack([found.root, root @ unseen])
        return found

    def holding(self, held: Array, information: Array) -> Covariance:
        slopes = self.fit.jacobian(self.parameterization.constraints, rows=held)
        return self._covariance_at(self.fit.point, information, slopes)

    @cached_property
    def _replicated(self) -> tuple[Array, Callable[[Array, Array], Array]] | None:
        """The x of a survey's own replicates. On a boundary linearisation is safer."""
        fit = self.fit
        supplied = fit.sampling.supplied_replicates()
        if supplied is None or fit.active.any():
            return None
        (codes, counts), deviations = supplied
        if not self._keep_all_parts(counts):
            return None
        parts = slices(len(counts), self.parameterization.entries)
        found = Estimates.join([fit.refit(Sample(codes, counts[p])) for p in parts])
        if not found.converged.all():
            return None
        if np.isinf(fit.limiting_params(found.x).to_numpy()).any():
            return None
        return fit.aligned(found.x), deviations

    def _keep_all_parts(self, counts: Array) -> bool:
        """Whether each replicate has cases at every level, and for every parameter."""
        fit, table = self.fit, self.fit.table
        for name in set(table.variables) - set(fit.family.numeric):
            levels = table.groups([name])
            totals = counts @ selection(levels, levels.max() + 1)
            if ((totals <= 0) & (np.bincount(levels, table.counts) > 0)).any():
                return False
        covariance = self.holding(fit.binding, fit.information_at_fit)
        scores = np.nan_to_num(fit.scores(fit.point) @ covariance.inverse_root)
        if self._unseen_root(fit.point, covariance.inverse_root).size:
            return False
        groups = table.groups(fit.fixed)
        present = counts @ selection(groups, groups.max() + 1) > 0
        weighted = scores * np.sqrt(table.counts)[:, None]
        ranks = {rank(weighted[each[groups]]) for each in present if not each.all()}
        return ranks <= {rank(weighted)}

    def _support(
        self, at: Point, root: Array, given: Collection[str] = ()
    ) -> Support | None:
        """In the coordinates of a root of the inverse information.

        None without a survey, or if its replicate weights do not show their clusters.
        """
        fit, table = self.fit, self.fit.table
        if table.survey is None or (form := table.survey.quadratic_form) is None:
            return None
        codes, counts, scores = fit.possible_scores(at)
        axes = [k for k, v in enumerate(table.variables) if v in {*fit.fixed, *given}]
        groups = group_numbers(np.vstack([table.codes, codes]), axes)
        return Support(
            *form, table.survey.df, np.nan_to_num(scores @ root), counts, groups
        )

    def _unseen_root(
        self, at: Point, root: Array, given: Collection[str] = ()
    ) -> Array:
        """Of the covariance that a design cannot show: a group's within one cluster.

        It is that of independent cases, times the design effect of all else.
        """
        support, sampling = self._support(at, root, given), self.fit.sampling
        if support is None or not (unseen := support.unseen_root()).size:
            return np.zeros((root.shape[1], 0))
        assert isinstance(sampling, SurveySampling)
        seen = np.trace(
            sampling.total_covariance(np.nan_to_num(self.fit.scores(at) @ root))
        )
        return unseen * np.sqrt(max(seen / max(len(unseen) - unseen.shape[1], 1), 1))

    def unseen_errors(self, function: Function, given: Collection[str] = ()) -> Array:
        """The part of each standard error that rests on groups within one cluster."""
        if self.fit.table.survey is None:
            return np.zeros(function.size)
        root = self.given_active.inverse_root
        if not (unseen := self._unseen_root(self.fit.point, root, given)).size:
            return np.zeros(function.size)
        return np.linalg.norm(self.fit.jacobian(function) @ (root @ unseen), axis=1)

    def calibration(
        self, function: Function, given: Collection[str] = ()
    ) -> Calibration:
        """The df and the bias of each element's standard error."""
        fit, sampling = self.fit, self.fit.sampling
        if not isinstance(sampling, SurveySampling):
            df = (
                fit.table.counts.sum() - fit.n_free
                if fit.estimator.use_t
                else sampling.df
            )
            return Calibration(df)
        support = self._support(fit.point, self.without_order.inverse_root, given)
        if support is None or support.information is None:
            return Calibration(sampling.df)
        directions = fit.jacobian(function) @ self.without_order.inverse_root
        return support.calibration(np.nan_to_num(directions))

    @cached_property
    def given_active(self) -> Covariance:
        """At the fit, conditional on the binding constraints."""
        covariance = self.holding(self.fit.binding, self.fit.information_at_fit)
        if self._replicated is not None:
            x, deviations = self._replicated
            covariance.root = deviations(x, self.fit.x).T
        return covariance

    @cached_property
    def without_order(self) -> Covariance:
        """At the fit, as if it had only its equalities."""
        equality = self.parameterization.equality
        if not (self.fit.binding & ~equality).any():
            return self.given_active
        return self.holding(equality, self.fit.information_without_order)

    def std_err(self, function: Function) -> Array:
        """Given the binding constraints; inf where the data do not determine it."""
        errors = self.given_active.std_err(
            self.fit.jacobian(function), least_slopes(function)
        )
        if self._replicated is None:
            return errors
        x, deviations = self._replicated
        with np.errstate(all="ignore"):
            replicated = np.linalg.norm(
                deviations(function(x), self.fit.point.value(function)), axis=0
            )
        return np.where(np.isinf(errors), np.inf, replicated)

    def params_covariance(self) -> Array:
        params = self.parameterization.params
        matrix = self.given_active.matrix(
            self.fit.jacobian(params), least_slopes(params)
        )
        if self._replicated is None:
            return matrix
        x, deviations = self._replicated
        root = deviations(params(x), self.fit.point.value(params))
        return np.where(np.isinf(matrix), np.inf, root.T @ root)

    def whitened_scores(self, *, given_active: bool = False) -> Array:
        """(patterns, k), with the identity as their information."""
        covariance = self.given_active if given_active else self.without_order
        return np.nan_to_num(self.fit.scores(self.fit.point) @ covariance.inverse_root)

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
        return self.fit.jacobian(self.parameterization.rows.function, rows=rows)

    def directions_of(self, rows: Array) -> Array:
        """An orthonormal basis, after whitening, of what the data say on some rows."""
        covariance, normals = self.without_order, dense(unit_rows(self._normals(rows)))
        loose = normals @ covariance.flat
        bounded = np.eye(len(normals))
        if loose.size:
            bounded = linalg.null_space(np.where(abs(loose) > 1e-4, loose, 0).T, 1e-4)
        whitened = bounded.T @ normals @ covariance.inverse_root
        _, sizes, basis = np.linalg.svd(whitened, False)
        # A probability that is fitted as zero has no variance.
        least = max(0.01 / self.fit.counts.sum(), 1e-7 * sizes.max(initial=0))
        return basis[sizes > least].T

    @cached_property
    def design_effects(self) -> Array:
        """The eigenvalues of the design's covariance over the model's, or ones."""
        sampling, size = self.fit.sampling, self.fit.n_free
        if not isinstance(sampling, SurveySampling):
            return np.ones(size)
        covariance = sampling.total_covariance(self.whitened_scores())
        return np.linalg.eigvalsh(covariance)[::-1][:size]

    def cone_root(
        self, at: Point, information: Array, also_held: Array | None = None
    ) -> Array:
        """A root of the covariance of the inequalities, at any point."""
        normals = dense(self.fit.jacobian(self.parameterization.constraints, at))
        held = normals[self.parameterization.equality]
        if also_held is not None:
            held = np.vstack([held, also_held])
        inequalities = normals[np.flatnonzero(~self.parameterization.rows.equality)]
        return self._covariance_at(at, information, held).wide_root(inequalities)

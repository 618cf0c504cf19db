"""The parts of a fitted mixed model."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, ROUNDING_ERROR, SLIGHT, TINY
from ordcat.constraints.algebra import joined
from ordcat.exceptions import ConstraintError, SeparationWarning
from ordcat.families.logit.diagnosis import collinearity
from ordcat.families.logit.family import LogitFamily
from ordcat.families.logit.specification import LogitSpecification
from ordcat.families.mixed.data import MixedData
from ordcat.families.mixed.parameterization import MixedParameterization
from ordcat.likelihood.asymptotics import Asymptotics
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.diagnosis import Diagnosis
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.information import Information
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.solved import Part
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.links import LogitHessian
from ordcat.solvers.matrices import selection
from ordcat.tables.sampling import Calibration

_ZERO = 1e-3  # a standard deviation of the whitened effects under this is zero
_BETWEEN = 0.8  # a direction with this share of its variance between clusters is such
_FAR = 6.0  # fixed effects can be separated only if some whitened one is this large
_HUGE = 30.0  # a standard deviation of logits that leaves no chance within a cluster


class MixedPart(Part):
    data: MixedData
    parameterization: MixedParameterization


class MixedParameters(MixedPart, Parameters):
    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = super().limits
        low[self.data.n_fixed :][np.equal(*self.data.entries)] = 0
        return low, high

    @cached_property
    def testable(self) -> Array:
        """A variance of zero lies on the boundary, so it has no Wald test."""
        return super().testable & (np.arange(len(self.data.names)) < self.data.n_fixed)


class MixedInformation(MixedPart, Information):
    def observed(self, at: Point, counts: Array, at_optimum: bool) -> Array:
        # From fresh modes, the differences do not depend on the path of the search.
        self.parameterization.of_data.modes[:] = 0
        return super().observed(Point(at.x), counts, at_optimum)


class MixedCovariances(MixedPart, Covariances):
    """An estimate that compares clusters has only as many df as they leave.

    For a balanced linear model these are the exact t tests: J clusters and p directions
    between them give J - p df, and maximum likelihood understates the variance by
    (J - p) / J. Any other estimate gets both by its share of variance in those
    directions.
    """

    @cached_property
    def between(self) -> list[tuple[Array, float, int]]:
        """For each factor: those directions (orthonormal, whitened), p and J."""
        data = self.data
        parameterization = self.parameterization
        size = parameterization.n_fixed
        logits = parameterization.logits.at(self.estimates.x)
        loadings = parameterization.logits.coefficients.loadings.offset
        # Only directions that shift all logits of a row alike can pass for random
        # effects.
        weights = np.broadcast_to(
            (loadings / (loadings @ loadings))[:, None, None], logits.values.shape
        )
        shifts = logits.row_gradients(weights)[0][data.pattern, :size]
        cases = np.broadcast_to(data.outcomes.totals, logits.values.shape)
        inner = LogitHessian(cases / (loadings @ loadings))
        whole = logits.hessian(inner, 0 * cases)[0, :size, :size]
        values, vectors = np.linalg.eigh(whole)
        axes = vectors[:, values > NEGLIGIBLE * values[-1]] / np.sqrt(
            values[values > NEGLIGIBLE * values[-1]]
        )
        root = self.without_order.inverse_root
        found = []
        for cluster, span in zip(data.clusters.T, data.spans, strict=True):
            z = parameterization.structure.design[data.pattern, span]
            count = cluster.max() + 1
            sums = selection(cluster, count, data.totals).T
            across = (
                np.stack([sums @ (each[:, None] * shifts) for each in z.T], axis=1)
                @ axes
            )
            grams = np.stack([sums @ (each[:, None] * z) for each in z.T], axis=1)
            explained = np.einsum(
                "cia,cib->ab", across, np.linalg.pinv(grams, NEGLIGIBLE, True) @ across
            )
            shares, directions = np.linalg.eigh(explained)
            directions = axes @ directions[:, shares > _BETWEEN]
            free = root.T @ self.information.at_fit[:, :size] @ directions
            basis = linalg.orth(free, SLIGHT) if free.size else free
            found.append((basis, basis.shape[1] / z.shape[1], count))
        return found

    def calibration(
        self, function: Function, given: Collection[str] = ()
    ) -> Calibration:
        slopes = np.nan_to_num(
            self.solved.jacobian(function) @ self.without_order.inverse_root
        )
        variances = np.maximum((slopes**2).sum(axis=1), TINY)
        df = np.full(function.size, np.inf)
        bias = np.zeros(function.size)
        for basis, used, clusters in self.between:
            share = ((slopes @ basis) ** 2).sum(axis=1) / variances
            left = max(clusters - used, 1)
            df = np.minimum(df, left / np.maximum(share**2, NEGLIGIBLE))
            bias = np.maximum(bias, share * used / left)
        return Calibration(df, np.sqrt(1 + bias))

    def _variance_ends(self, alpha: float) -> Array:
        """(2, effects). From J clusters, a variance plus its noise is chi-square.

        That law is laid over the standard error. The upper end is found for the
        standard deviation, whose error does not vanish at a variance of 0.
        """
        scaled = self.parameterization.scaled_root
        size = self.parameterization.n_effects
        rows = self.point.value(scaled).reshape(size, size)
        slopes = self.solved.jacobian(scaled) @ self.given_active.root
        spreads = np.linalg.norm(rows, axis=1)
        slopes = slopes.reshape(size, size, -1)
        along = np.einsum("ij,ijk->ik", rows / (spreads[:, None] + TINY), slopes)
        errors = np.where(
            spreads > _ZERO * abs(self.data.whitening).max(axis=1),
            np.linalg.norm(along, axis=1),
            np.linalg.norm(slopes, axis=(1, 2)),
        )
        used, count = np.repeat(
            [each[1:] for each in self.between], self.data.sizes, 0
        ).T
        points = special.chdtri(
            np.maximum(count - used, 1), [[alpha / 2], [1 - alpha / 2]]
        )
        low, high = count / points
        lower = spreads**2 + spreads * errors * np.sqrt(2 * count) * (low - 1)
        upper = (spreads + errors * np.sqrt(2 * count) * (high**0.5 - 1)) ** 2
        return np.array([np.maximum(lower, 0), upper])

    def skewed_ends(self, function: Function, ends: Array, alpha: float) -> Array:
        parameterization = self.parameterization
        if function.size > len(self.data.names):
            return ends
        # An element is a variance if it is so at an arbitrary point.
        x = self.estimates.x + np.random.default_rng(0).uniform(
            0, 0.1, parameterization.n
        )
        variances = parameterization.covariance(x)[0, :: parameterization.n_effects + 1]
        elements, effects = np.isclose(
            function(x).T, variances, ROUNDING_ERROR, 0
        ).nonzero()
        if len(elements):
            ends[:, elements] = self._variance_ends(alpha)[:, effects]
        return ends


class MixedAsymptotics(MixedPart, Asymptotics):
    covariances: MixedCovariances

    def thinness(self) -> float:
        """G² is too large by (p + 1) / J between clusters, and n / cases within."""
        tested = self.covariances.directions_of(~self.parameterization.rows.equality)
        if not tested.size:
            return np.inf
        excess = self.parameterization.n / self.data.cases
        for basis, used, clusters in self.covariances.between:
            excess += (
                ((basis.T @ tested) ** 2).sum()
                / tested.shape[1]
                * (used + 1)
                / clusters
            )
        return float(2.5 * excess)  # so that the limit is met where G² is 8% too large


class MixedDiagnosis(MixedPart, Diagnosis):
    @cached_property
    def infinite(self) -> Array:
        """What separates the responses without the random effects does so with them."""
        found = np.zeros(len(self.data.names), dtype=bool)
        x = self.estimates.x[0, : self.parameterization.n_fixed]
        if not self.solved.has_prior and abs(x).max() > _FAR / len(x) ** 0.5:
            plain = Fit.of(without_random_effects(self.data), Estimator())
            found[: self.data.n_fixed] = plain.diagnosis.infinite
        return found

    def _roots(self) -> Iterator[tuple[str, Array]]:
        root = self.parameterization.structure.roots(self.estimates.x)[0]
        for term, span in zip(self.data.random, self.data.spans, strict=True):
            yield term.name, root[span, span]

    def boundary_notes(self) -> list[str]:
        notes = []
        for name, root in self._roots():
            sizes = linalg.svdvals(root)
            if sizes[0] < _ZERO:
                notes.append(
                    f"The variance of {name} is estimated as zero: its clusters differ "
                    "no more than chance would make them."
                )
            elif sizes[-1] < _ZERO:
                notes.append(
                    f"The covariance of {name} is singular: a variance is zero, or a "
                    "correlation is one. The fit is a maximum on that boundary; "
                    "fit_map() stays inside."
                )
        return notes

    def infinite_variances(self) -> list[Warning]:
        found: list[Warning] = []
        levels = self.data.counts.reshape(len(self.data.totals), -1)
        for cluster, (name, root) in zip(
            self.data.clusters.T, self._roots(), strict=True
        ):
            by_cluster = selection(cluster, cluster.max() + 1).T @ levels
            is_constant = ((by_cluster > 0).sum(axis=1) == 1).all()
            if not self.solved.has_prior and (is_constant or abs(root).max() > _HUGE):
                found.append(
                    SeparationWarning(
                        f"The response hardly varies within the clusters of {name}, so "
                        "their variance has no finite estimate. Use fit_map(), or one "
                        "row a cluster."
                    )
                )
        return found

    def warnings(self) -> list[Warning]:
        found: list[Warning] = []
        if self.infinite.any():
            found.append(
                SeparationWarning(
                    "The predictors separate the responses, so no finite estimate "
                    f"exists for {self.data.listed(self.infinite)}. Their values in "
                    "params are arbitrary. Use fit_map() for finite estimates."
                )
            )
        found += self.infinite_variances()
        return found + collinearity(self.data, self.parameterization.basis.aliased)


def without_random_effects(data: MixedData) -> LogitFamily:
    """The regression on the fixed effects alone, with the constraints on those."""
    own = data.specification
    outcomes = data.outcomes
    filled = outcomes.counts[0] > 0
    table = replace(
        own.table,
        codes=outcomes.cells[filled],
        counts=outcomes.counts[0, filled],
        cases=None,
    )
    kept = {each.name: getattr(own, each.name) for each in fields(LogitSpecification)}
    family = LogitFamily(replace(LogitSpecification(**kept), table=table, trials=None))
    try:
        family.check_constraints()
    except ConstraintError:  # it names a variance
        return family.changed(constraint=joined(None))
    return family

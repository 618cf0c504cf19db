"""A fit's covariances under a survey design, with the df that each really has."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from ordcat._common import Array, Matrix, cached_property, slices
from ordcat.likelihood.covariance import Covariance
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.information import Information
from ordcat.likelihood.limits import Limits
from ordcat.likelihood.solved import Solved
from ordcat.normal.estimate import NormalEstimate
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import rank, selection
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Calibration
from ordcat.tables.survey.sampling import SurveySampling
from ordcat.tables.survey.support import Support
from ordcat.tables.table import Sample, group_numbers


class DesignCovariances(Covariances):
    sampling: SurveySampling

    def __init__(
        self,
        solved: Solved,
        information: Information,
        sampling: SurveySampling,
        limits: Limits,
    ) -> None:
        super().__init__(solved, information, sampling)
        self.limits = limits

    def at(self, at: Point, information: Array, held: Matrix) -> Covariance:
        found = super().at(at, information, held)
        if (unseen := self._unseen_root(at, found.inverse_root)).size:
            found.root = np.hstack([found.root, found.inverse_root @ unseen])
        return found

    @cached_property
    def _replicated(self) -> tuple[Array, Callable[[Array, Array], Array]] | None:
        """The x of a survey's own replicates. On a boundary linearisation is safer."""
        supplied = self.sampling.supplied_replicates()
        if supplied is None or self.active_set.active.any():
            return None
        (codes, counts), deviations = supplied
        if not self._keep_all_parts(counts):
            return None
        parts = slices(len(counts), self.parameterization.entries)
        refit = self.solved.refined
        found = Estimates.join(
            [
                refit(Sample(codes, counts[p]), self.solved.estimator, self.estimates)
                for p in parts
            ]
        )
        if not found.converged.all():
            return None
        if np.isinf(self.limits.params(found.x).to_numpy()).any():
            return None
        return self.limits.parameters.aligned(found.x), deviations

    def _keep_all_parts(self, counts: Array) -> bool:
        """Whether each replicate has cases at every level, and for every parameter."""
        table = self.data.table
        for name in set(table.variables) - set(self.data.numeric):
            levels = table.groups([name])
            totals = counts @ selection(levels, levels.max() + 1)
            if ((totals <= 0) & (np.bincount(levels, table.counts) > 0)).any():
                return False
        covariance = self.holding(self.active_set.binding, self.information.at_fit)
        scores = np.nan_to_num(
            self.information.scores(self.point) @ covariance.inverse_root
        )
        if self._unseen_root(self.point, covariance.inverse_root).size:
            return False
        groups = table.groups(self.data.fixed)
        present = counts @ selection(groups, groups.max() + 1) > 0
        weighted = scores * np.sqrt(table.counts)[:, None]
        ranks = {rank(weighted[each[groups]]) for each in present if not each.all()}
        return ranks <= {rank(weighted)}

    def _support(
        self, at: Point, root: Array, given: Collection[str] = ()
    ) -> Support | None:
        """In the coordinates of a root of the inverse information.

        None if replicate weights do not show their clusters.
        """
        table = self.data.table
        if (form := self.sampling.units.quadratic_form) is None:
            return None
        codes, counts, scores = self.information.possible_scores(at)
        axes = [
            k for k, v in enumerate(table.variables) if v in {*self.data.fixed, *given}
        ]
        groups = group_numbers(np.vstack([table.codes, codes]), axes)
        return Support(
            *form, self.sampling.df, np.nan_to_num(scores @ root), counts, groups
        )

    def _unseen_root(
        self, at: Point, root: Array, given: Collection[str] = ()
    ) -> Array:
        """Of the covariance that a design cannot show: a group's within one cluster.

        It is that of independent cases, times the design effect of all else.
        """
        support = self._support(at, root, given)
        sampling = self.sampling
        if support is None or not (unseen := support.unseen_root()).size:
            return np.zeros((root.shape[1], 0))
        seen = np.trace(
            sampling.total_covariance(np.nan_to_num(self.information.scores(at) @ root))
        )
        return unseen * np.sqrt(max(seen / max(len(unseen) - unseen.shape[1], 1), 1))

    def unseen_errors(self, function: Function, given: Collection[str] = ()) -> Array:
        """The part of each standard error that rests on groups within one cluster."""
        root = self.given_active.inverse_root
        if not (unseen := self._unseen_root(self.point, root, given)).size:
            return np.zeros(function.size)
        return np.linalg.norm(self.solved.jacobian(function) @ (root @ unseen), axis=1)

    def calibration(
        self, function: Function, given: Collection[str] = ()
    ) -> Calibration:
        root = self.without_order.inverse_root
        support = self._support(self.point, root, given)
        if support is None or support.information is None:
            return Calibration(self.sampling.df)
        directions = np.nan_to_num(self.solved.jacobian(function) @ root)
        return support.calibration(
            directions, self.sampling.units.sandwich == "cluster"
        )

    @cached_property
    def given_active(self) -> Covariance:
        covariance = super().given_active
        if self._replicated is not None:
            x, deviations = self._replicated
            covariance.root = deviations(x, self.estimates.x[0]).T
        return covariance

    def estimate(
        self,
        function: Function,
        given: Collection[str] = (),
        covariance: Covariance | None = None,
    ) -> NormalEstimate:
        """With replicate weights, from the function's own value in each replicate."""
        found = super().estimate(function, given, covariance)
        if covariance is None and self._replicated is not None:
            x, deviations = self._replicated
            with np.errstate(all="ignore"):
                found.root = deviations(function(x), found.values[None]).T
        return found

    @cached_property
    def design_effects(self) -> Array:
        covariance = self.sampling.total_covariance(self.whitened_scores())
        return np.linalg.eigvalsh(covariance)

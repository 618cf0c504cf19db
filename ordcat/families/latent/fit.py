"""The parts of a fitted latent class model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ordcat._common import Array, Matrix, cached_property, listing
from ordcat.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InferenceError,
    SeparationWarning,
)
from ordcat.families.latent.data import LatentData
from ordcat.families.latent.labelling import Labelling
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.likelihood.asymptotics import Asymptotics
from ordcat.likelihood.diagnosis import Diagnosis
from ordcat.likelihood.dimensions import Dimensions
from ordcat.likelihood.information import Information
from ordcat.likelihood.limits import Limits
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.solved import Part
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import aliased_columns, dense, rank, unit_rows
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import Estimates

_ON_BOUNDARY = 1e-6
_HUGE_ERROR = 30  # in logits, for one standard deviation of a covariate

_CHECK_BUDGET = 2e9  # operations that the check of identification may cost


class LatentPart(Part):
    data: LatentData
    parameterization: LatentParameterization

    @cached_property
    def mixture(self) -> Mixture:
        return self.parameterization.mixture(self.estimates.x)


class LatentDimensions(LatentPart, Dimensions):
    def dimension(self, held: Array) -> int:
        parameterization = self.parameterization.for_solving
        design = parameterization.patterns.design @ parameterization.to_logits_of_class
        aliased = design.shape[1] - rank(design)
        free = self.parameterization.n - aliased * (parameterization.classes - 1)
        if not held.any():
            return free
        at = Point(parameterization.x_of(self.mixture))
        n_sums = parameterization.identification.size
        held = np.append(held, np.ones(n_sums, dtype=bool))
        normals = self.solved.jacobian(parameterization.constraints, at, held)
        return free - rank(unit_rows(normals)) + n_sums


class LatentInformation(LatentPart, Information):
    def scores(self, at: Point) -> Matrix:
        patterns = self.data.patterns_of(self.data.table.codes)
        return self.solved.jacobian(self.parameterization.log_prob(patterns), at)

    @cached_property
    def without_order(self) -> Array:
        """The outer product of the scores, as the curvature may be negative there."""
        slopes = dense(self.scores(self.point))
        return (slopes.T * self.data.table.counts) @ slopes


class LatentParameters(LatentPart, Parameters):
    def aligned(self, x: Array) -> Array:
        matched = Labelling(self.parameterization).matched(x, self.mixture)
        return self.parameterization.x_of(matched)


class LatentLimits(LatentPart, Limits):
    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        logs = self.parameterization.log_parts
        return logs, logs(x) < np.log(_ON_BOUNDARY / 10)


class LatentAsymptotics(LatentPart, Asymptotics):
    def thinness(self) -> float:
        """The largest relative error of a class's size; a weak class bends the LR."""
        if not self.parameterization.is_small:
            return 0.0
        sizes = self.covariances.estimate(
            self.parameterization.class_sizes, (), self.covariances.without_order
        )
        return float((sizes.std_err / sizes.values).max())

    def root_of_inequalities(
        self, corner: Callable[[], Estimates], least_favourable: bool
    ) -> Array:
        if not least_favourable:
            return self.covariances.cone_root(self.point, self.information.at_fit)
        if self.parameterization.singularity(source := corner()):
            raise InferenceError(
                "Where all inequalities bind, classes coincide and are not identified, "
                "so there is no least favourable point. Use method='bootstrap'."
            )
        slopes = dense(self.information.scores(at := Point(source.x)))
        return self.covariances.cone_root(
            at, (slopes.T * self.data.table.counts) @ slopes
        )


class LatentDiagnosis(LatentPart, Diagnosis):
    @property
    def _outnumbers_cells(self) -> bool:
        return self.dimensions.n_free > self.data.n_saturated

    def _unidentified(self) -> bool:
        parameterization = self.parameterization
        if self._outnumbers_cells and not self.solved.has_prior:
            return True
        cost = parameterization.patterns.size * parameterization.inner.size**2
        if cost + 10 * parameterization.n**3 > _CHECK_BUDGET:
            return False
        covariance = self.covariances.given_active
        return any(
            covariance.undetermined(self.solved.jacobian(f), 1e-3).any()
            for f in (parameterization.theta, parameterization.class_sizes)
        )

    def _separated(self) -> list[str]:
        """The effects of covariates that drive some probability to 0."""
        parameterization = self.parameterization
        patterns = parameterization.patterns
        if not self.data.fixed or not parameterization.is_small:
            return []
        least = [patterns.log_sizes(self.mixture.gamma).min()]
        least += [
            (
                each.log_chances(self.mixture)
                - self.mixture.log_theta[:, :, each.levels, None]
            ).min()
            for each in patterns.tilts
        ]
        sizes = self.point.value(parameterization.class_sizes)
        if min(least) > np.log(_ON_BOUNDARY) or sizes.min() < _ON_BOUNDARY:
            return []
        effects = functions.concatenate(
            [parameterization.class_params, parameterization.direct_params]
        )
        per_spread = np.append(
            np.tile(patterns.design.std(axis=0), parameterization.classes - 1),
            self.data.direct.spreads,
        )
        with np.errstate(invalid="ignore"):
            is_loose = self.covariances.std_err(effects) * per_spread > _HUGE_ERROR
        return np.array(self.data.names[self.data.n_item_params :])[is_loose].tolist()

    def warnings(self) -> list[Warning]:
        found: list[Warning] = []
        items = self.parameterization.items
        levels = self.data.table.levels
        low = np.argwhere(np.exp(self.mixture.log_theta[0]) < _ON_BOUNDARY)
        pairs = zip(items.names, items.seen, strict=True)
        answers = [f"{name}={x}" for name, seen in pairs for x in levels[name][seen]]
        names = [f"P({answers[c]} | class={k + 1})" for k, c in low]
        sizes = self.point.value(self.parameterization.class_sizes)[0]
        empty = np.flatnonzero(sizes < _ON_BOUNDARY)
        if names := [f"P(class={k + 1})" for k in empty] + names:
            message = (
                f"Some estimates are 0, on the boundary: {listing(names)}. Their "
                "logits are infinite, and the standard errors take them as known. "
                "fit_map() keeps estimates inside."
            )
            found.append(BoundaryWarning(message))
        design = self.data.patterns.design
        if self.data.n_classes > 1 and len(aliased := aliased_columns(design)):
            columns = np.array(self.data.covariates.design.columns)[aliased]
            message = (
                f"{listing(columns)} cannot be told apart from the other covariates "
                "or the intercept, so the logits of the classes are arbitrary. Drop "
                "constant and collinear terms."
            )
            found.append(IdentificationWarning(message))
        separated = self._separated()
        if separated:
            message = (
                "A covariate separates a class or an answer, so no finite estimate "
                f"exists for {listing(separated, 4)}. The shares themselves are sound. "
                "Merge its levels, or use fit_map(oc.priors.Normal(10))."
            )
            found.append(SeparationWarning(message))
        if self._unidentified():
            cause = "other values fit equally well, as when classes coincide"
            if self._outnumbers_cells:
                cause = "it has more parameters than the table has free cells"
            message = (
                f"The model is not identified: {cause}. Use fewer classes, more items "
                f"or constraints, {'fewer direct effects, ' * bool(self.data.tilts)}or "
                "fit_map()."
            )
            found.append(IdentificationWarning(message))
        return found

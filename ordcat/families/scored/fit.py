"""The parts of a fit with estimated scores."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE, SOLVED_ZERO
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Quantity, mentions
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.quantities import bind_as_one
from ordcat.exceptions import BoundaryWarning
from ordcat.families.cells.dimensions import CellDimensions
from ordcat.families.cells.empty_cells import CellDiagnosis, CellLimits
from ordcat.families.cells.information import CellInformation
from ordcat.families.cells.part import CellPart
from ordcat.families.scored.parameterization import ScoredParameterization
from ordcat.likelihood.active_set import ActiveSet
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.quantities import Quantities
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense

_HUGE_PHI = 1e3  # no finite maximum has such a strength, for standardised scores


class ScoredPart(CellPart):
    parameterization: ScoredParameterization

    @cached_property
    def vanished(self) -> Array:
        return self.parameterization.vanished(self.estimates.x)[0]


class ScoredParameters(ScoredPart, Parameters):
    as_reported: Callable[[], ScoredParameterization]

    @cached_property
    def reported_rows(self) -> Function:
        rows = self.parameterization.rows.function
        if not rows.size or self.vanished.any():
            return rows
        reported = self.parameterization.reported_rows()
        return reported if reported.size == rows.size else rows

    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = super().limits
        low[self.as_reported().signed] = 0
        return low, high

    @cached_property
    def known(self) -> Array:
        """With 0 for the scores that are undefined."""
        return np.nan_to_num(self.at(self.estimates.x).to_numpy()[0])


class ScoredQuantities(ScoredPart, Quantities):
    parameters: ScoredParameters

    def _errors_off_corner(self, products: Array) -> Callable[[Function], Array]:
        parameterization = self.parameterization
        x = parameterization.off_corner(self.estimates.x, products)
        x = parameterization.with_totals_fitted(
            parameterization.linear_equalities.onto_zero(x)
        )
        beside = replace(
            self.solved,
            estimator=Estimator(),
            estimates=parameterization.evaluated(x, self.data.counts),
            penalty=lambda exact: Penalty(),
        )
        information = CellInformation(beside, ActiveSet(beside))
        covariances = Covariances(beside, information, self.covariances.sampling)
        covariance = covariances.holding(
            parameterization.equality, information.without_order
        )
        return lambda function: covariances.estimate(function, (), covariance).std_err

    @cached_property
    def _errors_off_zero(self) -> Callable[[Function], Array]:
        return self._errors_off_corner(self.vanished)

    @cached_property
    def _errors_off_ties(self) -> Callable[[Function], Array]:
        return self._errors_off_corner(np.ones_like(self.vanished))

    def widened(self, errors: Array, function: Function) -> Array:
        """A product has no slope where phi is 0, or where both its gaps are."""
        vanished = self.vanished
        if vanished.any():
            errors = np.fmax(errors, self._errors_off_zero(function))
        if (
            not vanished.all()
            and self.covariances.active_set.active.any()
            and (none := errors < NEGLIGIBLE).any()
        ):
            others = self._errors_off_ties(function)
            return np.where(none & np.isfinite(others), others, errors)
        return errors

    def bind(self, quantity: Quantity) -> tuple[BoundQuantity, pd.Index]:
        """Scores vary with their scaling too, and exist only where their phi does."""
        bound, index = super().bind(quantity)
        if mentions(quantity, "strength"):  # on the log scale, 0 would be out of reach
            bound = replace(bound, rescaled=False)
        if not mentions(quantity, "scores"):
            return bound, index
        reported = self.parameters.as_reported()
        space = replace(reported.space, params=lambda: reported.x)
        function = bind_as_one(quantity, space)[0].function
        slopes = dense(
            self.solved.jacobian(function, Point(self.parameters.known[None]))
        )

        def exists(x: Array) -> Array:
            return self.parameters.at(x).isna().to_numpy() @ abs(slopes.T) == 0

        variance = ((slopes @ self.scaling_root) ** 2).sum(axis=1)
        return replace(bound, extra_variance=variance, exists=exists), index

    def standardising_root(self, scores: Array, weights: Array) -> Array:
        """A score s moves by ``-t - s (t² - 1) / 2`` with the share of level t."""
        effect = self.covariances.design_effects.mean()
        params = self.parameters.known
        score = params[scores][..., None]
        other = params[scores][..., None, :]
        root = np.zeros((len(params), len(weights)))
        root[scores] = (-other - score * (other**2 - 1) / 2) * np.sqrt(
            weights * effect / self.data.counts.sum()
        )
        return root


class ScoredDimensions(CellDimensions):
    def generic_point(self, held: Array) -> Point:
        """A random one, since the rank of a product drops at zero."""
        rows = self.parameterization.constraints[held]
        if not rows.is_affine:
            return self.point
        x = np.random.default_rng(0).normal(size=(1, self.parameterization.n))
        x = rows.onto_zero(x)
        return Point(np.where(abs(x) < SOLVED_ZERO, 0, x))


class ScoredLimits(ScoredPart, CellLimits):
    @property
    def has_empty_cells(self) -> bool:
        """Those that products of scores empty do not release an inequality."""
        return False

    def params(self, x: Array) -> pd.DataFrame:
        """Beside cells that are left free, phi can diverge with no cell vanishing."""
        params = super().params(x)
        phi = params.to_numpy()[:, self.parameterization.strengths]
        limits = np.where(abs(phi) > _HUGE_PHI, np.copysign(np.inf, phi), phi)
        params.iloc[:, self.parameterization.strengths] = limits
        return params


class ScoredDiagnosis(ScoredPart, CellDiagnosis):
    def warnings(self) -> list[Warning]:
        found = super().warnings()
        strengths = self.parameterization.strengths
        # x lacks any aliased parameters, and those all stand before the strengths.
        phi = self.estimates.x[
            0, strengths - (len(self.data.names) - self.parameterization.n)
        ]
        huge = abs(phi).max(initial=0) > 10
        if found or not (huge and self.infinite[strengths].any()):
            return found
        message = (
            "The maximum lies at infinity: the scores single out cells that the "
            f"model leaves free.{self._infinite_note()} The deviance and fitted "
            "counts are the limiting ones. For finite estimates use fewer free "
            "scores, or fit_map(oc.priors.Normal(1))."
        )
        return [BoundaryWarning(message)]

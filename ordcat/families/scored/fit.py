"""Fits of models with estimated scores."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property
from ordcat.constraints.algebra import Quantity, mentions
from ordcat.constraints.bound import Bound
from ordcat.constraints.quantities import bind_as_one
from ordcat.exceptions import BoundaryWarning
from ordcat.families.cells.fit import CellFit
from ordcat.families.scored.parameterization import ScoredParameterization
from ordcat.families.specification import Estimator
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense

if TYPE_CHECKING:
    from ordcat.families.scored.family import ScoredFamily


class ScoredFit(CellFit):
    family: ScoredFamily
    parameterization: ScoredParameterization

    @property
    @abstractmethod
    def strengths(self) -> Array:
        """Where the phi of two sets of standardised scores stand in the parameters."""

    @cached_property
    def vanished(self) -> Array:
        return self.parameterization.vanished(self.estimates.x)[0]

    @cached_property
    def reported_rows(self) -> Function:
        rows = self.parameterization.rows.function
        if not rows.size or self.vanished.any():
            return rows
        reported = self.parameterization.reported_rows()
        return reported if reported.size == rows.size else rows

    @property
    def param_limits(self) -> tuple[Array, Array]:
        low, high = super().param_limits
        low[self.family.as_reported.signed] = 0
        return low, high

    def _errors_off_corner(self, products: Array) -> Callable[[Function], Array]:
        parameterization = self.parameterization
        x = parameterization.off_corner(self.estimates.x, products)
        x = parameterization.with_totals_fitted(
            parameterization.linear_equalities.onto_zero(x)
        )
        beside = self.family.fit_at(Estimator(), self.at(x))
        information = beside.information_without_order
        covariance = beside.precision.holding(parameterization.equality, information)
        return lambda function: covariance.std_err(beside.jacobian(function))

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
        if not vanished.all() and self.active.any() and (none := errors < 1e-9).any():
            others = self._errors_off_ties(function)
            return np.where(none & np.isfinite(others), others, errors)
        return errors

    @cached_property
    def known_params(self) -> Array:
        """With 0 for the scores that are undefined."""
        return np.nan_to_num(self.params_at(self.estimates.x).to_numpy()[0])

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]:
        """Scores vary with their scaling too, and exist only where their phi does."""
        bound, index = super().bind(quantity)
        if mentions(quantity, "strength"):  # on the log scale, 0 would be out of reach
            bound = replace(bound, rescaled=False)
        if not mentions(quantity, "scores"):
            return bound, index
        reported = self.family.as_reported
        space = replace(reported.space, params=lambda: reported.x)
        function = bind_as_one(quantity, space)[0].function
        slopes = dense(self.jacobian(function, Point(self.known_params[None])))

        def exists(x: Array) -> Array:
            return self.params_at(x).isna().to_numpy() @ abs(slopes.T) == 0

        variance = ((slopes @ self.scaling_root) ** 2).sum(axis=1)
        return replace(bound, extra_variance=variance, exists=exists), index

    def generic_point(self, held: Array) -> Point:
        """A random one, since the rank of a product drops at zero."""
        rows = self.parameterization.constraints[held]
        if not rows.is_affine:
            return self.point
        x = np.random.default_rng(0).normal(size=(1, self.parameterization.n))
        x = rows.onto_zero(x)
        return Point(np.where(abs(x) < 1e-10, 0, x))

    def standardising_root(self, scores: Array, weights: Array) -> Array:
        """A score s moves by ``-t - s (t² - 1) / 2`` with the share of level t."""
        effect = self.precision.design_effects.mean() if self.table.survey else 1
        params = self.known_params
        score, other = params[scores][..., None], params[scores][..., None, :]
        root = np.zeros((len(params), len(weights)))
        root[scores] = (-other - score * (other**2 - 1) / 2) * np.sqrt(
            weights * effect / self.counts.sum()
        )
        return root

    def limiting_params(self, x: Array) -> pd.DataFrame:
        """Beside cells that are left free, phi can diverge with no cell vanishing."""
        params = super().limiting_params(x)
        phi = params.to_numpy()[:, self.strengths]
        limits = np.where(abs(phi) > 1e3, np.copysign(np.inf, phi), phi)
        params.iloc[:, self.strengths] = limits
        return params

    def troubles(self) -> list[Warning]:
        found = super().troubles()
        # x lacks any aliased parameters, and those all stand before the strengths.
        phi = self.x[self.strengths - (len(self.family.names) - len(self.x))]
        huge = abs(phi).max(initial=0) > 10
        if found or not (huge and self.infinite[self.strengths].any()):
            return found
        message = (
            "The maximum lies at infinity: the scores single out cells that the "
            f"model leaves free.{self._infinite_note()} The deviance and fitted "
            "counts are the limiting ones. For finite estimates use fewer free "
            "scores, or fit_map(oc.priors.Normal(1))."
        )
        return [BoundaryWarning(message)]

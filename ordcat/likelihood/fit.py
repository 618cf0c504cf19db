"""A fitted model in arrays: what results wrap, and what inference works with."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ordcat._common import Array, Unavailable, cached_property
from ordcat.constraints.algebra import Constraint
from ordcat.constraints.words import Hypothesis, in_words
from ordcat.likelihood.active_set import ActiveSet
from ordcat.likelihood.asymptotics import Asymptotics
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.design_covariances import DesignCovariances
from ordcat.likelihood.diagnosis import Diagnosis
from ordcat.likelihood.dimensions import Dimensions
from ordcat.likelihood.family import Family, family_for
from ordcat.likelihood.information import Information
from ordcat.likelihood.limits import Limits
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.quantities import Quantities
from ordcat.likelihood.solved import Solved
from ordcat.likelihood.specification import Estimator, Specification
from ordcat.likelihood.table_fit import TableFit
from ordcat.likelihood.widening import widened
from ordcat.priors import LeverageCounts
from ordcat.solvers.problem import Estimates
from ordcat.storage.codec import storable
from ordcat.tables.survey.sampling import SurveySampling


@storable
class Fit:
    """A family, an estimator and its estimates; all else is a part, made on demand."""

    def __init__(
        self, family: Family, estimator: Estimator, estimates: Estimates
    ) -> None:
        self.family = family
        self.estimator = estimator
        self.estimates = estimates
        self.data = family.data
        self.table = family.table
        self.parameterization = family.parameterization
        self.solved = Solved(
            family.parameterization,
            estimator,
            estimates,
            partial(family.penalty_for, estimator),
            family.estimate,
            family.refined,
        )
        self._variants: dict[tuple[str, Constraint | None], Fit] = {}

    @classmethod
    def of(cls, family: Family, estimator: Estimator) -> Fit:
        """Fit a family to the user's data."""
        sample = family.data.sample
        if family.rivals:
            estimates, best = family.best_of_rivals(sample, estimator, None)
            return cls(family.rivals[best[0]], estimator, estimates)
        first = family.estimate(sample, estimator, None)
        return cls(family, estimator, widened(family, estimator, first))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.family, self.estimator, self.estimates)

    def _state(self) -> dict[str, Any]:
        # Parameters mean the same in every version; x need not.
        found = asdict(self.estimates)
        found["params"] = self.parameters.stored(found.pop("x"))
        rows = len(self.parameterization.rows)
        found["multipliers"] = found["multipliers"][:, :rows]
        specification = self.family.specification
        return {"specification": specification, "estimator": self.estimator, **found}

    @staticmethod
    def _from_state(
        specification: Specification,
        estimator: Estimator,
        params: Array,
        **found: Array,
    ) -> Fit:
        family = family_for(specification)
        estimates = Estimates(family.parameterization.working(params), **found)
        if estimates.multipliers.shape[1] != len(rows := family.parameterization.rows):
            # Rows that say nothing may have been stored; the certificate is made anew.
            estimates.multipliers = np.zeros((1, len(rows)))
            estimates.residual = np.full(1, np.nan)
        return Fit(family, estimator, estimates)

    @property
    def description(self) -> str:
        prior = self.estimator.prior
        return self.family.description + (f", under {prior!r}" if prior else "")

    def hypothesis(self, part: Constraint | None = None) -> Hypothesis:
        """The constraints, or a part of them, in words."""
        if part is None:
            return self.family.hypothesis
        return in_words(part, self.parameterization.space)

    @property
    def has_prior(self) -> bool:
        return self.solved.has_prior

    @property
    def n_inequalities(self) -> int:
        return self.parameterization.rows.n_inequalities

    @property
    def searches_peak(self) -> bool:
        """Whether the constraints are a union of cones, not one."""
        return bool(self.parameterization.rows.peaks)

    @cached_property
    def active_set(self) -> ActiveSet:
        return self.family.parts.active_set(self.solved)

    @cached_property
    def information(self) -> Information:
        return self.family.parts.information(self.solved, self.active_set)

    @cached_property
    def parameters(self) -> Parameters:
        family = self.family
        return family.parts.parameters(
            self.solved, self.active_set, lambda: family.as_reported
        )

    @cached_property
    def limits(self) -> Limits:
        return self.family.parts.limits(self.solved, self.information, self.parameters)

    @cached_property
    def covariances(self) -> Covariances:
        sampling = self.family.sampling
        if isinstance(sampling, SurveySampling):
            return DesignCovariances(
                self.solved, self.information, sampling, self.limits
            )
        return self.family.parts.covariances(self.solved, self.information, sampling)

    @cached_property
    def dimensions(self) -> Dimensions:
        return self.family.parts.dimensions(self.solved)

    @cached_property
    def quantities(self) -> Quantities:
        family = self.family
        return family.parts.quantities(
            self.solved, self.parameters, self.covariances, family.ordered
        )

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return self.family.parts.diagnosis(
            self.solved, self.limits, self.covariances, self.dimensions
        )

    @cached_property
    def asymptotics(self) -> Asymptotics:
        return self.family.parts.asymptotics(self.solved, self.covariances)

    @cached_property
    def table_fit(self) -> TableFit:
        if (kind := self.family.parts.table_fit) is None:
            raise Unavailable(
                f"{self.data.model_name} has no table of observed and fitted counts, "
                "so no saturated model and no residuals by cell. Test it against "
                "another fit with lr_test(other), or use order_test()."
            )
        return kind(self.solved, self.dimensions, self.diagnosis.lost_df)

    @cached_property
    def n_active(self) -> int:
        """Independent binding inequalities, less those that only empty cells bind."""
        active = self.active_set.active
        if not active.any():
            return 0
        held = self.parameterization.equality.copy()
        held[: len(active)] |= active
        count = max(self.dimensions.n_free - self.dimensions.dimension(held), 0)
        if self.limits.has_empty_cells and self.parameterization.is_small:
            return min(count, self.covariances.directions_of(active).shape[1])
        return count

    def variant(self, name: str, only: Constraint | None = None) -> Fit:
        """The fit with inequalities dropped ("unconstrained") or held ("equality")."""
        if (name, only) not in self._variants:
            estimator = self.estimator
            if estimator.method:
                estimator = Estimator(seed=estimator.seed, prior=estimator.prior)
            self._variants[name, only] = Fit.of(
                self.family.variant(name, only), estimator
            )
        return self._variants[name, only]

    @cached_property
    def smoothed(self) -> Fit:
        """With half a case added to each cell, where an estimate lies on an edge."""
        estimator = Estimator(seed=self.estimator.seed, prior=LeverageCounts(0.5))
        found = Fit.of(self.family, estimator)
        x = self.parameters.aligned(found.estimates.x)
        return Fit(found.family, estimator, replace(found.estimates, x=x))

"""Which two models a test compares, and what is known about their nesting."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, cached_property, check_choice
from ordcat._tolerances import EXACT_ZERO
from ordcat.constraints.algebra import Constraint
from ordcat.exceptions import ConstraintError, InferenceError
from ordcat.likelihood.data import margin_llf
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import (
    batch_size,
    is_dear,
    lifted,
    refit,
    refit_nearby,
    roughly_refit,
)
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample

# Twice the log-likelihood by which a rough search may fall short. In overfitted latent
# classes, the roughest case, it falls short by about 2 on average.
_ROUGH_SHORTFALL = 12.0


def _search_again(fit: Fit, sample: Sample, found: Estimates, lead: Array) -> None:
    """In place, where twice a gain in likelihood could use up a ``lead``."""
    if fit.family.rough(fit.estimator) is None:
        return
    decisive = (lead > -_ROUGH_SHORTFALL / 100) & (lead < _ROUGH_SHORTFALL)
    again = ~found.converged | (decisive & (found.n_best < found.n_starts))
    if again.any():
        found.put(again, refit(fit, Sample(sample.codes, sample.counts[again])))


@dataclass
class Pair:
    """A null model within an alternative; None stands for the saturated model."""

    null: Fit
    alternative: Fit | None
    # The alternative's parameters at the null's fit; None if it is a variant.
    point: Estimates | None = None
    is_equality: bool = False  # the null is the alternative's "equality" variant
    is_release: bool = False  # the alternative is the null's "unconstrained" variant

    @property
    def df(self) -> int:
        if self.is_release:  # even if only the order puts mass on an unobserved level
            return 0
        if self.alternative is None:
            return (
                self.null.table_fit.df
                if self.null.n_inequalities
                else self.null.table_fit.df_of_fit
            )
        if set(self.null.data.fixed) == set(self.alternative.data.fixed):
            return self.alternative.dimensions.n_free - self.null.dimensions.n_free
        return self.null.table_fit.df - self.alternative.table_fit.df

    @property
    def too_sparse(self) -> bool:
        """Whether this is a test of fit with too few cases a cell for chi-square."""
        return (
            self.alternative is None
            and self.df > 0
            and self.null.table_fit.cases_per_cell < 2
        )

    @property
    def ordered_alternative(self) -> bool:
        return self.alternative is not None and self.alternative.n_inequalities > 0

    @cached_property
    def n_on_boundary(self) -> int:
        """The alternative's variances that the null holds at zero."""
        if self.alternative is None:
            return 0
        return self.alternative.family.variances_on_boundary(self.null.family)

    @cached_property
    def singularity(self) -> str | None:
        if self.alternative is None:
            return None
        if self.n_on_boundary:
            return "a variance is 0, on its boundary"
        if self.alternative.searches_peak:
            return "the peak is not identified"
        point = self.null.estimates if self.is_equality else self.point
        return (
            None
            if point is None
            else self.alternative.parameterization.singularity(point)
        )

    @cached_property
    def statistic(self) -> float:
        larger = None if self.alternative is None else self.alternative.estimates
        return float(self._gap(self.null.data.sample, self.null.estimates, larger)[0])

    @property
    def batch_size(self) -> int:
        return min(batch_size(fit) for fit in (self.null, self.alternative) if fit)

    @property
    def tolerance(self) -> float:
        """Statistics this close are tied."""
        return 1e-6 + EXACT_ZERO * float(self.null.table.counts.sum())

    def _for_alternative(self, sample: Sample) -> Sample:
        assert self.alternative is not None
        axes = [self.null.table.axis(v) for v in self.alternative.table.variables]
        if axes == sorted(axes):
            return sample
        return Sample(sample.codes[:, axes], sample.counts)

    def _gap(self, sample: Sample, null: Estimates, other: Estimates | None) -> Array:
        if self.alternative is None or other is None:
            gap = 2 * (self.null.table_fit.saturated_llf(sample) - null.llf)
        else:
            gap = 2 * (other.llf - null.llf)
            if set(self.null.data.fixed) != set(self.alternative.data.fixed):
                gap += 2 * margin_llf(
                    self.alternative.data, self._for_alternative(sample)
                )
                gap -= 2 * margin_llf(self.null.data, sample)
        # Only a prior can make the larger model fit worse.
        noise = abs(gap) if self.null.has_prior else gap
        return np.where(noise < self.tolerance / 100, 0.0, gap)

    @property
    def is_dear(self) -> bool:
        """Whether a thousand replicates would keep the user waiting."""
        return any(is_dear(fit) for fit in (self.null, self.alternative) if fit)

    def replicate(
        self, sample: Sample, near: float | None = None
    ) -> tuple[Array, Estimates]:
        """The statistic of each member, NaN where a fit failed, and the null's fits.

        With ``near``, a first search is rough. The whole one follows where its starts
        disagree and a better maximum could carry the statistic past that value.
        """
        fit = refit if near is None else roughly_refit
        larger = self.alternative
        if larger and self.null.family.shares_maximum_with(larger.family):
            fit, near = refit_nearby, None
        null = fit(self.null, sample)
        other = None
        if self.alternative is not None:
            other = fit(self.alternative, self._for_alternative(sample))
        if near is not None:
            excess = self._gap(sample, null, other) - near
            _search_again(self.null, sample, null, excess)
            if self.alternative is not None and other is not None:
                shortfall = near - self._gap(sample, null, other)
                _search_again(
                    self.alternative, self._for_alternative(sample), other, shortfall
                )
        converged = (
            null.converged if other is None else null.converged & other.converged
        )
        return np.where(converged, self._gap(sample, null, other), np.nan), null


def equality_variant(fit: Fit, only: Constraint | None = None) -> Fit:
    try:
        return fit.variant("equality", only)
    except ConstraintError as error:
        raise InferenceError(
            "The inequalities cannot all hold as equalities, so there is no such "
            "model and no least favourable point. Test against 'unconstrained' with "
            f"method='bootstrap', 'conditional' or 'chibar-local'. ({error})"
        ) from None


def pair_for(fit: Fit, against: str, only: Constraint | None = None) -> Pair:
    check_choice("against", against, ("saturated", "unconstrained", "equality"))
    if against == "saturated":
        return Pair(fit, None)
    if not fit.n_inequalities:
        raise InferenceError(
            f"This model has no inequalities, so it is its own {against!r} model. Test "
            "against 'saturated' or other results, or add constraints=."
        )
    if against == "unconstrained":
        return Pair(fit, fit.variant("unconstrained", only), is_release=True)
    return Pair(equality_variant(fit, only), fit, is_equality=True)


def on_same_data(first: Fit, second: Fit) -> tuple[Fit, Fit]:
    first = lifted(first, second)
    second = lifted(second, first)
    designs = [fit.table.survey and fit.table.survey.df for fit in (first, second)]
    if first.table.matching(second.table) is None or designs[0] != designs[1]:
        raise InferenceError(
            "These results come from different data: the variables, their levels or "
            "the counts differ. Fit the models to one table, with the same levels= and "
            "the same treatment of missing answers; models with different predictors "
            "need from_formula on the same complete rows."
        )
    return first, second


def nested_pair(first: Fit, second: Fit) -> Pair:
    first, second = on_same_data(first, second)
    if first.has_prior != second.has_prior:
        raise InferenceError(
            "One fit has a prior and the other has none. Use fit() or fit_map() for "
            "both."
        )
    pairs = [Pair(first, second), Pair(second, first)]
    pairs.sort(key=lambda pair: (-pair.df, -pair.null.n_inequalities))
    for pair in pairs:
        assert pair.alternative is not None
        if pair.df < 0 or not (pair.df or pair.null.n_inequalities):
            continue
        pair.point = pair.alternative.family.embedding(
            pair.null.family, pair.null.estimates
        )
        if pair.point is not None:
            return pair
    raise InferenceError(
        f"Neither model is nested strictly within the other ({first.description}; "
        f"{second.description}), so a likelihood-ratio test does not apply. Weigh them "
        "with oc.compare instead."
    )

"""Logit models for binary, nominal and ordinal responses."""

from __future__ import annotations

from typing import Self

import numpy as np

from ordcat._common import Array, cached_property, slices, warn
from ordcat._tolerances import NEGLIGIBLE
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Constraint
from ordcat.exceptions import InferenceError, MeaningWarning, SpecificationError
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.cells.family import CellFamily
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.diagnosis import LogitDiagnosis
from ordcat.families.logit.fit import LogitAsymptotics, LogitInformation, LogitLimits
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.families.logit.regression import RegressionFamily
from ordcat.families.logit.specification import LogitSpecification, lifted_designs
from ordcat.families.logit.stereotype import StereotypeProduct, stereotype_product
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.priors import (
    CloggEliason,
    Dirichlet,
    Jeffreys,
    Prior,
    PseudoCounts,
)
from ordcat.solvers.active_set import active_set_newton
from ordcat.solvers.firth import firth_mode
from ordcat.solvers.general import TOL
from ordcat.solvers.problem import Estimates, Problem, Solution
from ordcat.solvers.proportional_odds import ProportionalOdds
from ordcat.tables.table import Table

# Imaginary cases of this share of the real ones shrink slopes by about as much.
_HEAVY_PRIOR = 0.05


_LEAST_WARM = -16  # a fit with a lower log probability may be on its way to infinity
_STEPS = 80  # of the general solver; they reach a finite maximum
_FEW = 2  # cases a cell


class LogitFamily(RegressionFamily, CellFamily, reads=LogitSpecification):
    specification: LogitSpecification
    data: LogitData
    data_class = LogitData
    parts = CellFamily.parts._replace(
        information=LogitInformation,
        limits=LogitLimits,
        diagnosis=LogitDiagnosis,
        asymptotics=LogitAsymptotics,
    )

    @cached_property
    def as_reported(self) -> LogitParameterization:
        return LogitParameterization(self.data, Basis.plain(len(self.data.names)))

    @cached_property
    def parameterization(self) -> LogitParameterization:
        basis = choose_basis(
            self.data.working_design,
            lambda: self.as_reported,
            whiten=True,
            n_intercepts=self.data.predictor.count * (self.data.link != "baseline"),
            n_trailing=len(self.data.names) - self.data.predictor.n_linear,
        )
        return LogitParameterization(self.data, basis, centred=True)

    def check(self) -> None:
        if (scale := self.specification.scale) is not None:
            centres = abs(scale.rows.mean(axis=0))
            spreads = scale.rows.std(axis=0)
            remote = (centres > 100 * spreads) & (spreads > NEGLIGIBLE * centres)
            for name in np.array(scale.design.columns)[remote]:
                raise SpecificationError(
                    f"Slopes and thresholds refer to a scale term of 0, and {name} "
                    "lies so far from it that they would be astronomical. Write "
                    f"scale='center({name})'."
                )
        super().check()

    def check_prior(self, prior: Prior, sampling: bool) -> None:
        imaginary = self.penalty(prior, sampling).counts
        if not isinstance(prior, Dirichlet | PseudoCounts):
            return
        surplus = imaginary @ (1 - self.data.leverages[self.data.outcomes.groups])
        if surplus > max(_HEAVY_PRIOR * self.data.counts.sum(), imaginary.sum() / 2):
            warn(
                f"{prior!r} adds to each level at each of the {len(self.data.rows):,} "
                f"patterns of the predictors: {imaginary.sum():,.0f} imaginary cases "
                f"against {self.data.counts.sum():,.0f} real ones, which pull all "
                "slopes towards 0. The weight of LeverageCounts() or Jeffreys() does "
                "not grow with the patterns.",
                MeaningWarning,
            )

    def default_prior(self, sampling: bool) -> Prior:
        # Jeffreys' prior vanishes where the slopes do, if they multiply a parameter,
        # and is infinite where nonparallel cumulative curves touch.
        touching = self.data.link == "cumulative" and self.data.predictor.varying.any()
        suits = self.data.predictor.is_linear and not touching
        return Jeffreys() if suits else CloggEliason()

    def for_sampling(self, penalty: Penalty) -> LogitParameterization:
        if self.data.link == "stereotype" and not self.bears_on_scores(self.constraint):
            raise InferenceError(
                "Free scores are unbounded where the slopes vanish, so their posterior "
                "may be improper. Add constraints=oc.scores().increasing(), or use "
                "fit_map()."
            )
        return self.parameterization

    def bears_on_scores(self, constraint: Constraint) -> bool:
        """Whether some inequality restricts the scores of a stereotype model."""
        if self.data.link != "stereotype":
            return False
        rows = self.as_reported.bound(constraint)
        slopes = rows.function.slope.array[
            ~rows.equality, self.data.predictor.n_linear :
        ]
        return bool(slopes.any())

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        tested = self.constraint if only is None else only
        if name != "equality" or not self.bears_on_scores(tested):
            return super().variant(name, only)
        # Scores from 0 to 1 cannot all be equal; the levels are alike without slopes.
        slopes = self.data.predictor.slopes
        count = self.data.predictor.count
        return self.holding(
            [*slopes, *range(self.data.predictor.n_linear, len(self.data.names))],
            [0.0] * len(slopes) + list(np.arange(1, count) / count),
        )

    def _guides(self, warm: Estimates, fitting: Fitting) -> bool:
        """Whether replicates may start from a fit alone, as finite and unrivalled."""
        is_finite = warm.converged[0] and warm.log_prob.min(initial=0) > _LEAST_WARM
        has_rivals = warm.n_best[0] < warm.n_starts[0] or self.data.link == "stereotype"
        is_search = has_rivals or fitting.n_starts is not None
        return bool(is_finite and (self.parameterization.convex or not is_search))

    def starts(self, counts: Array, fitting: Fitting) -> Array:
        parameterization = self.parameterization
        # A few cases say little of their logits, and tiny chances are no zeros.
        is_sparse = np.median(self.data.outcomes.totals) < _FEW * parameterization.size
        if is_sparse and (warm := fitting.warm) and self._guides(warm, fitting):
            return np.broadcast_to(warm.x, (len(counts), 1, parameterization.n))
        if is_sparse and parameterization.convex:
            margin = counts.reshape(len(counts), -1, parameterization.size).sum(1) + 0.5
            margin /= margin.sum(axis=1, keepdims=True)
            return parameterization.without_effects(margin)[:, None]
        starts = super().starts(counts, fitting)
        if self.product is None:
            return starts
        best = self.product.canonical_start(counts)[:, None]
        return np.hstack([best, starts])[:, : fitting.n_starts]

    def suits_newton(self, counts: Array) -> Array:
        """Slopes pool the patterns, so empty cells seldom send a fit to infinity."""
        return np.ones(len(counts), dtype=bool)

    def work(self, estimator: Estimator, estimates: Estimates) -> float:
        work = super().work(estimator, estimates)
        margin = self.data.counts.reshape(-1, self.parameterization.size).sum(axis=0)
        if margin.min() < _FEW:  # replicates lose that level, and go to infinity
            return 5 * work
        is_quick = estimator.prior is None and self.parameterization.case_by_case
        return work / (20 if is_quick else 1)

    @cached_property
    def product(self) -> StereotypeProduct | None:
        return (
            stereotype_product(self.parameterization, self.as_reported.rows)
            if self.data.link == "stereotype"
            else None
        )

    def _by_cases(
        self, model: ProportionalOdds, counts: Array, fitting: Fitting
    ) -> Estimates:
        parameterization = self.parameterization
        cases = model.objective(counts.reshape(len(counts), -1, parameterization.size))
        problem = Problem(
            cases, parameterization.constraints, parameterization.equality, True
        )
        start = self.starts(counts, fitting)[:, 0]
        members = np.arange(len(counts))
        dual = np.zeros((len(counts), len(problem.equality)))
        limits = min(fitting.maxiter or 20, 20), fitting.tolerance(1e-6, TOL)
        with np.errstate(all="ignore"):
            found = active_set_newton(problem, members, start, dual, *limits)
            log_prob = model.log_prob(found.x)
            llf = -found.value * counts.sum(axis=1)
        estimates = Estimates.at(found.x, log_prob, llf, len(parameterization.rows))
        # Separation is left to the general solver, which follows it to the limit.
        found.converged &= log_prob.min(axis=1) > -300
        return estimates.certified_by(found)

    def _by_firth(self, counts: Array, estimator: Estimator) -> Estimates:
        parameterization = self.parameterization
        design = (
            self.data.predictor.tangent(self.data.rows)
            @ parameterization.basis.to_params
        )
        pairs = counts.reshape(len(counts), -1, 2)
        found = Solution.unsolved(np.zeros((len(counts), parameterization.n)), 0)
        limits = min(estimator.maxiter or 30, 30), estimator.tol or TOL
        for part in slices(len(counts), design.size * parameterization.n):
            found.put(part, firth_mode(design, pairs[part], *limits))
        return self.from_solution(found, counts)

    def _by_product(
        self, product: StereotypeProduct, counts: Array, fitting: Fitting
    ) -> Estimates:
        if product.goes_first:
            return product.maximise(counts, fitting)
        briefly = fitting.at_most(_STEPS)
        estimates = super().maximise(counts, briefly)
        if (rest := ~estimates.converged).any():
            finish = product.maximise if product.patterns else super().maximise
            estimates.put(rest, finish(counts[rest], fitting))
        return estimates

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        parameterization = self.parameterization
        if self.product and not fitting.penalty.log_density:
            return self._by_product(self.product, counts, fitting)
        plain = parameterization.canonical and not len(parameterization.rows)
        plain &= not self.data.predictor.has_offset
        if plain and fitting.prior == Jeffreys() and parameterization.size == 2:
            estimates = self._by_firth(counts, fitting)
        elif fitting.prior is None and parameterization.case_by_case:
            estimates = self._by_cases(parameterization.case_by_case, counts, fitting)
        else:
            return super().maximise(counts, fitting)
        if (rest := ~estimates.converged).any():
            estimates.put(rest, super().maximise(counts[rest], fitting))
        return estimates

    def lifted(self, table: Table) -> Self:
        changes = lifted_designs(self.specification, table)
        return self if changes is None else self.changed(**changes)

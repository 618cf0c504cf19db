"""Logit models for binary, nominal and ordinal responses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg

from ordcat._common import MAX_DENSE_PARAMETERS, Array, cached_property, slices, warn
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Constraint
from ordcat.exceptions import InferenceError, MeaningWarning, SpecificationError
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.outcomes import Known
from ordcat.families.family import unique_names
from ordcat.families.logit.fit import LogitFit
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.families.logit.predictor import Predictor
from ordcat.families.logit.stereotype import StereotypeProduct, stereotype_product
from ordcat.families.specification import Estimator, Fitting, Specification
from ordcat.priors import (
    CloggEliason,
    Dirichlet,
    Jeffreys,
    LeverageCounts,
    Prior,
    PseudoCounts,
)
from ordcat.solvers.active_set import active_set_newton
from ordcat.solvers.distributions import DISTRIBUTIONS
from ordcat.solvers.firth import firth_mode
from ordcat.solvers.general import TOL
from ordcat.solvers.matrices import column_lengths, dense
from ordcat.solvers.problem import Estimates, Problem, Solution
from ordcat.solvers.proportional_odds import ProportionalOdds
from ordcat.tables.covariates import Covariates
from ordcat.tables.formula import quoted
from ordcat.tables.table import Table
from ordcat.tables.trials import Trials

LINKS = {
    "baseline": "baseline-category",
    "adjacent": "adjacent-category",
    "cumulative": "cumulative",
    "continuation": "continuation-ratio",
    "stereotype": "stereotype",
}
# Imaginary cases of this share of the real ones shrink slopes by about as much.
_HEAVY_PRIOR = 0.05


@dataclass(frozen=True, eq=False)
class LogitSpecification(Specification):
    response: str
    outcomes: Array  # the levels of the response that cases have
    link: str
    covariates: Covariates
    impossible: Array | None = None  # the codes of the structural zeros
    distr: str = "logit"
    nonparallel: tuple[str, ...] = ()  # the names of terms
    scale: Covariates | None = None
    trials: Trials | None = None  # by row of the user's frame

    def family(self) -> LogitFamily:
        return LogitFamily(self)


class LogitFamily(CellFamily):
    specification: LogitSpecification
    fit_class = LogitFit
    model_name = "LogitModel"

    def __init__(self, specification: LogitSpecification) -> None:
        super().__init__(specification)
        response, outcomes = specification.response, specification.outcomes
        covariates, size = specification.covariates, len(outcomes)
        self.response, self.covariates = response, covariates
        self.link = specification.link if size > 2 else "baseline"
        self.design, self.endog_name = covariates.design, response
        self.parts = [c for c in (covariates, specification.scale) if c is not None]
        numbers = [set(part.design.numeric) for part in self.parts]
        self.numeric = [
            v for v in self.design.numeric if v in set.intersection(*numbers)
        ]
        kind = "binary" if size == 2 else LINKS[self.link]
        self.title = f"{kind} {specification.distr} model"
        self.formula = f"{quoted(response)} ~ {self.design.terms}"
        if specification.nonparallel:
            self.formula += f", nonparallel in {' + '.join(specification.nonparallel)}"
        if specification.scale is not None:
            self.formula += f", with scale ~ {specification.scale.design.terms}"
        cells = np.repeat(covariates.patterns, size, axis=0)
        cells[:, self.table.axis(response)] = np.tile(outcomes, len(cells) // size)
        level = np.full(len(self.table.levels[response]), -1)
        level[outcomes] = np.arange(size)
        level = level[self.table.codes[:, self.table.axis(response)]]
        pattern = covariates.pattern_of(self.table, self.table.codes)
        places = np.where((level < 0) | (pattern < 0), -1, pattern * size + level)
        known = Known(np.arange(len(cells)) // size, places)
        self.use_cells(cells, covariates.names, known)
        self.predictor = Predictor(specification, self.link)
        self.terms = self.predictor.terms
        self.names = unique_names(self.predictor.names)
        cure = "Use fewer terms, or merge levels."
        MAX_DENSE_PARAMETERS.check(len(self.names), "Parameters of a regression", cure)
        self.is_logistic = specification.distr == "logit"
        # Its cdf at a logit is the chance of the higher side. As is the custom, distr
        # is of the last level in a binary model, and else of the lower levels.
        self.distribution = DISTRIBUTIONS[specification.distr]
        if specification.link != "baseline":
            self.distribution = self.distribution.mirrored()

    @cached_property
    def rows(self) -> Array:
        """The design at each pattern of the predictors."""
        blocks = [part.rows for part in self.parts]
        return np.hstack(blocks) if blocks[1:] else blocks[0]

    @cached_property
    def pattern_of_case(self) -> Array:
        """For each row of the user's frame; -1 if it was dropped."""
        assert self.table.cases is not None
        patterns = self.covariates.pattern_of(self.table, self.table.codes)
        return np.append(patterns, -1)[self.table.cases.patterns]

    def rows_for(self, data: Any) -> tuple[Array, pd.Index]:
        found = [part.for_prediction(self.table, data) for part in self.parts]
        return np.hstack([rows for rows, _ in found]), found[0][1]

    @cached_property
    def generic_params(self) -> Array:
        return self.predictor.generic_params(self.rows)

    @cached_property
    def short_design(self) -> Array:
        """Few rows with the same mean cross-products as the slopes of the logits."""
        return self.predictor.short_tangent(self.rows, self.generic_params)

    @cached_property
    def _open_directions(self) -> tuple[Array, Array]:
        """The lengths of the design's columns, and its null space in those units."""
        lengths = column_lengths(self.short_design)
        triangle = linalg.qr(self.short_design / lengths, mode="r")[0][: len(lengths)]
        return lengths, linalg.null_space(triangle, rcond=1e-11)

    def determines(self, rows: Array) -> Array:
        """At which rows no direction that the data leave open changes the logits."""
        lengths, open_directions = self._open_directions
        known = np.ones(len(rows), dtype=bool)
        for part in slices(
            len(rows) * bool(open_directions.size), self.predictor.count * len(lengths)
        ):
            slopes = self.predictor.tangent(rows[part], self.generic_params) / lengths
            change = abs(slopes @ open_directions).sum(axis=1)
            loose = change > 1e-7 * abs(slopes).sum(axis=1)
            known[part] = ~loose.reshape(-1, self.predictor.count).any(axis=1)
        return known

    @property
    def ordered(self) -> frozenset[str]:
        response = {self.response} if self.link != "baseline" else set()
        return super().ordered | self.design.ordinal_variables | response

    @cached_property
    def as_reported(self) -> LogitParameterization:
        return LogitParameterization(self, Basis.plain(len(self.names)))

    @cached_property
    def parameterization(self) -> LogitParameterization:
        basis = choose_basis(
            self.short_design,
            lambda: self.as_reported,
            whiten=True,
            n_intercepts=self.predictor.count * (self.link != "baseline"),
            n_trailing=len(self.names) - self.predictor.n_linear,
        )
        return LogitParameterization(self, basis, centred=True)

    def check(self) -> None:
        if (scale := self.specification.scale) is not None:
            centres, spreads = abs(scale.rows.mean(axis=0)), scale.rows.std(axis=0)
            remote = (centres > 100 * spreads) & (spreads > 1e-9 * centres)
            for name in np.array(scale.design.columns)[remote]:
                raise SpecificationError(
                    f"Slopes and thresholds refer to a scale term of 0, and {name} "
                    "lies so far from it that they would be astronomical. Write "
                    f"scale='center({name})'."
                )
        super().check()

    @cached_property
    def leverages(self) -> Array:
        with_ones = np.column_stack([self.rows, np.ones(len(self.rows))])
        basis = linalg.orth(with_ones / column_lengths(with_ones), 1e-10)
        return (basis**2).sum(axis=1)

    @property
    def encompassing_prior(self) -> Prior:
        is_saturated = self.leverages.min() > 1 - 1e-9
        return super().encompassing_prior if is_saturated else LeverageCounts()

    def check_prior(self, prior: Prior, sampling: bool) -> None:
        imaginary = self.penalty(prior, sampling).counts
        if not isinstance(prior, Dirichlet | PseudoCounts):
            return
        surplus = imaginary @ (1 - self.leverages[self.outcomes.groups])
        if surplus > max(_HEAVY_PRIOR * self.counts.sum(), imaginary.sum() / 2):
            warn(
                f"{prior!r} adds to each level at each of the {len(self.rows):,} "
                f"patterns of the predictors: {imaginary.sum():,.0f} imaginary cases "
                f"against {self.counts.sum():,.0f} real ones, which pull all slopes "
                "towards 0. The weight of LeverageCounts() or Jeffreys() does not "
                "grow with the patterns.",
                MeaningWarning,
            )

    def default_prior(self, sampling: bool) -> Prior:
        # Jeffreys' prior vanishes where the slopes do, if they multiply a parameter,
        # and is infinite where nonparallel cumulative curves touch.
        touching = self.link == "cumulative" and self.predictor.varying.any()
        suits = self.predictor.is_linear and not touching
        return Jeffreys() if suits else CloggEliason()

    def for_sampling(self, penalty: Penalty) -> LogitParameterization:
        if self.link == "stereotype" and not self.bears_on_scores(self.constraint):
            raise InferenceError(
                "Free scores are unbounded where the slopes vanish, so their posterior "
                "may be improper. Add constraints=oc.scores().increasing(), or use "
                "fit_map()."
            )
        return self.parameterization

    def bears_on_scores(self, constraint: Constraint) -> bool:
        """Whether some inequality restricts the scores of a stereotype model."""
        if self.link != "stereotype":
            return False
        rows = self.as_reported.bound(constraint)
        slopes = rows.function.slope.array[~rows.equality, self.predictor.n_linear :]
        return bool(slopes.any())

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        tested = self.constraint if only is None else only
        if name != "equality" or not self.bears_on_scores(tested):
            return super().variant(name, only)
        # Scores from 0 to 1 cannot all be equal; the levels are alike without slopes.
        slopes, count = self.predictor.slopes, self.predictor.count
        return self.holding(
            [*slopes, *range(self.predictor.n_linear, len(self.names))],
            [0.0] * len(slopes) + list(np.arange(1, count) / count),
        )

    def starts(self, counts: Array, fitting: Fitting) -> Array:
        parameterization = self.parameterization
        if parameterization.convex and np.median(self.outcomes.totals) < 2:
            # Single cases say nothing of their logits, and tiny chances are no zeros.
            if (warm := fitting.warm) and warm.converged[0] and abs(warm.x).max() < 8:
                return np.broadcast_to(warm.x, (len(counts), 1, parameterization.n))
            margin = counts.reshape(len(counts), -1, parameterization.size).sum(1) + 0.5
            margin /= margin.sum(axis=1, keepdims=True)
            return parameterization.without_effects(margin)[:, None]
        starts = super().starts(counts, fitting)
        if self.product is None:
            return starts
        best = self.product.canonical_start(counts)[:, None]
        return np.hstack([best, starts])[:, : fitting.n_starts]

    @cached_property
    def case_by_case(self) -> ProportionalOdds | None:
        """The quick route for proportional odds with few cases at each pattern."""
        predictor = self.predictor
        plain = self.link == "cumulative" and self.is_logistic and len(predictor.slopes)
        if not plain or predictor.varying.any() or not self.parameterization.convex:
            return None
        if np.median(self.outcomes.totals) > 2:
            return None
        rows = self.rows[:, predictor.terms.positions[0] >= 0]
        return ProportionalOdds(rows, dense(self.parameterization.basis.to_params))

    @cached_property
    def product(self) -> StereotypeProduct | None:
        return stereotype_product(self) if self.link == "stereotype" else None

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
            log_prob, llf = model.log_prob(found.x), -found.value * counts.sum(axis=1)
        estimates = Estimates.at(found.x, log_prob, llf, len(parameterization.rows))
        # Separation is left to the general solver, which follows it to the limit.
        found.converged &= log_prob.min(axis=1) > -300
        return estimates.certified_by(found)

    def _by_firth(self, counts: Array, estimator: Estimator) -> Estimates:
        parameterization = self.parameterization
        design = self.predictor.tangent(self.rows) @ parameterization.basis.to_params
        pairs = counts.reshape(len(counts), -1, 2)
        found = Solution.unsolved(np.zeros((len(counts), parameterization.n)), 0)
        limits = min(estimator.maxiter or 30, 30), estimator.tol or TOL
        for part in slices(len(counts), design.size * parameterization.n):
            found.put(part, firth_mode(design, pairs[part], *limits))
        return self.from_solution(found, counts)

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        parameterization = self.parameterization
        if self.product and self.product.patterns and not fitting.penalty.log_density:
            return self.product.maximise(counts, fitting)
        plain = parameterization.canonical and not len(parameterization.rows)
        if plain and fitting.prior == Jeffreys() and parameterization.size == 2:
            estimates = self._by_firth(counts, fitting)
        elif fitting.prior is None and self.case_by_case:
            estimates = self._by_cases(self.case_by_case, counts, fitting)
        else:
            return super().maximise(counts, fitting)
        if (rest := ~estimates.converged).any():
            estimates.put(rest, super().maximise(counts[rest], fitting))
        return estimates

    def lifted(self, table: Table) -> Self:
        covariates, *scale = (part.lifted(self.table, table) for part in self.parts)
        if covariates is None:
            return self
        spread = scale[0] if scale else None
        return self.changed(
            table=table,
            covariates=covariates,
            impossible=None,
            scale=spread,
            trials=None,
        )

"""The links of the logit model."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from scipy import spatial

from ordcat._common import Array, Matrix, cached_property, slices
from ordcat._tolerances import EXACT_ZERO, NEGLIGIBLE, SAME_FIT, SLIGHT
from ordcat.bayes.jeffreys import informed
from ordcat.bayes.regression_jeffreys import RegressionJeffreys
from ordcat.constraints.algebra import Constraint
from ordcat.constraints.rows import Rows
from ordcat.families.cells.basis import Basis, BasisParameterization
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.space import LogitSpace, RegressionSpace
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import (
    along_axis,
    column_lengths,
    dense,
    triangle_of,
    unit_rows,
)
from ordcat.solvers.problem import Estimates
from ordcat.solvers.proportional_odds import ProportionalOdds
from ordcat.solvers.regression import Coefficients, Logits, LogProbabilities, by_level


def improving_logits(link: str, size: int) -> list[Array]:
    """For each level, the contrasts of logits that keep its chance from falling."""
    unit = np.eye(size - 1)
    if link == "cumulative":
        return [np.vstack([unit[:k][-1:], -unit[k : k + 1]]) for k in range(size)]
    if link == "continuation":
        return [np.vstack([unit[:k], -unit[k : k + 1]]) for k in range(size)]
    scores = np.eye(size)[:, 1:]
    return [scores[k] - np.delete(scores, k, axis=0) for k in range(size)]


class LogitParameterization(BasisParameterization):
    poisson = False

    data: LogitData

    def __init__(self, data: LogitData, basis: Basis, centred: bool = False) -> None:
        super().__init__(data, basis)
        # Else exp of the scale terms at 0 would set the size of all other parameters.
        self.centred = centred and data.predictor.scale_terms is not None
        # Else a predictor far from 0 would tie the intercepts to the scores.
        self.shifted = centred and bool(data.predictor.mean_row.size)
        self.terms = data.terms
        self.link = data.link
        self.size = len(data.specification.outcomes)

    @cached_property
    def params(self) -> Function:
        if self.shifted:
            return self.raw_params - self.data.predictor.effect_at_mean(self.raw_params)
        if not self.centred:
            return self.raw_params
        logs = self.data.predictor.log_units(self.raw_params)
        return self.raw_params * functions.exp(logs)

    def working(self, params: Array) -> Array:
        if self.centred:
            logs = self.data.predictor.log_units(functions.variables(params.shape[1]))
            params = params * np.exp(-logs(params))
        return super().working(self._at_mean(params))

    def _at_mean(self, params: Array) -> Array:
        if not self.shifted:
            return params
        reported = functions.variables(params.shape[1])
        return params + self.data.predictor.effect_at_mean(reported)(params)

    def bound(self, constraint: Constraint) -> Rows:
        """A row that a common unit cannot change stays linear."""
        exact = super().bound(constraint)
        if not (self.centred and len(exact)):
            return exact
        as_reported = LogitParameterization(self.data, Basis.plain(self.params.size))
        plain = as_reported.bound(constraint)
        is_linear = np.arange(self.params.size) < self.data.predictor.n_linear
        free = plain.scale_free(1 * is_linear)
        slope = plain.function.slope.array
        offset = plain.function.offset
        linear = replace(exact, function=self.raw_params.mapped(slope) + offset)
        return linear.exact_unless(free, lambda: exact.function)

    @property
    def space(self) -> RegressionSpace:
        """Not cached: it refers to this, and the circle would keep large fits alive."""
        is_plain = self.canonical and not self.data.predictor.has_offset
        unscaled = self._odds if is_plain else None
        return RegressionSpace(
            **self.space_fields(unscaled=unscaled),
            data=self.data,
            probabilities_at=self.probabilities_at,
        )

    @cached_property
    def reporting_space(self) -> LogitSpace:
        return LogitSpace(
            **self.space_fields(),
            data=self.data,
            probabilities_at=self.probabilities_at,
        )

    def singularity(self, point: Estimates) -> str | None:
        if self.data.link != "stereotype":
            return None
        # The point may be a variant's, whose x has other aliased terms left out.
        chances = np.exp(point.log_prob).reshape(len(self.data.rows), -1)
        if np.ptp(chances, axis=0).max() < SAME_FIT:
            return "the slopes are 0, so the scores are not identified"
        return None

    @cached_property
    def case_by_case(self) -> ProportionalOdds | None:
        """The quick route for proportional odds."""
        predictor = self.data.predictor
        plain = (
            self.link == "cumulative"
            and self.data.is_logistic
            and len(predictor.slopes)
        )
        if (
            not plain
            or predictor.varying.any()
            or predictor.has_offset
            or not self.convex
        ):
            return None
        return ProportionalOdds(self.data.slope_rows, dense(self.basis.to_params))

    def _odds(self) -> Function:
        """Against the first level; constraints on their logs are seen to be linear."""
        logits = self.raw_params.mapped(self.data.predictor.tangent(self.data.rows))
        return functions.exp(self._within(logits, np.eye(self.size)[:, 1:]))

    def _logits_at(self, rows: Array) -> Logits:
        columns = self.data.predictor.columns_of(rows, self.centred or self.shifted)
        return Logits(columns, self._coefficients)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return self.data.predictor.coefficients(self.raw_params)

    @cached_property
    def logits(self) -> Logits:
        """Each pattern's logits, higher against lower."""
        return self._logits_at(self.data.rows)

    def _within(self, function: Function, matrix: Array) -> Function:
        width = matrix.shape[1]
        return function.mapped(along_axis(matrix, (function.size // width, width), 1))

    def _linked(self, logits: Logits) -> LogProbabilities:
        link = self.data.predictor.link_class
        return LogProbabilities(logits, link, self.data.distribution)

    @cached_property
    def regression(self) -> LogProbabilities:
        return self._linked(self.logits)

    @cached_property
    def predictor(self) -> Function:
        return functions.wrap(self.regression, self.n)

    def probabilities_at(self, rows: Array) -> Function:
        log_prob = self._linked(self._logits_at(rows))
        return functions.exp(functions.wrap(log_prob, self.n))

    @property
    def entries(self) -> float:
        """A constraint on probabilities makes the whole Jacobian."""
        by_cell = 10 if self.convex else self.n
        return max(self.outcomes.size * by_cell, self._coefficients.joined.size**2)

    @cached_property
    def model_inequalities(self) -> Function:
        """The cumulative probabilities keep their order at every observed pattern."""
        if self.link != "cumulative":
            return self.nothing
        predictor = self.data.predictor
        rows = self.data.rows
        extremes = _corners(rows[:, np.flatnonzero(predictor.varying)])
        logits = self.raw_params.mapped(predictor.tangent(rows[extremes]))
        return self._within(logits, -np.diff(np.eye(self.size - 1), axis=0))

    @property
    def canonical(self) -> bool:
        softmax = self.link in ("baseline", "adjacent") and self.data.is_logistic
        return softmax and self.data.predictor.is_linear

    @property
    def convex(self) -> bool:
        log_concave = self.data.specification.distr != "cauchit"
        linear = self.data.predictor.is_linear and self.rows.function.is_affine
        return log_concave and linear

    @property
    def straight(self) -> Function | None:
        """A slope and its scale can grow together, while their logits stand still."""
        if self.data.predictor.scale_terms is None:
            return None
        return functions.wrap(self.logits, self.n)

    def _empirical_logits(self, prob: Array) -> Array:
        above = prob[..., ::-1].cumsum(axis=-1)[..., -2::-1]
        top = above if self.link in ("cumulative", "continuation") else prob[..., 1:]
        bottom = prob[..., :-1]
        if self.link == "cumulative":
            bottom = bottom.cumsum(axis=-1)
        elif self.link != "continuation":
            bottom = prob[..., :1]
        if self.data.is_logistic:
            return np.log(top / bottom)
        shares = (top / (top + bottom)).clip(NEGLIGIBLE, 1 - NEGLIGIBLE)
        return self.data.distribution.quantile(shares)

    @cached_property
    def _inverse_gram(self) -> Array:
        """Of the linear part of the logits, for least squares."""
        data = self.data
        design = data.predictor.short_tangent(data.rows)
        design = design * np.sqrt(len(data.rows) * data.predictor.count / len(design))
        sizes = column_lengths(design)
        gram = design.T @ design / np.outer(sizes, sizes)
        return np.linalg.pinv(gram, EXACT_ZERO, hermitian=True) / np.outer(sizes, sizes)

    def without_effects(self, margin: Array) -> Array:
        """The x at which every pattern has these probabilities (batch, levels)."""
        logits = self._empirical_logits(margin)
        if self.link == "baseline":
            return self._fitted_to(np.tile(logits, len(self.data.rows)))
        if self.link == "adjacent":
            logits = np.diff(logits, prepend=0)
        predictor = self.data.predictor
        params = np.zeros((len(margin), self.params.size))
        end = predictor.n_linear
        sign = -1 if self.link == "cumulative" else 1
        params[:, end - predictor.count : end] = sign * logits
        return self.working(params)

    def _fitted_to(self, logits: Array) -> Array:
        predictor = self.data.predictor
        linear = predictor.at(self.data.rows, np.zeros(self.params.size))
        params = linear.gradient(by_level(logits, predictor.count)) @ self._inverse_gram
        if not self.data.predictor.is_linear:  # off the point where rank is lost
            params += 0.02 * self.data.generic_params
        return self.projected(params)

    def projected(self, params: Array) -> Array:
        """The x with the same logits, though aliased parameters must be zero."""
        if not len(self.basis.aliased):
            return self.working(params)
        design = self.data.working_design
        kept = design @ self.basis.to_params
        return np.linalg.lstsq(kept, design @ self._at_mean(params).T, rcond=None)[0].T

    def _rank_one_start(self, logits: Array) -> Array:
        """Scores and slopes from the leading singular vectors of the logits."""
        predictor = self.data.predictor
        rows = self.data.slope_rows
        centre = rows.mean(axis=0)
        count = predictor.count
        slopes = np.linalg.pinv(rows - centre) @ logits
        padded = np.pad((rows - centre) @ slopes, ((0, 0), (0, 0), (1, 0)))
        padded -= padded.mean(axis=2, keepdims=True)
        axis = np.linalg.eigh(padded.transpose(0, 2, 1) @ padded)[1][:, :, -1]
        span = axis[:, -1:] - axis[:, :1]
        clear = (abs(span) > 0.02) & (abs(padded).max(axis=(1, 2))[:, None] > SLIGHT)
        scores = (axis[:, 1:] - axis[:, :1]) / np.where(clear, span, 1)
        scores = np.where(clear, scores, np.arange(1, count + 1) / count)
        common = (slopes * scores[:, None]).sum(axis=2) / (scores**2).sum(
            1, keepdims=True
        )
        common += 0.02 * self.data.generic_params[predictor.slopes]
        intercepts = logits.mean(axis=1) - (common @ centre)[:, None] * scores
        return self.projected(np.hstack([common, intercepts, scores[:, :-1]]))

    def start(self, prob: Array) -> Array:
        prob = prob.reshape(len(prob), -1, self.size)
        logits = self._empirical_logits(prob)
        if self.link == "stereotype":
            return self._rank_one_start(logits)
        x = self._fitted_to(logits.reshape(len(prob), -1))
        if (crossed := (self.model_inequalities(x) < 1e-3).any(axis=1)).any():
            x[crossed] = self.without_effects(prob[crossed].mean(axis=1))
        return x

    def image(self, at: Point, kept: Array) -> tuple[Matrix, int]:
        patterns = np.unique(self.outcomes.groups[kept])
        data = self.data
        if data.predictor.is_linear:
            whole = len(patterns) == self.outcomes.n_groups
            design = (
                data.short_design
                if whole
                else data.predictor.short_tangent(data.rows[patterns])
            )
            return design @ self.basis.to_params, 0
        parts = slices(len(patterns), self.size * self.n)
        logits = (self._logits_at(data.rows[patterns[part]]) for part in parts)
        return triangle_of(
            dense(unit_rows(each.at(at.x).jacobian()[0])) for each in logits
        ), 0

    def log_jeffreys(self, free: Array, exact: bool) -> Function:
        if not self.data.predictor.is_linear:
            return super().log_jeffreys(free, exact)
        outcomes = self.outcomes
        at = Point(self.without_effects(np.full((1, self.size), 1 / self.size)))
        expected = outcomes.expected(at.value(self.predictor))
        basis = informed(
            free, free.T @ self.regression.information(at, expected)[0] @ free
        )
        density = RegressionJeffreys(self.regression, outcomes.totals, basis, exact)
        return functions.wrap(density, self.n)


def _corners(points: Array) -> Array:
    """Rows among which are the corners of the points' convex hull."""
    if not points.shape[1]:
        return np.zeros(1, dtype=int)
    if points.shape[1] == 1:
        return np.unique([points.argmin(), points.argmax()])
    distinct, first = np.unique(points, axis=0, return_index=True)
    if len(distinct) > 50 and points.shape[1] <= 6:
        with contextlib.suppress(spatial.QhullError):
            return first[spatial.ConvexHull(distinct).vertices]
    return first

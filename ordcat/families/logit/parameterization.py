"""The links of the logit model."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import spatial

from ordcat._common import Array, Matrix, cached_property
from ordcat.constraints.algebra import Constraint
from ordcat.constraints.rows import Rows
from ordcat.families.cells.basis import Basis, BasisParameterization
from ordcat.families.logit.space import RegressionSpace
from ordcat.families.parameterization import Parts
from ordcat.solvers import functions
from ordcat.solvers.distributions import log_interval
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import along_axis, column_lengths

if TYPE_CHECKING:
    from ordcat.families.logit.family import LogitFamily


def softmax_scores(link: str, size: int) -> Array:
    """The log probabilities, up to a constant, from the logits."""
    return np.tri(size, size - 1, -1) if link == "adjacent" else np.eye(size)[:, 1:]


def improving_logits(link: str, size: int) -> list[Array]:
    """For each level, the contrasts of logits that keep its chance from falling."""
    unit = np.eye(size - 1)
    if link == "cumulative":
        return [np.vstack([unit[:k][-1:], -unit[k : k + 1]]) for k in range(size)]
    if link == "continuation":
        return [np.vstack([unit[:k], -unit[k : k + 1]]) for k in range(size)]
    scores = softmax_scores(link, size)
    return [scores[k] - np.delete(scores, k, axis=0) for k in range(size)]


class LogitParameterization(BasisParameterization):
    poisson = False

    family: LogitFamily

    def __init__(
        self, family: LogitFamily, basis: Basis, centred: bool = False
    ) -> None:
        super().__init__(family, basis)
        # Else exp of the scale terms at 0 would set the size of all other parameters.
        self.centred = centred and family.predictor.scale_terms is not None
        self.terms, self.link = family.terms, family.link
        self.size = len(family.specification.outcomes)
        self._seen: tuple[Array, Function] | None = None

    @cached_property
    def params(self) -> Function:
        if not self.centred:
            return self.raw_params
        logs = self.family.predictor.log_units(self.raw_params)
        return self.raw_params * functions.exp(logs)

    def working(self, params: Array) -> Array:
        if self.centred:
            logs = self.family.predictor.log_units(functions.variables(params.shape[1]))
            params = params * np.exp(-logs(params))
        return super().working(params)

    def bound(self, constraint: Constraint) -> Rows:
        """A row that a common unit cannot change stays linear."""
        exact = super().bound(constraint)
        if not (self.centred and len(exact)):
            return exact
        plain = self.family.as_reported.bound(constraint)
        is_linear = np.arange(self.params.size) < self.family.predictor.n_linear
        free = plain.scale_free(1 * is_linear)
        slope, offset = plain.function.slope.array, plain.function.offset
        linear = replace(exact, function=self.raw_params.mapped(slope) + offset)
        return linear.exact_unless(free, lambda: exact.function)

    @cached_property
    def space(self) -> RegressionSpace:
        return RegressionSpace(**self.space_fields(), parameterization=self)

    def logits_at(self, rows: Array) -> Function:
        return self.family.predictor.logits(self.raw_params, rows, self.centred)

    @cached_property
    def logits(self) -> Function:
        """Each pattern's logits, higher against lower."""
        return self.logits_at(self.family.rows)

    def _within(self, function: Function, matrix: Array) -> Function:
        width = matrix.shape[1]
        return function.mapped(along_axis(matrix, (function.size // width, width), 1))

    def _softmax(self, logits: Function) -> Function:
        scores = self._within(logits, softmax_scores(self.link, self.size))
        return functions.log_softmax(scores, np.arange(scores.size) // self.size)

    def _between_thresholds(self, logits: Function, cells: Array) -> Function:
        pattern, level = np.divmod(cells, self.size)
        place = pattern * (self.size - 1) + level
        upper = np.where(level > 0, place - 1, -1)
        lower = np.where(level < self.size - 1, place, -1)
        return log_interval(self.family.distribution, logits, upper, lower)

    def linked(self, logits: Function) -> Function:
        """The log probabilities, for any number of patterns."""
        size, unit = self.size, np.eye(self.size - 1)
        if self.link == "cumulative":
            cells = np.arange(logits.size // (size - 1) * size)
            return self._between_thresholds(logits, cells)
        if size > 2 and self.link != "continuation":
            return self._softmax(logits)
        # The log chances of stopping at each level, and then of going past it.
        if self.family.is_logistic:
            steps = functions.log_expit(self._within(logits, np.vstack([-unit, unit])))
        else:
            places = np.arange(logits.size).reshape(-1, size - 1)
            upper = np.hstack([0 * places - 1, places]).ravel()
            lower = np.hstack([places, 0 * places - 1]).ravel()
            steps = log_interval(self.family.distribution, logits, upper, lower)
        if size == 2:
            return steps
        sums = np.hstack([np.eye(size, size - 1), np.tri(size, size - 1, -1)])
        return self._within(steps, sums)

    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        weights = counts + pseudo
        cells = np.flatnonzero(weights.any(axis=0))
        if self.link != "cumulative" or not 0 < len(cells) < 0.6 * weights.shape[1]:
            return super().likelihood(counts, pseudo)
        # With continuous predictors most cells are empty, and need no derivatives.
        if self._seen is None or not np.array_equal(self._seen[0], cells):
            self._seen = cells, self._between_thresholds(self.logits, cells)
        return [(self._seen[1], -weights[:, cells])]

    @cached_property
    def predictor(self) -> Function:
        return self.linked(self.logits)

    def probabilities(self, logits: Function) -> Function:
        # In softmax form, constraints on logits are seen to be linear.
        softmax = self.size == 2 and self.family.is_logistic
        return functions.exp(self._softmax(logits) if softmax else self.linked(logits))

    def probabilities_at(self, rows: Array) -> Function:
        return self.probabilities(self.logits_at(rows))

    @cached_property
    def prob(self) -> Function:
        if self.size == 2:
            return self.probabilities(self.logits)
        return functions.exp(self.predictor)

    @cached_property
    def model_inequalities(self) -> Function:
        """The cumulative probabilities keep their order at every observed pattern."""
        if self.link != "cumulative":
            return self.nothing
        predictor, rows = self.family.predictor, self.family.rows
        extremes = _corners(rows[:, np.flatnonzero(predictor.varying)])
        logits = self.raw_params.mapped(predictor.stacked(rows[extremes]))
        return self._within(logits, -np.diff(np.eye(self.size - 1), axis=0))

    @property
    def canonical(self) -> bool:
        softmax = self.link in ("baseline", "adjacent") and self.family.is_logistic
        return softmax and self.family.predictor.is_linear

    @property
    def convex(self) -> bool:
        log_concave = self.family.specification.distr != "cauchit"
        linear = self.family.predictor.is_linear and self.rows.function.is_affine
        return log_concave and linear

    @property
    def straight(self) -> Function | None:
        """A slope and its scale can grow together, while their logits stand still."""
        return None if self.family.predictor.scale_terms is None else self.logits

    def _empirical_logits(self, prob: Array) -> Array:
        above = prob[..., ::-1].cumsum(axis=-1)[..., -2::-1]
        top = above if self.link in ("cumulative", "continuation") else prob[..., 1:]
        bottom = prob[..., :-1]
        if self.link == "cumulative":
            bottom = bottom.cumsum(axis=-1)
        elif self.link in ("baseline", "stereotype"):
            bottom = prob[..., :1]
        if self.family.is_logistic:
            return np.log(top / bottom)
        shares = (top / (top + bottom)).clip(1e-9, 1 - 1e-9)
        return self.family.distribution.quantile(shares)

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        """Least squares for the linear part: the scaled design, and the weights."""
        family = self.family
        design = family.predictor.stacked(family.rows)
        sizes = column_lengths(design)
        design /= sizes
        return design, np.linalg.pinv(design.T @ design, 1e-13, hermitian=True) / sizes

    def without_effects(self, margin: Array) -> Array:
        """The x at which every pattern has these probabilities (batch, levels)."""
        logits = self._empirical_logits(margin)
        if self.link == "baseline":
            return self._fitted_to(np.tile(logits, len(self.family.rows)))
        predictor = self.family.predictor
        params = np.zeros((len(margin), self.params.size))
        end, sign = predictor.n_linear, -1 if self.link == "cumulative" else 1
        params[:, end - predictor.count : end] = sign * logits
        return self.working(params)

    def _fitted_to(self, logits: Array) -> Array:
        design, weights = self._regression
        params = logits @ design @ weights
        if not self.family.predictor.is_linear:  # off the point where rank is lost
            params += 0.02 * self.family.generic_params
        return self.projected(params)

    def projected(self, params: Array) -> Array:
        """The x with the same logits, though aliased parameters must be zero."""
        if not len(self.basis.aliased):
            return self.working(params)
        design = self.family.short_design
        kept = design @ self.basis.to_params
        return np.linalg.lstsq(kept, design @ params.T, rcond=None)[0].T

    def _rank_one_start(self, logits: Array) -> Array:
        """Scores and slopes from the leading singular vectors of the logits."""
        predictor, rows = self.family.predictor, self.family.rows
        rows = rows[:, predictor.terms.positions[0] >= 0]
        centre, count = rows.mean(axis=0), predictor.count
        slopes = np.linalg.pinv(rows - centre) @ logits
        padded = np.pad((rows - centre) @ slopes, ((0, 0), (0, 0), (1, 0)))
        padded -= padded.mean(axis=2, keepdims=True)
        axis = np.linalg.eigh(padded.transpose(0, 2, 1) @ padded)[1][:, :, -1]
        span = axis[:, -1:] - axis[:, :1]
        clear = (abs(span) > 0.02) & (abs(padded).max(axis=(1, 2))[:, None] > 1e-6)
        scores = (axis[:, 1:] - axis[:, :1]) / np.where(clear, span, 1)
        scores = np.where(clear, scores, np.arange(1, count + 1) / count)
        common = (slopes * scores[:, None]).sum(axis=2) / (scores**2).sum(
            1, keepdims=True
        )
        common += 0.02 * self.family.generic_params[predictor.slopes]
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
        if len(patterns) == self.outcomes.n_groups and self.family.predictor.is_linear:
            return self.family.short_design @ self.basis.to_params, 0
        rows = (patterns[:, None] * (self.size - 1) + np.arange(self.size - 1)).ravel()
        return at.jacobian(self.logits).single()[rows], 0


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

"""The stereotype model as an RC model whose rows are the patterns of the predictors.

Their scores are ``rows @ slopes``, so they lie in a cone. The bilinear engine then
reaches the maxima at which slopes grow without end while scores draw together.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ordcat._common import Array, cached_property
from ordcat._tolerances import COLLINEAR, LEAST_POSITIVE, NEGLIGIBLE, TINY
from ordcat.constraints.rows import Rows
from ordcat.families.cells import engine
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.bilinear.cones import Cone, cone_for
from ordcat.solvers.bilinear.model import Bilinear, row_column_model
from ordcat.solvers.matrices import column_lengths, null_space
from ordcat.solvers.pooling import standardised
from ordcat.solvers.problem import Estimates

# The engine's cost is cubic in the patterns, and the general solver's linear. So beyond
# a few, the engine only takes the fits that the other cannot follow to infinity.
_FEW_PATTERNS = 150
_MOST_PATTERNS = 600
_LEAST_SPAN = 1e-5  # from the first score to the last, as a share of the largest


@dataclass
class StereotypeProduct:
    parameterization: LogitParameterization
    rows: Array  # (patterns, slopes)
    to_slopes: Array  # from the patterns' scores
    levels: Cone
    cone_of_patterns: Callable[[], Cone | None]

    @cached_property
    def patterns(self) -> Cone | None:
        """None if the engine does not suit them."""
        return self.cone_of_patterns() if len(self.rows) <= _MOST_PATTERNS else None

    @property
    def goes_first(self) -> bool:
        return len(self.rows) <= _FEW_PATTERNS and self.patterns is not None

    @cached_property
    def model(self) -> Bilinear:
        assert self.patterns is not None
        return row_column_model(self.patterns, self.levels)

    def _x(self, of_patterns: Array, of_levels: Array, log_prob: Array) -> Array:
        """From both vectors of scores, and the cells (batch, patterns, levels)."""
        of_levels = of_levels - of_levels[:, :1]
        size = abs(of_levels).max(axis=1, keepdims=True)
        slopes = of_patterns @ self.to_slopes.T * (size > 0)
        inside = self.levels.inside
        spare = np.arange(len(inside)) if self.levels.free else inside - inside[0]
        # Without slopes any scores will do.
        of_levels = np.where(slopes.any(axis=1, keepdims=True), of_levels, spare)
        least = _LEAST_SPAN * abs(of_levels).max(axis=1)
        span = of_levels[:, -1]
        span[:] = np.where(abs(span) > least, span, least + LEAST_POSITIVE)
        slopes = slopes * span[:, None]
        scores = of_levels[:, 1:] / span[:, None]
        rest = log_prob[..., 1:] - log_prob[..., :1]
        rest = rest - (slopes @ self.rows.T)[..., None] * scores[:, None]
        return self.parameterization.projected(
            np.hstack([slopes, np.median(rest, axis=1), scores[:, :-1]])
        )

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        found = engine.maxima(self.model, counts + fitting.penalty.counts, fitting)
        log_prob = found.log_prob.reshape(-1, *self.model.shape)
        of_patterns, of_levels = np.hsplit(found.values, [len(self.rows)])
        x = self._x(of_patterns, of_levels, log_prob)
        within = special.log_softmax(log_prob, axis=2).reshape(counts.shape)
        estimates = self.parameterization.evaluated(x, counts, np.maximum(within, -1e4))
        return engine.with_record(estimates, found)

    def canonical_start(self, counts: Array) -> Array:
        """The scores in the cone that correlate most with the predictors.

        Near independence, where local maxima are common, they maximise the likelihood.
        """
        tables = counts.reshape(len(counts), len(self.rows), -1)
        shares = tables / counts.sum(axis=1)[:, None, None]
        weights = shares.sum(axis=2)
        margin = shares.sum(axis=1) + NEGLIGIBLE
        centred = self.rows - (weights @ self.rows)[:, None]
        centred /= np.linalg.norm(centred, axis=1, keepdims=True) + TINY
        spread = (centred * weights[..., None]).swapaxes(1, 2) @ centred
        sums = centred.swapaxes(1, 2) @ shares
        slopes = np.linalg.pinv(spread, COLLINEAR, hermitian=True) @ sums
        between = sums.swapaxes(1, 2) @ slopes / margin[..., None]
        edges = np.eye(self.levels.size) if self.levels.free else self.levels.edges
        scores = np.repeat(edges.T[..., None], len(counts), axis=2)
        masses = np.broadcast_to(margin.T[:, None], scores.shape)
        for _ in range(30):  # the power method, from each edge
            flat = self.levels.project(
                np.einsum("bij,jeb->ieb", between, scores).reshape(len(scores), -1),
                masses.reshape(len(scores), -1),
            )
            scores, sizes = standardised(flat, masses.reshape(flat.shape))
            scores = scores.reshape(masses.shape)
        best = sizes.reshape(len(edges), -1).argmax(axis=0)
        of_levels = scores[:, best, np.arange(len(counts))].T
        of_patterns = centred @ (slopes @ of_levels[..., None])
        log_prob = np.log(margin)[:, None] + of_patterns * of_levels[:, None]
        return self._x(of_patterns[..., 0], of_levels, log_prob)


def stereotype_product(
    parameterization: LogitParameterization, rules: Rows
) -> StereotypeProduct | None:
    """None unless the constraints keep slopes and scores each within a cone."""
    data = parameterization.data
    predictor = data.predictor
    rows = data.slope_rows
    on_slopes, on_intercepts, inner = np.hsplit(
        rules.function.slope.array, [rows.shape[1], predictor.n_linear]
    )
    # A constant is a multiple of the distance from the first score to the last.
    last = rules.function.offset[:, None]
    on_scores = np.hstack([-inner.sum(axis=1, keepdims=True) - last, inner, last])
    of_slopes, of_scores = (np.asarray(m.any(axis=1)) for m in (on_slopes, on_scores))
    tied = on_intercepts.any() or (of_slopes & of_scores).any()
    if tied or not rules.function.is_affine or len(rows) < 2:
        return None

    def cone(matrix: Array, chosen: Array, more: Array, equal: bool) -> Cone | None:
        found = cone_for(
            np.vstack([matrix[chosen], more]),
            np.append(rules.equality[chosen], np.full(len(more), equal)),
        )
        return found if found and found.basis.size else None

    # Any constraint tells the two directions of the scores apart.
    upwards = np.diff(np.eye(predictor.count + 1)[[0, -1]], axis=0)[: len(rules)]
    levels = cone(on_scores, of_scores, upwards, False)
    if levels is None:
        return None
    centred = rows - rows.mean(axis=0)
    units = column_lengths(centred)
    to_slopes = np.linalg.pinv(centred / units, COLLINEAR) / units[:, None]
    estimable = np.allclose(on_slopes @ to_slopes @ centred, on_slopes)

    def of_patterns() -> Cone | None:
        if not (estimable and data.outcomes.totals.all()):
            return None
        outside = null_space(np.vstack([(centred / units).T, np.ones(len(rows))])).T
        return cone(on_slopes @ to_slopes, of_slopes, outside, True)

    return StereotypeProduct(parameterization, rows, to_slopes, levels, of_patterns)

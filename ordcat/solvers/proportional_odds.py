"""The proportional odds likelihood, case by case, for tables that are mostly empty.

With eta = x @ slopes, and F the logistic cdf at eta less a level's two thresholds,
``P(level) = F_upper * (1 - F_lower) * (1 - exp(-gap))``, in which nothing cancels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import TINY_SINGLE
from ordcat.solvers.functions import Point, dense_term
from ordcat.solvers.jacobian import Term
from ordcat.solvers.matrices import Constant
from ordcat.solvers.slots import filled_slots

_NEAR = 0.02  # a Hessian serves for points this near, in whitened coordinates


class ProportionalOdds:
    """``x @ to_params.T`` is the slopes, and then the thresholds."""

    def __init__(self, rows: Array, to_params: Array) -> None:
        self.width = rows.shape[1]
        centre = rows.mean(axis=0)
        # Centred, the two parts of a logit can be exponentiated apart.
        self.design = Constant(rows - centre)
        self.to_params = to_params.copy()
        self.to_params[self.width :] -= centre @ to_params[: self.width]

    def thresholds(self, x: Array) -> tuple[Array, Array]:
        """The thresholds, from minus to plus infinity; and each level's gap."""
        ends = np.full((len(x), 1), np.inf)
        cuts = np.hstack([-ends, x @ self.to_params[self.width :].T, ends])
        return cuts, np.maximum(np.diff(cuts), TINY_SINGLE)

    def parts(self, x: Array, design: Constant) -> tuple[Array, Array, Array]:
        """exp(eta), in one row if all x are equal; exp(thresholds); and the gaps."""
        cuts, gaps = self.thresholds(x)
        distinct = x[:1] if (x == x[0]).all() else x
        eta = design.dot(distinct @ self.to_params[: self.width].T)
        return np.exp(eta), np.exp(cuts), gaps

    def log_prob(self, x: Array) -> Array:
        """(batch, rows * levels)."""
        odds, cuts, gaps = self.parts(x, self.design)
        found = np.empty((len(x), odds.shape[1], gaps.shape[1]))
        inverse = 1 / odds
        for k, share in enumerate(-np.expm1(-gaps.T)[..., None]):
            low = cuts[:, [k]]
            high = 1 / cuts[:, [k + 1]]
            below = low * inverse  # of (1 + low / odds) * (1 + high * odds)
            below += high * odds
            below += 1 + low * high
            np.divide(share, below, out=found[..., k])
        return np.log(found, out=found).reshape(len(x), -1)

    def objective(self, counts: Array) -> Cases:
        """For the counts (batch, rows, levels) of each member."""
        row, levels, weights = filled_slots(counts)
        design = self.design
        if len(row) > counts.shape[1] or not counts.any(axis=(0, 2)).all():
            design = Constant(self.design.array[row])
        return Cases(self, design, levels, weights / weights.sum(axis=1, keepdims=True))


@dataclass(eq=False)
class Cases:
    """Minus the log-likelihood per case; it meets ``problem.Objective``."""

    model: ProportionalOdds
    design: Constant
    levels: Array  # (batch, slots)
    weights: Array
    _laid: list[Array] | None = None
    _last: tuple[Point, list[Array]] | None = None
    _kept: tuple[Array, Array, Array] | None = None  # members, their x and Hessians

    def _layout(self, members: Array, gaps: Array) -> list[Array]:
        """Some members' weights, their places among the levels, and level totals."""
        if self._laid is None or not np.array_equal(self._laid[0], members):
            weights = self.weights[members]
            firsts = np.arange(0, gaps.size, gaps.shape[1])
            places = self.levels[members] + firsts[:, None]
            totals = self._by_level(weights, places, gaps)
            self._laid = [members, weights, places, totals]
        return self._laid[1:]

    def _state(self, at: Point, members: Array) -> list[Array]:
        """Weights, places, 1/F_upper, 1/(1 - F_lower), gaps and totals."""
        if self._last is None or self._last[0] is not at:
            odds, cuts, gaps = self.model.parts(at.x, self.design)
            weights, places, totals = self._layout(members, gaps)
            upper = cuts[:, :-1].take(places)
            lower = cuts[:, 1:].take(places)
            upper /= odds
            np.divide(odds, lower, out=lower)
            upper += 1
            lower += 1
            self._last = at, [weights, places, upper, lower, gaps, totals]
        return self._last[1]

    @staticmethod
    def _by_level(values: Array, places: Array, gaps: Array) -> Array:
        totals = np.bincount(places.ravel(), values.ravel(), gaps.size)
        return totals.reshape(gaps.shape)

    def value(self, at: Point, members: Array) -> Array:
        weights, places, upper, lower, gaps, totals = self._state(at, members)
        spans = totals * np.log(-np.expm1(-gaps))
        return np.einsum("bm,bm->b", weights, np.log(upper * lower)) - spans.sum(axis=1)

    def gradient(self, at: Point, members: Array) -> Array:
        weights, places, upper, lower, gaps, totals = self._state(at, members)
        upper = weights / upper
        lower = weights / lower
        first, second = (self._by_level(each, places, gaps) for each in (upper, lower))
        spread = totals / np.expm1(gaps)
        of_cuts = (totals - first + spread)[:, 1:] - (totals - second + spread)[:, :-1]
        of_slopes = self.design.transposed.dot(upper - lower)
        return np.hstack([of_slopes, of_cuts]) @ self.model.to_params

    def curvature(self, at: Point, members: Array) -> list[Term]:
        """Near enough for Newton's method; exact in a first call with one member."""
        if self._kept is not None:
            known, x, hessians = self._kept
            places = np.searchsorted(known, members).clip(max=len(known) - 1)
            if (known[places] == members).all() and abs(x[places] - at.x).max() < _NEAR:
                return [dense_term(hessians[places])]
        state = self._state(at, members)
        if len(members) > 1 and (at.x == at.x[0]).all():  # replicates, at their start
            first = self._hessians(members[:1], *(each[:1] for each in state))
            return [dense_term(first.repeat(len(members), axis=0))]
        self._kept = members, at.x, self._hessians(members, *state)
        return [dense_term(self._kept[2].copy())]

    def _hessians(self, members: Array, *state: Array) -> Array:
        weights, _, upper, lower, gaps, totals = state
        upper, lower = (weights * (each - 1) / (each * each) for each in (upper, lower))
        width = self.model.width
        to_params = self.model.to_params
        levels = self.levels[members]
        hessian = np.zeros((len(members), len(to_params), len(to_params)))
        hessian[:, :width, :width] = self.design.cross(upper + lower, self.design)
        second_order = totals / (2 * np.sinh(gaps / 2)) ** 2
        above = levels == 0
        for k, place in enumerate(range(width, len(to_params))):
            below = above
            above = levels == k + 1
            density = lower * below + upper * above
            across = -self.design.transposed.dot(density)
            hessian[:, place, :width] = hessian[:, :width, place] = across
            hessian[:, place, place] = (
                density.sum(axis=1) + second_order[:, k] + second_order[:, k + 1]
            )
            if k:
                neighbours = [place - 1, place]
                hessian[:, neighbours[::-1], neighbours] = -second_order[:, [k]]
        return to_params.T @ hessian @ to_params

    def reach(self, at: Point, step: Array, members: Array) -> Array:
        change = step @ self.model.to_params.T
        width = self.model.width
        gaps = self.model.thresholds(at.x)[1][:, 1:-1]
        closing = (-3.3 * np.diff(change[:, width:]) / gaps).max(axis=1)
        of_slopes = abs(self.design.dot(change[:, :width])).max(axis=1) / 2
        return np.maximum(of_slopes, closing)

    def padded(self, members: Array, amount: Array) -> Cases:
        return self

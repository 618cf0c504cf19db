"""Block ascent: a projected Newton step on each vector in turn.

The batch is the last axis here, which makes small tables fast.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat.solvers.bilinear.model import Axes, Bilinear, Product

TINY = 1e-100
LEFT_OUT = -1e30  # the log probability of a cell that cannot occur
_REACH = 2.0  # the most that one step may move a log probability


@dataclass
class Climbers:
    """One start on one table for each member."""

    table: Array
    shares: Array  # (*table, batch), adding up to 1
    log_prob: Array
    values: Array  # (all vectors, batch)
    gain: Array  # of the log-likelihood per case in the last sweep, to second order
    starts: Array  # how many starts have met in this member

    def take(self, chosen: Array) -> Climbers:
        return Climbers(*(getattr(self, f.name).take(chosen, -1) for f in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Climbers]) -> Climbers:
        return cls(
            *(
                np.concatenate([getattr(p, f.name) for p in parts], -1)
                for f in fields(cls)
            )
        )

    def llf(self) -> Array:
        """Poisson's, per case: sum(shares * log p - p)."""
        terms = self.shares * self.log_prob - np.exp(self.log_prob)
        return np.nan_to_num(
            terms.reshape(-1, len(self.table)).sum(axis=0), nan=-np.inf
        )


def summed(
    model: Bilinear, axes: Axes, cells: Array, weights: Array | None = None
) -> Array:
    """``cells * weights`` summed over all but some axes, which keep their places."""
    every = list(range(cells.ndim))
    if weights is None:
        return cells.sum(tuple(k for k in every[:-1] if k not in axes), keepdims=True)
    found = np.einsum(cells, every, weights, every, [*axes, every[-1]])
    return found.reshape(*model.laid(axes), -1)


def fit_margin(model: Bilinear, axes: Axes, log_prob: Array, totals: Array) -> Array:
    """A step of proportional fitting, in place. Returns its gain."""
    fitted = summed(model, axes, np.exp(log_prob)) + TINY
    shift = np.log(totals / fitted)
    log_prob += shift
    return ((totals - fitted) * shift).reshape(-1, shift.shape[-1]).sum(axis=0) / 2


class Sweeper:
    def __init__(self, model: Bilinear) -> None:
        self.model = model
        # For each vector: the axes along which it lies, the margin whose effects move
        # with it, and its uses along those axes.
        self.plan: list[list[tuple[Axes, Axes | None, list[tuple[Product, int]]]]] = []
        for uses in model.uses:
            by_axes: dict[Axes, list[tuple[Product, int]]] = {}
            for product, place in uses:
                by_axes.setdefault(product.factors[place].axes, []).append(
                    (product, place)
                )
            self.plan.append(
                [
                    (
                        axes,
                        next((m for m in model.margins if {*axes} <= {*m}), None),
                        alike,
                    )
                    for axes, alike in by_axes.items()
                ]
            )
        moved = {margin for steps in self.plan for _, margin, _ in steps}
        self.other_margins = [m for m in model.margins if m not in moved]

    def sweep(self, climbers: Climbers, count: int, enough: float = 0.0) -> None:
        """In place, ``count`` times or until no member gains more than ``enough``."""
        model = self.model
        totals = {m: summed(model, m, climbers.shares) + TINY for m in model.margins}
        for _ in range(count):
            _progress.pulse()
            gain = np.zeros(len(climbers.table))
            for margin in self.other_margins:
                gain += fit_margin(model, margin, climbers.log_prob, totals[margin])
            for vector in range(len(model.vectors)):
                gain += self._step(vector, climbers, totals)
            climbers.gain = gain
            if gain.max() <= enough:
                break

    def _step(
        self, vector: int, climbers: Climbers, totals: dict[Axes, Array]
    ) -> Array:
        """Newton's step with the effects of a margin profiled out.

        A level then has the gradient ``sum(observed * w) - total * mean(w)`` and the
        curvature ``total * var(w)``, where w is the product of the other factors and
        its moments are those of the fitted cells within the margin.
        """
        model, log_prob, batch = self.model, climbers.log_prob, len(climbers.table)
        cone, weights = model.vectors[vector]
        fitted, values = np.exp(log_prob), climbers.values[model.spans[vector]]
        gradient = curvature = reach = np.zeros(1)
        moves, gain = [], np.zeros(batch)
        for axes, margin, uses in self.plan[vector]:
            others = (model.multiplied(p, climbers.values, place) for p, place in uses)
            other = functools.reduce(np.add, others)
            within = axes if margin is None else margin
            mean = summed(model, within, fitted, other)
            spread = summed(model, within, fitted, other * other)
            slope, shift = summed(model, within, climbers.shares, other), None
            if margin is None:
                slope -= mean
                bend = spread
            else:
                mass = summed(model, margin, fitted) + TINY
                mean /= mass
                spread = spread / mass - mean * mean
                slope -= totals[margin] * mean
                bend, shift = totals[margin] * spread, np.log(totals[margin] / mass)
                gain += ((totals[margin] - mass) * shift).reshape(-1, batch).sum(axis=0)
            if within != axes:
                slope, bend = summed(model, axes, slope), summed(model, axes, bend)
            gradient = gradient + slope.reshape(-1, batch)
            curvature = curvature + bend.reshape(-1, batch)
            reach = reach + abs(other).reshape(-1, other.shape[-1]).max(axis=0)
            moves.append((axes, other, mean, spread, shift))
        # Where the other factors all but vanish, the gradient is rounding error.
        curvature = (
            np.maximum(curvature, (abs(gradient) / _REACH + 1e-12 * reach) * reach)
            + 1e-18
        )
        step = cone.project(values + gradient / curvature, curvature) - values
        repeated = len(moves) > 1
        if repeated:
            log_prob -= model.interaction(climbers.values)
        values += step
        if repeated:
            log_prob += model.interaction(climbers.values)
        for axes, other, mean, spread, shift in moves:
            laid = step.reshape(*model.laid(axes), batch)
            if not repeated:
                log_prob += laid * other
            if shift is not None:
                log_prob += shift / len(moves) - laid * (mean + laid * spread / 2)
        centre(values, weights)
        return (gain + np.einsum("ib,ib,ib->b", step, step, curvature)) / 2


def centre(values: Array, weights: Sequence[Array]) -> None:
    """Take the weighted means out of scores (size, batch), in place."""
    if len(weights) == 1:
        values -= weights[0] @ values
    elif weights:
        grid = values.reshape(*map(len, weights), -1)
        grid -= np.tensordot(weights[0], grid, 1)
        grid -= (weights[1] @ grid)[:, None]

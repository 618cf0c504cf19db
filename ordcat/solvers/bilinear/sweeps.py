"""Block ascent: a projected Newton step on each vector in turn."""

from __future__ import annotations

import functools
import string
from typing import NamedTuple

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat._tolerances import TINY, TRACE_SHARE
from ordcat.solvers.bilinear.members import EngineRuns
from ordcat.solvers.bilinear.model import Axes, Bilinear, Product

LEFT_OUT = -1e30  # the log probability of a cell that cannot occur
_REACH = 2.0  # the most that one step may move a log probability


@functools.cache
def _subscripts(ndim: int, axes: Axes, operands: int) -> str:
    every = string.ascii_letters[:ndim]
    return f"{','.join([every] * operands)}->{''.join(every[k] for k in (*axes, -1))}"


def summed(model: Bilinear, axes: Axes, *factors: Array) -> Array:
    """A product of arrays (*table, batch), summed to some axes, which stay in place."""
    found = np.einsum(_subscripts(len(model.shape) + 1, axes, len(factors)), *factors)
    return found.reshape(*model.laid[axes], -1)


def fit_margin(model: Bilinear, axes: Axes, log_prob: Array, totals: Array) -> Array:
    """A step of proportional fitting, in place. Returns twice its gain, by level."""
    fitted = summed(model, axes, np.exp(log_prob)) + TINY
    log_prob += (shift := np.log(totals / fitted))
    return (totals - fitted) * shift


class _Role(NamedTuple):
    """The uses of a vector along the same axes."""

    axes: Axes
    margin: Axes | None  # whose effects move with the vector
    uses: list[tuple[Product, int]]


def _roles(model: Bilinear, vector: int) -> list[_Role]:
    found: dict[Axes, _Role] = {}
    for product, place in model.uses[vector]:
        axes = product.factors[place].axes
        margin = next((m for m in model.margins if {*axes} <= {*m}), None)
        found.setdefault(axes, _Role(axes, margin, [])).uses.append((product, place))
    return list(found.values())


class Sweeper:
    def __init__(self, model: Bilinear) -> None:
        self.model = model
        self.roles = [_roles(model, k) for k in range(len(model.vectors))]
        moved = {role.margin for roles in self.roles for role in roles}
        self.other_margins = [m for m in model.margins if m not in moved]

    def sweep(self, runs: EngineRuns, count: int, enough: float = 0.0) -> None:
        """Update each vector in turn, ``count`` times ("Scores" in the mathematics).

        Values (vectors, batch) and log probabilities (cells, batch) change in place.
        It stops early once no member gains more than ``enough``.
        """
        model = self.model
        shape = (*self.model.shape, len(runs.source))
        shares = runs.shares.reshape(shape)
        log_prob = runs.log_prob.reshape(shape)
        totals = {m: summed(model, m, shares) + TINY for m in model.margins}
        for _ in range(count):
            _progress.pulse()
            gain = np.zeros(shape[-1])
            for margin in self.other_margins:
                gains = fit_margin(model, margin, log_prob, totals[margin])
                gain += summed(model, (), gains).ravel()
            for vector in range(len(model.vectors)):
                self._step(vector, runs.values, log_prob, shares, totals, gain)
            runs.iterations = runs.iterations + 1
            runs.gain = gain / 2
            if runs.gain.max() <= enough:
                break

    def _step(
        self,
        vector: int,
        values: Array,
        log_prob: Array,
        shares: Array,
        totals: dict[Axes, Array],
        gain: Array,
    ) -> None:
        """Newton's step with the effects of a margin profiled out, in place.

        A level then has the gradient ``sum(observed * w) - total * mean(w)`` and the
        curvature ``total * var(w)``, where w is the product of the other factors and
        its moments are those of the fitted cells within the margin.
        """
        model = self.model
        fitted = np.exp(log_prob)
        batch = len(gain)
        span = model.spans[vector]
        slopes = []
        bends = []
        reaches = []
        moves = []
        for axes, margin, uses in self.roles[vector]:
            other = _total([model.multiplied(p, values, place) for p, place in uses])
            within = axes if margin is None else margin
            mean = summed(model, within, fitted, other)
            spread = summed(model, within, fitted, other * other)
            slope = summed(model, within, shares, other)
            shift = None
            if margin is None:
                slope -= mean
                second_order = spread
            else:
                total = totals[margin]
                mass = summed(model, margin, fitted) + TINY
                mean /= mass
                spread = spread / mass - mean * mean
                slope -= total * mean
                second_order = total * spread
                shift = np.log(total / mass)
                gain += summed(model, (), total - mass, shift).ravel()
            if slope.size > (span.stop - span.start) * batch:
                slope = summed(model, axes, slope)
                second_order = summed(model, axes, second_order)
            slopes.append(slope.reshape(-1, batch))
            bends.append(second_order.reshape(-1, batch))
            reaches.append(abs(other).reshape(-1, other.shape[-1]).max(axis=0))
            moves.append((axes, mean, spread, shift))
        gradient = _total(slopes)
        reach = _total(reaches)
        # Where the other factors all but vanish, the gradient is rounding error.
        least = (abs(gradient) / _REACH + TRACE_SHARE * reach) * reach
        curvature = np.maximum(_total(bends), least) + 1e-18
        before = values[span]
        if len(moves) > 1:  # in a square, a full step swings to the other sign of phi
            curvature *= 2
        cone = model.vectors[vector].cone
        after = cone.project(before + gradient / curvature, curvature)
        step = after - before
        gain += np.einsum("ib,ib,ib->b", step, step, curvature)
        if len(moves) == 1:
            log_prob += step.reshape(*model.laid[axes], batch) * other
        else:  # the vector multiplies itself
            log_prob -= model.interaction(values).reshape(log_prob.shape)
            values[span] = after
            log_prob += model.interaction(values).reshape(log_prob.shape)
        for axes, mean, spread, shift in moves:
            if shift is not None:
                laid = step.reshape(*model.laid[axes], batch)
                log_prob += shift / len(moves) - laid * (mean + laid * spread / 2)
        values[span] = model.centring[span, span] @ after


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])

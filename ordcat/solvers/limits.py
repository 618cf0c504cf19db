"""Which functions of the parameters are infinite where some probabilities vanish."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, slices
from ordcat._tolerances import EXACT_ZERO, TINY
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.general import BINDING

_ROUTES = 6
_AFFORDABLE = 2e10  # operations for one fit


def with_limits(
    values: Array,
    function: Function,
    x: Array,
    log_prob: Function,
    vanishing: Array,
    constraints: Function,
    equality: Array,
) -> Array:
    """``values`` of a function at each row of x, with ±inf where it diverges.

    A route to the limit lowers the ``vanishing`` log probabilities further, and keeps
    the others and the binding constraints as they are. A value that rises on one
    route and falls on another, as 0 / 0 does, is NaN.
    """
    members = np.flatnonzero(vanishing.any(axis=1))
    cost = log_prob.size * x.shape[1]
    if not len(members) or cost * x.shape[1] > _AFFORDABLE:
        return values
    values = values.copy()
    paces = np.random.default_rng(0).uniform(0.3, 3, (log_prob.size, _ROUTES))
    paces[:, 0] = 1
    for part in slices(len(members), 4 * (cost + function.size * x.shape[1])):
        chosen = members[part]
        at = Point(x[chosen])
        gone = vanishing[chosen]
        with np.errstate(all="ignore"):
            binding = equality | (at.value(constraints) < BINDING)
            depth = np.maximum(-at.value(log_prob), 1)
            slopes = (
                at.jacobian(log_prob).stack() / np.where(gone, depth, 1e-4)[..., None]
            )
            held = at.jacobian(constraints).stack() * (1e4 * binding[:, :, None])
            system = np.nan_to_num(np.concatenate([slopes, held], axis=1))
            units = np.linalg.norm(system, axis=1, keepdims=True) + TINY
            inverse = np.linalg.pinv(system / units, rcond=EXACT_ZERO)
            inverse = inverse[:, :, : log_prob.size]
            routes = inverse @ (-paces * gone[:, :, None]) / units.swapaxes(1, 2)
            usable = ((slopes @ routes < 0.01) | ~gone[..., None]).all(1, keepdims=True)
            usable[:, :, 0] = True
            change = np.nan_to_num(at.jacobian(function).stack() @ routes) * usable
        least = np.clip(0.3 * abs(values[chosen]), 0.1, 3)[:, :, None]
        rises = (change > least).any(axis=2)
        falls = (change < -least).any(axis=2)
        limits = [np.nan, np.inf, -np.inf]
        values[chosen] = np.select(
            [rises & falls, rises, falls], limits, values[chosen]
        )
    return values

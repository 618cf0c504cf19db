"""The two loops that solvers share: a line search, and steps to a fixed point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ordcat import _progress
from ordcat._common import Array


def backtrack(
    accepts: Callable[[Array, int], Array],
    length: Array,
    attempts: int,
    factor: float = 0.5,
) -> Array:
    """Shorten each member's step, in place, until it is accepted.

    ``accepts(members, attempt)`` tries the steps of some members at their present
    ``length``, keeps those that are good, and says which. Returns the members that
    found none.
    """
    pending = np.arange(len(length))
    for attempt in range(attempts):
        if not len(pending):
            break
        pending = pending[~accepts(pending, attempt)]
        length[pending] *= factor
    return pending


def iterate(
    step: Callable[[Array, Array], Array], size: int, count: int, tol: float
) -> tuple[Array, Array]:
    """Repeat an ascent such as EM, for each member until it gains less than ``tol``.

    ``step(members, values)`` moves some members on from their last values, and gives
    the new ones. Returns the last values and the last gains.
    """
    live = np.arange(size)
    values = np.full(size, -np.inf)
    gains = np.full(size, np.inf)
    for _ in range(count):
        if not len(live):
            break
        _progress.pulse()
        reached = step(live, values[live])
        gains[live] = abs(reached - values[live])
        values[live] = reached
        live = live[gains[live] >= tol]
    return values, gains

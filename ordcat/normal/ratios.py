"""Intervals for a ratio whose divisor may be zero."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import HALF_PRECISION, TINY

_HALVINGS = 70


def ratio_ends(numerator: Array, divisor: Array, correlation: Array) -> Array:
    """(2, elements), from each side's estimate, lower and upper end (3, elements).

    A ratio r is kept if the interval of ``numerator - r * divisor`` holds zero. That is
    Fieller's interval, in the form that allows for skewed sides (Donner and Zou 2012).
    Where the divisor may have either sign, there is no bound.
    """
    is_negative = divisor[1] + divisor[2] < 0
    numerator, divisor = (
        np.where(is_negative, -each[[0, 2, 1]], each) for each in (numerator, divisor)
    )
    units = [np.maximum(abs(each).max(axis=0), TINY) for each in (numerator, divisor)]
    top, bottom = numerator / units[0], divisor / units[1]

    def is_rejected(angle: Array, side: int) -> Array:
        """Of the ratio tan(angle), as too high or as too low."""
        own = np.cos(angle) * abs(top[1 + (side > 0)] - top[0])
        other = np.sin(angle) * abs(
            np.where(side * angle > 0, bottom[1], bottom[2]) - bottom[0]
        )
        reach = np.sqrt(
            np.maximum(own**2 + other**2 - 2 * correlation * own * other, 0)
        )
        return side * (np.sin(angle) * bottom[0] - np.cos(angle) * top[0]) > reach

    ends = []
    for side in (-1, 1):
        inside = np.arctan2(top[0], abs(bottom[0]))
        outside = np.full(inside.shape, side * np.pi / 2)
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            rejected = is_rejected(middle, side)
            inside, outside = (
                np.where(rejected, inside, middle),
                np.where(rejected, middle, outside),
            )
        is_open = (np.cos(inside) < HALF_PRECISION) | (bottom[1] < -HALF_PRECISION)
        ends.append(
            np.where(is_open, side * np.inf, np.tan(inside) * units[0] / units[1])
        )
    return np.array(ends)

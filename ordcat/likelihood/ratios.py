"""Ratios whose divisor may be zero: their values there, and intervals from draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ordcat._common import Array, listing, slices, tidied, warn
from ordcat._tolerances import EXACT_ZERO, SOLVED_ZERO
from ordcat.constraints.bound import BoundQuantity, Fraction
from ordcat.exceptions import BoundaryWarning
from ordcat.normal.tables import percentile_intervals
from ordcat.solvers.functions import Function


def at_each(function: Function, x: Array) -> Array:
    """(rows of x, elements), a few rows at a time."""
    with np.errstate(all="ignore"):
        parts = slices(len(x), 8 * function.width)
        return np.vstack([function(x[part]) for part in parts])


def with_poles(values: Array, fraction: Fraction, x: Array) -> Array:
    """±inf where the divisor is zero; NaN for 0 / 0, and if it is zero at all x."""
    top, bottom = (at_each(side, x) for side in fraction[:2])
    elsewhere = x[:1] + np.random.default_rng(0).uniform(0, 0.1, x.shape[1])
    is_always_zero = abs(at_each(fraction.divisor, elsewhere)) < EXACT_ZERO
    is_undefined = is_always_zero | (abs(top) < SOLVED_ZERO) | np.isnan(values)
    at_pole = np.where(is_undefined, np.nan, np.copysign(np.inf, top))
    return np.where(abs(bottom) < SOLVED_ZERO, at_pole, values)


def warn_if_open(table: pd.DataFrame) -> None:
    """Of the ratios in a table of intervals that have an infinite end."""
    is_open = np.isinf(table[["lower", "upper"]]).any(axis=1)
    if len(names := table.index[is_open & table["estimate"].notna()]):
        warn(
            f"The divisor may be zero at {listing(map(tidied, names), 4)}, so there "
            "the ratio has no finite interval. Report the divisor itself, such as the "
            "risk difference.",
            BoundaryWarning,
        )


def intervals_from_draws(
    bound: BoundQuantity,
    x: Array,
    draws: Array,
    index: pd.Index,
    alpha: float,
    centre: Array | None = None,
) -> pd.DataFrame:
    """Percentiles of a quantity's ``draws`` at x; the centre is by default their mean.

    A ratio whose divisor may be zero has no mean, so its sides' means are divided.
    """
    if bound.fraction is None:
        return percentile_intervals(draws, index, alpha, centre)
    top, bottom = (at_each(side, x) for side in bound.fraction[:2])
    if centre is None:
        with np.errstate(all="ignore"):
            centre = top.mean(axis=0) / bottom.mean(axis=0)
        centre[np.isnan(draws).all(axis=0)] = np.nan
    table = percentile_intervals(draws, index, alpha, centre)
    low, high = np.quantile(bottom, [alpha / 2, 1 - alpha / 2], axis=0)
    has_either_sign = (low < -SOLVED_ZERO) & (high > SOLVED_ZERO)
    table.loc[has_either_sign, ["std_err", "lower", "upper"]] = np.inf, -np.inf, np.inf
    warn_if_open(table)
    return table

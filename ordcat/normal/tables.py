"""Tables of estimates with their errors and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import Array, check_alpha
from ordcat._tolerances import HALF_PRECISION


def interval_table(index: pd.Index, *columns: Array) -> pd.DataFrame:
    names = ["estimate", "std_err", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns), index, names)


def scaled_ends(
    values: Array, offsets: Array, limits: tuple[Array | float, Array | float]
) -> Array:
    """``values + offsets`` (2, elements), on the log or logit scale if bounded."""
    low, high = (np.broadcast_to(limit, values.shape) for limit in limits)
    values = np.clip(values, low, high)
    with np.errstate(all="ignore"):
        share = (values - low) / (high - low)
        edge = np.where(np.isfinite(low), low, high)
        ends = values + offsets
        moved = offsets / (high - low) / (share * (1 - share))
        logit = low + (high - low) * special.expit(special.logit(share) + moved)
        log = edge + (values - edge) * np.exp(offsets / (values - edge))
        inside = np.minimum(values - low, high - values) >= HALF_PRECISION
        ends = np.where(inside & np.isfinite(edge), log, ends)
        ends = np.where(inside & np.isfinite(high - low), logit, ends)
    return np.where(np.isinf(offsets), offsets, ends).clip(low, high)


def percentile_intervals(
    draws: Array, index: pd.Index, alpha: float, centre: Array | None = None
) -> pd.DataFrame:
    """Summarise (draws, elements), leaving out draws where an element is undefined."""
    check_alpha(alpha)
    huge = 1e150  # stands for infinity, between which and a number nothing interpolates
    frame = pd.DataFrame(np.clip(draws, -huge, huge))
    with np.errstate(all="ignore"):
        ends = frame.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
        ends = np.where(abs(ends) > huge**0.9, ends * np.inf, ends)
        middle = frame.mean().to_numpy() if centre is None else centre
        errors = np.where(np.isinf(draws).any(axis=0), np.inf, frame.std())
        return interval_table(index, middle, errors, *ends)


def scaled_offsets(
    values: Array, targets: Array, limits: tuple[Array | float, Array | float]
) -> Array:
    """The inverse of :func:`scaled_ends`: the offsets that lead to some targets."""
    low, high = (np.broadcast_to(limit, values.shape) for limit in limits)
    targets = np.clip(targets, low, high)
    with np.errstate(all="ignore"):
        share, wanted = ((each - low) / (high - low) for each in (values, targets))
        edge = np.where(np.isfinite(low), low, high)
        logit = (
            (special.logit(wanted) - special.logit(share))
            * (high - low)
            * share
            * (1 - share)
        )
        log = np.log((targets - edge) / (values - edge)) * (values - edge)
        inside = np.minimum(values - low, high - values) >= HALF_PRECISION
        offsets = np.where(inside & np.isfinite(edge), log, targets - values)
    return np.where(inside & np.isfinite(high - low), logit, offsets)

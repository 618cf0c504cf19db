"""Tables of estimates with their errors and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import Array, check_alpha, slices
from ordcat.constraints.bound import Bound


def _table(index: pd.Index, *columns: Array) -> pd.DataFrame:
    names = ["estimate", "std_err", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns), index, names)


def normal_intervals(
    values: Array,
    errors: Array,
    index: pd.Index,
    alpha: float,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> pd.DataFrame:
    """Wald intervals, on the log or logit scale where the range is bounded."""
    check_alpha(alpha)
    low, high = limits
    values = np.clip(values, low, high)
    reach = special.ndtri(1 - alpha / 2) * errors * np.array([[-1.0], [1.0]])
    with np.errstate(all="ignore"):
        if np.isfinite(low) and np.isfinite(high):
            share = (values - low) / (high - low)
            moved = reach / (high - low) / (share * (1 - share))
            ends = low + (high - low) * special.expit(special.logit(share) + moved)
        elif np.isfinite(low) or np.isfinite(high):
            edge = low if np.isfinite(low) else high
            ends = edge + (values - edge) * np.exp(reach / (values - edge))
        else:
            ends = values + reach
        on_edge = np.minimum(values - low, high - values) < 1e-8
        ends = np.where(on_edge, np.clip(values + reach, low, high), ends)
    ends = np.where(np.isinf(errors), np.array([[low], [high]]), ends)
    return _table(index, values, errors, *ends)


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
        return _table(
            index,
            middle,
            np.where(np.isinf(draws).any(axis=0), np.inf, frame.std()),
            *ends,
        )


def values_at(bound: Bound, x: Array) -> Array:
    """A quantity for each row of x; NaN where it is undefined."""
    with np.errstate(all="ignore"):
        parts = [bound.function(x[part]) for part in slices(len(x), 8 * x.shape[1])]
    exists = bound.exists(x)[:, None] if bound.exists else True
    return np.where(bound.defined.ravel() & exists, np.vstack(parts), np.nan)

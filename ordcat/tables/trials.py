"""Grouped binomial data, as rows of failures and rows of successes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.exceptions import DataError
from ordcat.tables.frames import column_of
from ordcat.tables.long import chosen_rows, row_counts
from ordcat.tables.table import Cases, Table


def split_trials(
    frame: pd.DataFrame, response: str, trials: Any, weights: Any, subset: Any
) -> tuple[pd.DataFrame, Array]:
    """The chosen rows twice, with the response 0 and then 1, and the count of each."""
    rows = chosen_rows(frame, subset)
    chosen = frame.iloc[rows]
    successes = row_counts(frame, column_of(frame, response), rows)
    if isinstance(trials, (int, np.integer)):
        trials = np.full(len(frame), trials)
    totals = row_counts(frame, trials, rows)
    assert successes is not None and totals is not None
    if (over := np.flatnonzero(successes > totals)).size:
        raise DataError(
            f"{response!r} exceeds the trials in row {chosen.index[over[0]]!r}: "
            f"{successes[over[0]]:g} of {totals[over[0]]:g}. It must count the "
            "successes."
        )
    if successes.max(initial=0) <= 1 < totals.max(initial=0) and (successes % 1).any():
        raise DataError(
            f"{response!r} holds proportions, but must count the successes. Multiply "
            "it by the trials."
        )
    repeats = row_counts(frame, weights, rows)
    counts = np.stack([totals - successes, successes])
    counts *= 1 if repeats is None else repeats
    doubled = pd.concat([chosen, chosen], ignore_index=True)
    doubled[column_of(frame, response).name] = np.repeat([0, 1], len(chosen))
    return doubled, counts.ravel()


def with_original_rows(table: Table, frame: pd.DataFrame, subset: Any) -> Table:
    """Predictions are for the user's rows, not for their halves."""
    assert table.cases is not None
    patterns = table.cases.patterns.reshape(2, -1).max(axis=0)
    labels = frame.index[chosen_rows(frame, subset)]
    return replace(table, cases=Cases(labels, patterns))

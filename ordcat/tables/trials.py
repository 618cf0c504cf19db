"""Grouped binomial data: each row's failures and successes, and their spread."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import Array
from ordcat.exceptions import DataError
from ordcat.storage.codec import storable
from ordcat.tables.table import Cases, Table


@storable
class Trials(NamedTuple):
    outcomes: Array  # (2, rows): the failures and the successes
    repeats: Array  # how often each row occurs

    def misfit(self, chances: Array) -> tuple[float, float, float]:
        """G², X² and the number of rows, for chances (2, rows), NaN if unused."""
        expected = self.outcomes.sum(axis=0) * chances
        used = (expected > 0).all(axis=0)
        seen = self.outcomes[:, used]
        expected = expected[:, used]
        repeats = self.repeats[used]
        deviance = 2 * special.rel_entr(seen, expected).sum(axis=0) @ repeats
        pearson = ((seen - expected) ** 2 / expected).sum(axis=0) @ repeats
        return float(deviance), float(pearson), float(repeats.sum())

    def between_replicates(self, groups: Array) -> tuple[float, float]:
        """X² and its df, for rows of the same group having the same chance.

        This needs no model. Each group's X² is scaled to its exact conditional mean.
        """
        used = (groups >= 0) & (self.outcomes.sum(axis=0) > 0)
        groups = groups[used]
        repeats = self.repeats[used]
        sizes = self.outcomes[:, used].sum(axis=0)
        events = self.outcomes[1, used]
        cases, total, rows = (
            np.bincount(groups, x * repeats) for x in (sizes, events, 1)
        )
        mixed = (total > 0) & (total < cases)
        share = np.where(mixed, total / np.maximum(cases, 1), 0.5)[groups]
        terms = (events - sizes * share) ** 2 / (sizes * share * (1 - share))
        pearson = np.bincount(groups, terms * repeats)[mixed] @ (1 - 1 / cases[mixed])
        return float(pearson), float((rows[mixed] - 1).sum())


def split_trials(
    response: str,
    index: pd.Index,
    successes: Array | None,
    totals: Array | None,
    repeats: Array | None,
) -> Trials:
    assert successes is not None and totals is not None
    if (over := np.flatnonzero(successes > totals)).size:
        raise DataError(
            f"{response!r} exceeds the trials in row {index[over[0]]!r}: "
            f"{successes[over[0]]:g} of {totals[over[0]]:g}. It must count the "
            "successes."
        )
    if successes.max(initial=0) <= 1 < totals.max(initial=0) and (successes % 1).any():
        raise DataError(
            f"{response!r} holds proportions, but must count the successes. Multiply "
            "it by the trials."
        )
    outcomes = np.stack([totals - successes, successes])
    return Trials(outcomes, np.ones(len(index)) if repeats is None else repeats)


def with_original_rows(table: Table) -> Table:
    """Predictions are for the user's rows, not for their halves."""
    assert table.cases is not None
    patterns = table.cases.patterns.reshape(2, -1).max(axis=0)
    return replace(table, cases=Cases(table.cases.labels[: len(patterns)], patterns))

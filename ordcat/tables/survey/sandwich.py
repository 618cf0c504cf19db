"""The sandwich errors of statsmodels, as a design with one stratum and no weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ordcat._common import Array, check_choice, listing
from ordcat.exceptions import DataError, SpecificationError
from ordcat.tables.columns import cleaned
from ordcat.tables.frames import matched
from ordcat.tables.survey.units import Units
from ordcat.tables.table import Table, locate
from ordcat.tables.trials import Trials

KINDS = ("nonrobust", "HC0", "HC1", "cluster")
_OPTIONS = ("groups", "use_correction", "df_correction")


class Entries(NamedTuple):
    """How many cases each row of the user's frame has at a pattern of the table."""

    rows: Array
    patterns: Array
    counts: Array


def _entries(table: Table, response: str, trials: Trials | None) -> Entries:
    if table.cases is None:
        patterns = np.arange(len(table.counts))
        return Entries(patterns, patterns, table.counts)
    rows = np.flatnonzero(table.cases.patterns >= 0)
    patterns = table.cases.patterns[rows]
    if trials is None:
        weights = table.cases.weights
        return Entries(
            rows, patterns, np.ones(len(rows)) if weights is None else weights[rows]
        )
    codes = np.tile(table.codes[patterns], (2, 1))
    codes[:, table.axis(response)] = np.repeat([0, 1], len(rows))
    counts = (trials.outcomes * trials.repeats)[:, rows].ravel()
    return Entries(np.tile(rows, 2), locate(codes, table.codes), counts)


def _cluster_numbers(table: Table, groups: Any, rows: Array) -> Array:
    """Of some rows. The labels may be for all rows, or for those without gaps."""
    if table.cases is None or groups is None or isinstance(groups, str):
        raise SpecificationError(
            "cov_type='cluster' needs a model from from_formula, and the cluster of "
            "each row: cov_kwds={'groups': data['id']}."
        )
    labels = table.cases.labels
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    if np.ndim(groups) != 1:
        raise SpecificationError(
            "groups must be one column. For crossed clusters, use MixedLogitModel."
        )
    used = np.flatnonzero(table.cases.patterns >= 0)
    is_series = isinstance(groups, pd.Series)
    groups = cleaned(groups) if is_series else pd.Series(groups)
    numbers = np.full(len(labels), -1)
    for chosen in (np.arange(len(labels)), used):
        found = matched(groups, labels[chosen]) if is_series else groups
        if found is not None and len(found) == len(chosen):
            numbers[chosen] = pd.factorize(found)[0]
            break
    else:
        raise DataError(
            f"groups does not match the model's {len(labels):,} rows. Pass a column of "
            "the same frame, such as data['id']."
        )
    if (lacking := numbers[rows] < 0).any():
        raise DataError(
            "groups is missing in the rows "
            f"{listing(labels[np.unique(rows[lacking])], 4)}. Drop them, or give each "
            "a label of its own."
        )
    return numbers[rows]


def sandwich_units(
    table: Table,
    response: str,
    trials: Trials | None,
    n_params: int,
    kind: str,
    options: Mapping[str, Any],
) -> Units:
    """For N cases, k parameters and G clusters, the meat is multiplied by a correction.

    It is 1 for HC0, N / (N - k) for HC1, and G (N - 1) / ((G - 1) (N - k)) for
    clusters.
    """
    for name in options:
        check_choice("cov_kwds", name, _OPTIONS)
    entries = _entries(table, response, trials)
    rows, patterns, counts = (each[entries.counts > 0] for each in entries)
    if kind == "cluster":
        rows = _cluster_numbers(table, options.get("groups"), rows)
    elif trials is None:
        if (counts % 1).any():
            raise DataError(
                "Fractional weights are no counts of cases. Pass "
                "survey=oc.SurveyDesign(weights=...) instead."
            )
        patterns = patterns.repeat(counts.astype(int))
        rows = np.arange(len(patterns))
        counts = np.ones(len(rows))
    units = np.unique(rows, return_inverse=True)[1]
    count = int(units.max()) + 1
    if count < 2:
        raise DataError(
            "There is only one cluster, which shows no variance. Check groups."
        )
    cases = counts.sum() if trials is None else len(np.unique(entries.rows))
    left = max(cases - n_params, 1)
    correction = {"HC0": 1, "HC1": cases / left}.get(
        kind, count / (count - 1) * (cases - 1) / left
    )
    if not options.get("use_correction", True):
        correction = 1
    totals = sparse.csr_array((counts, (units, patterns)), (count, len(table.counts)))
    strata = np.zeros(count, dtype=int)
    factors = np.full(count, float(correction))
    return Units(
        totals,
        strata,
        factors,
        count,
        0,
        table.counts,
        table.counts,
        kind == "cluster",
        sandwich=kind,
    )

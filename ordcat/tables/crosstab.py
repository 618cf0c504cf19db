"""Tidy a crosstab as spreadsheets and pandas leave it."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, warn, written
from ordcat.exceptions import DataError, DataWarning
from ordcat.tables.order import is_blank
from ordcat.tables.values import as_counts, as_number

_TOTAL = re.compile(r"((grand|row|col|column) )?(all|totals?|sum)[:.]?")


def says_total(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(says_total, label))
    return bool(_TOTAL.fullmatch(str(label).strip().casefold()))


def _all_blank(label: Any) -> bool:
    return all(map(is_blank, label)) if isinstance(label, tuple) else is_blank(label)


def has_default_index(frame: pd.DataFrame) -> bool:
    return frame.index.names == [None] and frame.index.dtype.kind in "iu"


def _holds_labels(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return True
    if column.dtype.kind in "biuf":
        return False
    read = [as_number(value) for value in column.unique()]
    return 2 * read.count(None) >= sum(x == x for x in read) > 0


def _numeric_labels_first(frame: pd.DataFrame) -> bool:
    """Whether the first column is numbers that label the rows."""
    name, others = frame.columns[0], frame.columns[1:]
    if frame.columns.dtype.kind in "iu" or frame.shape[1] < 3:
        return False
    filled = [x for x in frame.iloc[:, 0] if not (is_blank(x) or says_total(x))]
    values = np.array([as_number(x) for x in filled], dtype=float)
    if len(set(values)) < len(values):
        return False

    def numbered(label: Any) -> bool:
        return bool(re.match(r"\W*\d", str(label))) or says_total(label)

    if (
        is_blank(name)
        or name == "index"
        or any(map(says_total, frame.iloc[:, 0]))
        or (frame.columns.name is not None and isinstance(frame.index, pd.RangeIndex))
        or (not numbered(name) and all(map(numbered, others)) and len(others) > 2)
    ):
        return True
    steps = np.diff(values)
    if len(values) > 2 and steps[0] > 0 and (steps == steps[0]).all():
        message = (
            f"The column {name!r} runs evenly from {values[0]:g} to {values[-1]:g}, "
            "and the rows have no labels. If it labels the rows, pass "
            f"table.set_index({name!r}); if it holds counts, name the rows, as with "
            "table.rename_axis('row')."
        )
        if steps[0] == 1:
            raise DataError(message)
        warn(f"{message} It was read as counts.", DataWarning)
    return False


def with_labels_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows and columns, and move leading label columns to the index."""
    if frame.empty:
        raise DataError(
            "The table is empty. Check the filter or file behind it; if the file's "
            "columns ran together into the index, read it with sep=';' or sep='\\t'."
        )
    if not has_default_index(frame):
        return frame
    empty = frame.isna().to_numpy()
    if empty.any():
        unused = empty.all(axis=0) & [_all_blank(label) for label in frame.columns]
        frame = frame.loc[~empty.all(axis=1), ~unused]
    count = 0
    while count < frame.shape[1] and _holds_labels(frame.iloc[:, count]):
        count += 1
    if not count and not frame.empty and _numeric_labels_first(frame):
        count = 1
        warn(f"The column {frame.columns[0]!r} was read as row labels.", DataWarning)
    if count == frame.shape[1]:
        raise DataError(
            "This frame has labels but no counts. For one row a case, use "
            "from_formula(formula, data), or pass data.value_counts(dropna=False). If "
            "it is a table from a file, check sep= and skiprows=."
        )
    if not count:
        return frame
    labels = [frame.iloc[:, i] for i in range(count)]
    index = pd.MultiIndex.from_arrays(labels) if count > 1 else pd.Index(labels[0])
    return frame.iloc[:, count:].set_axis(index)


def _adds_up(counts: Array) -> bool:
    """Whether the last row is the sum of the others, wherever it is filled in."""
    last, others = counts[-1], np.nansum(counts[:-1], axis=0)
    filled = ~np.isnan(last)
    whole = not (last[filled] % 1).any() and not (others % 1).any()
    slack = 0 if whole else 2e-3 * others[filled]
    close = abs(last[filled] - others[filled]) <= slack
    return bool(close.all() and last[filled].any() and (~filled).sum() <= 1)


def read_crosstab(frame: pd.DataFrame) -> tuple[Array, pd.Index, pd.Index]:
    """The counts (NaN where empty) with their labels, less blanks and totals."""
    rows, columns = frame.index, frame.columns
    counts = as_counts(
        frame.to_numpy(),
        lambda at: (
            f"row {written(rows[at // len(columns)])}, "
            f"column {written(columns[at % len(columns)])}"
        ),
    ).reshape(frame.shape)
    axes = [rows, columns]
    if np.isnan(counts).any():
        for axis in (0, 1):
            empty = np.isnan(counts).all(axis=1 - axis)
            kept = ~(empty & [_all_blank(label) for label in axes[axis]])
            counts, axes[axis] = counts.compress(kept, axis), axes[axis][kept]
    if not counts.size:
        raise DataError("The table has no counts. Check the file behind it.")

    sums = [len(side) > 2 and _adds_up(side) for side in (counts, counts.T)]
    for axis, word in enumerate(("row", "column")):
        label = axes[axis][-1]
        named = says_total(label) or _all_blank(label)
        if sums[axis] and (named or all(sums)):
            counts, axes[axis] = np.delete(counts, -1, axis), axes[axis][:-1]
            if isinstance(axes[axis], pd.CategoricalIndex) and not _all_blank(label):
                axes[axis] = axes[axis].remove_categories([label])
            warn(
                f"The last {word}, {written(label)}, is the sum of the others, so it "
                "was dropped as totals. Leave totals out (margins=False) to avoid "
                "this.",
                DataWarning,
            )
        elif sums[axis]:
            warn(
                f"The last {word}, {written(label)}, is the sum of the others. It was "
                "kept as a category; if it holds totals, drop it and fit again.",
                DataWarning,
            )
        if axes[axis].has_duplicates:
            raise DataError(
                f"The {word} label {written(axes[axis][axes[axis].duplicated()][0])} "
                "occurs twice. Rename one or add them up; for one row a case, use "
                "from_formula(formula, data)."
            )
    return counts, axes[0], axes[1]

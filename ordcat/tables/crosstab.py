"""Tidy a crosstab as spreadsheets and pandas leave it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, listing, warn, written
from ordcat.exceptions import DataError, DataWarning
from ordcat.tables.order import is_blank
from ordcat.tables.values import as_counts, as_number

_TOTAL = re.compile(
    r"((grand|row|col|column|sub)[ _-]?)?(all|totals?|sum|overall|margin|n|base)"
    r"( (cases|respondents))?[:.]?|(ins)?gesamt|summe|tota(a?l|le|lt)|ensemble|suma"
)


def says_total(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(says_total, label))
    return bool(_TOTAL.fullmatch(str(label).strip().casefold()))


def _all_blank(label: Any) -> bool:
    return all(map(is_blank, label)) if isinstance(label, tuple) else is_blank(label)


def has_default_index(frame: pd.DataFrame) -> bool:
    return frame.index.names == [None] and frame.index.dtype.kind in "iu"


def with_one_header(frame: pd.DataFrame) -> pd.DataFrame:
    """Fill merged cells in a stacked header, and refuse a title that is read as one."""
    columns = frame.columns
    if columns.nlevels == 1:
        names = [str(name) for name in columns]
        stem, _, number = names[-1].rpartition(".") if names else ("", "", "")
        is_word = bool(re.search(r"[^\W\d]", stem))
        if (
            is_word
            and number.isdigit()
            and {stem, f"{stem}.1"} <= set(names)
            and len(frame)
        ):
            raise DataError(
                f"The columns are named {listing(map(repr, columns), 4)}, as pandas "
                "numbers a repeated name, so the row below them seems to be a second "
                "header row. Read the file with header=[0, 1]."
            )
        # No file is read with categorical labels.
        if isinstance(columns, pd.CategoricalIndex) or not any(map(is_blank, columns)):
            return frame
        filled = columns[frame.notna().any().to_numpy()]
        unnamed = [is_blank(label) and isinstance(label, str) for label in filled]
        several = sum(unnamed[1:]) >= 1 + (len(unnamed) > 3)
        if several and unnamed[-1] and sum(unnamed) >= len(unnamed) - 2:
            raise DataError(
                "Most columns have no name, so the header seems to be a title or the "
                "upper of two header rows. Read the file with skiprows=, so that the "
                "labels of the columns come first, or with header=[0, 1]."
            )
        return frame
    levels = [pd.Series(columns.get_level_values(k)) for k in range(columns.nlevels)]
    blank = [
        xs.map(lambda x: isinstance(x, str) and is_blank(x)).to_numpy(bool, True)
        for xs in levels
    ]
    if len(levels) == 2 and len(columns) > 2 and blank[1][1:].all() and not blank[1][0]:
        frame = frame.set_index(columns[0]).rename_axis(levels[1][0])
        return frame.set_axis(pd.Index(levels[0][1:]).rename(levels[0][0]), axis=1)
    if len(levels) == 2 and blank[1].all():  # the lower row only names the rows
        header = pd.Index(levels[0]).rename(columns.names[0])
        return frame.set_axis(header, axis=1).rename_axis(
            columns.names[1] or frame.index.name
        )
    if len(levels) == 2 and blank[1][0] and not blank[0][0]:  # so does the corner
        levels[1] = levels[1].where(levels[1].index > 0, levels[0][0])
        levels[0] = levels[0].where(levels[0].index > 0, "")
        blank[0][0] = True
    # From a file, only the corner has a name; pandas' own tables name the lower level.
    is_title = len(levels) == 2 and levels[0].nunique() == 1 < levels[1].nunique()
    if is_title and frame.index.names != [None] and columns.names[1] is not None:
        return frame.droplevel(0, axis=1)
    if not (is_title or np.any(blank[:-1])):
        return frame
    upper = [xs.mask(xs.map(is_blank).astype(bool)).ffill() for xs in levels[:-1]]
    if len(upper) > 1 or upper[0].nunique() > 1:
        if upper[0].isna().any():
            raise DataError(
                "The upper header row is blank above the first columns. If those hold "
                "the labels of the rows, read the file with index_col=."
            )
        header = pd.MultiIndex.from_arrays([*upper, levels[-1]], names=columns.names)
        return frame.set_axis(header, axis=1)
    # The upper row only names the variable; pandas took the rows' name for the
    # columns'.
    title = next(iter(upper[0].dropna()), None)
    frame = frame.set_axis(pd.Index(levels[-1]).rename(title), axis=1)
    corner = columns.names[-1] or columns.names[0]
    if frame.index.nlevels > 1 or frame.index.name is not None or not corner:
        return frame
    return frame.rename_axis(corner)


def with_merged_cells_filled(columns: Mapping[Any, pd.Series]) -> dict[Any, pd.Series]:
    """Repeat a label that a spreadsheet wrote once for a run of rows."""
    found = dict(columns)
    for name, column in columns.items():
        blank = np.asarray(column.array.isna())
        if len(blank) < 4 or 2 * np.count_nonzero(blank) < len(blank) or blank[0]:
            continue
        filled = {**found, name: column.ffill()}
        others = pd.DataFrame({k: v.to_numpy() for k, v in filled.items()})
        runs = np.diff(np.flatnonzero([*~blank, True]))
        if len(runs) > 1 and runs.min() > 1 and others.notna().any(axis=1).all():
            rest = others.ffill()
            crossed = rest.drop(columns=name).duplicated().mean() >= 0.4
            if crossed and not rest.duplicated().any():
                found = filled
                warn(
                    f"{name!r} has a label only at the top of each run of rows, as "
                    "merged cells leave it, so it was repeated below. Use ffill() to "
                    "avoid this.",
                    DataWarning,
                )
    return found


def _holds_labels(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return True
    if column.dtype.kind in "biuf":
        return False
    read = [as_number(value) for value in column.unique()]
    return 2 * read.count(None) >= sum(x == x for x in read) > 0


def _numeric_labels_first(frame: pd.DataFrame) -> bool:
    """Whether the first column is numbers that label the rows."""
    name = frame.columns[0]
    others = frame.columns[1:]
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
    if 0 in frame.shape:
        raise DataError(
            "The table is empty. Check the filter or file behind it; if the file's "
            "columns ran together into the index, read it with sep=';' or sep='\\t'."
        )
    if not has_default_index(frame):
        return _with_filled_index(frame)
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
    return _with_filled_index(frame.iloc[:, count:].set_axis(index))


def _with_filled_index(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.nlevels == 1:
        return frame
    labels = frame.index.to_frame(index=False, allow_duplicates=True)
    if not labels.isna().any(axis=None):
        return frame
    filled = list(with_merged_cells_filled(dict(labels.items())).values())
    return frame.set_axis(pd.MultiIndex.from_arrays(filled, names=frame.index.names))


def _total_row(counts: Array, labels: pd.Index) -> int | None:
    """The row that is the sum of the others, wherever it is filled in."""
    sums = counts.sum(axis=1).tolist()
    total = sum(sums)
    if len(sums) < 3 or all(abs(2 * each - total) > 0.01 * each for each in sums):
        return None  # no row has half of the cases
    filled = ~np.isnan(counts)
    known = np.where(filled, counts, 0)
    others = known.sum(axis=0) - known
    slack = 2e-3 * others * bool((known % 1).any())
    fits = ((abs(known - others) <= slack) | ~filled).all(axis=1)
    fits &= known.any(axis=1) & ((~filled).sum(axis=1) <= 1)
    for row in np.flatnonzero(fits)[::-1]:
        # In a small table an inner row may be the sum by chance.
        telling = counts.shape[1] > 1 and known[row].sum() * counts.shape[1] >= 120
        if row == len(counts) - 1 or telling or says_total(labels[row]):
            return int(row)
    return None


def read_crosstab(frame: pd.DataFrame) -> tuple[Array, pd.Index, pd.Index]:
    """The counts (NaN where empty) with their labels, less blanks and totals."""
    rows = frame.index
    columns = frame.columns

    def where(at: int) -> str:
        row, column = divmod(at, len(columns))
        return f"row {written(rows[row])}, column {written(columns[column])}"

    counts = as_counts(frame.to_numpy(), where).reshape(frame.shape)
    axes = [rows, columns]
    if np.isnan(counts).any():
        for axis in (0, 1):
            empty = np.isnan(counts).all(axis=1 - axis)
            kept = ~(empty & [_all_blank(label) for label in axes[axis]])
            counts = counts.compress(kept, axis)
            axes[axis] = axes[axis][kept]
    if not counts.size:
        raise DataError("The table has no counts. Check the file behind it.")

    totals = [_total_row(counts, axes[0]), _total_row(counts.T, axes[1])]
    for axis, word in enumerate(("row", "column")):
        if (at := totals[axis]) is not None:
            label = axes[axis][at]
            subject = f"The {word} {written(label)} is the sum of the others"
            if says_total(label) or _all_blank(label) or None not in totals:
                counts = np.delete(counts, at, axis)
                axes[axis] = axes[axis].delete(at)
                if axes[axis].dtype == "category" and not _all_blank(label):
                    axes[axis] = axes[axis].remove_categories([label])
                warn(
                    f"{subject}, so it was dropped as totals. Leave totals out "
                    "(margins=False) to avoid this.",
                    DataWarning,
                )
            else:
                warn(
                    f"{subject}. It was kept as a category; if it holds totals, drop "
                    "it and fit again.",
                    DataWarning,
                )
        if axes[axis].has_duplicates:
            raise DataError(
                f"The {word} label {written(axes[axis][axes[axis].duplicated()][0])} "
                "occurs twice. Rename one or add them up; for one row a case, use "
                "from_formula(formula, data)."
            )
    return counts, axes[0], axes[1]

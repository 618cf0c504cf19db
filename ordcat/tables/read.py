"""Turn crosstabs, count Series, arrays and long data into a Table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, warn, written
from ordcat.exceptions import DataError, DataWarning
from ordcat.tables.crosstab import (
    has_default_index,
    read_crosstab,
    with_labels_as_index,
    with_one_header,
)
from ordcat.tables.frames import as_frame
from ordcat.tables.long import read_long, tabulate
from ordcat.tables.order import (
    is_alphabetical,
    is_blank,
    read_variable,
    requested_levels,
)
from ordcat.tables.table import Table, distinct_rows, grid
from ordcat.tables.values import as_counts, as_number

_COUNT_NAMES = ("count", "counts", "freq", "frequency", "n", "len", "proportion")


def count_column(frame: pd.DataFrame) -> Any:
    """The column that is named as counts are, if there is just one."""
    names = frame.columns.tolist()
    named = [c for c in names if str(c).strip().casefold() in _COUNT_NAMES]
    # reset_index() calls the counts 0, and groupby().size() puts "size" last.
    last = names[1:] and isinstance(names[-2], str) and names[-1] in (0, "0", "size")
    if not named and last and all(as_number(name) is None for name in names[:-1]):
        named = names[-1:]
    return named[0] if len(named) == 1 and frame.columns.name is None else None


def _long_counts(frame: pd.DataFrame) -> Any:
    """The column of counts, if the frame has a row for each cell and is no crosstab."""
    if frame.shape[1] < 2 or not (has_default_index(frame) and frame.columns.is_unique):
        return None
    name = count_column(frame)
    labels = frame.drop(columns=frame.columns[-1] if name is None else name)
    first = labels.iloc[:, 0].dropna()
    if name is not None:
        numbers = any(map(pd.api.types.is_numeric_dtype, labels.dtypes))
        words = not numbers and all(as_number(x) is None for x in labels.iloc[:, -1])
        merged = len(first) < len(frame) / 2 + 1 and frame.iloc[:, -1].notna().all()
        listed = labels.shape[1] == 1 or first.duplicated().any() or words or merged
        return name if listed else None
    named = all(isinstance(c, str) and as_number(c) is None for c in frame)
    if labels.shape[1] < 2 or not named:
        return None
    sizes = labels.nunique()
    if len(frame) > 25 and frame.duplicated().mean() > 0.5:
        raise DataError(
            "This frame looks like a row for each case, not like a table of counts. "
            "Use from_formula(formula, data), or pass data.value_counts(dropna=False). "
            "If it is a crosstab, name its rows, as with table.rename_axis('row')."
        )
    crossed = sizes.min() > 1 and sizes.astype(float).prod() <= 1.25 * len(frame)
    if not crossed or labels.duplicated().any():
        return None
    warn(
        f"The first columns list the cells of a table, so {frame.columns[-1]!r} was "
        "read as their counts. Name it 'count', or use from_formula with "
        "freq_weights=.",
        DataWarning,
    )
    return frame.columns[-1]


def read_table(table: Any, levels: Any = None) -> Table:
    """Read the ``table`` argument. Cells that were NaN keep a NaN count."""
    if isinstance(table, Table):
        return table
    # statsmodels' Table has the zeros shifted in its .table.
    table = getattr(table, "__dict__", {}).get("table_orig", table)
    if isinstance(table, pd.Series):
        return _from_series(table, levels)
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        frame = as_frame(table)
        if (name := _long_counts(frame)) is not None:
            variables = [column for column in frame if column != name]
            return read_long(frame, variables, name, levels=levels)
        frame = with_labels_as_index(with_one_header(frame))
        if frame.shape[1] == 1 and frame.index.nlevels > 1:
            return _from_series(frame.iloc[:, 0], levels)
        return _from_crosstab(frame, levels)
    return _from_array(table, levels)


def _names(given: Sequence[Any]) -> list[str]:
    defaults = ["row", "col", "layer", *(f"axis{i}" for i in range(3, len(given)))]
    names = [defaults[k] if is_blank(x) else str(x) for k, x in enumerate(given)]
    if len(set(names)) < len(names):
        raise DataError(
            f"Two variables share a name: {names}. Rename one, as with rename_axis()."
        )
    return names


def _from_crosstab(frame: pd.DataFrame, levels: Any) -> Table:
    counts, rows, columns = read_crosstab(frame)
    names = _names([*rows.names, *columns.names])
    requested = requested_levels(levels, names)
    positions = grid(counts.shape)
    variables = {}
    sides = [(axis, k) for axis in (rows, columns) for k in range(axis.nlevels)]
    for number, (name, (axis, k)) in enumerate(zip(names, sides, strict=True)):
        labels = axis.get_level_values(k)
        read = read_variable(name, labels, requested.get(name), standing=True)
        side = int(number >= rows.nlevels)
        variables[name] = read.take(positions[:, side])
    return tabulate(variables, counts.ravel(), "frame", rows.nlevels)


def _from_array(table: Any, levels: Any) -> Table:
    try:
        masked = np.ma.is_masked(table)
        array = np.ma.filled(table, np.nan) if masked else np.array(table)
    except (ValueError, TypeError):
        array = np.zeros(())
    if array.ndim == 0 or not array.size:
        raise DataError(
            "A table is a crosstab DataFrame, a Series of counts or a rectangular "
            f"array with data in it; this {type(table).__name__} is none of them. For "
            "a formula, use from_formula(formula, data)."
        )
    names = _names([None] * array.ndim)
    positions = grid(array.shape)
    requested = requested_levels(levels, names)
    axes = []
    for name, size in zip(names, array.shape, strict=True):
        # An array has no labels, so levels= may supply them.
        labels = list(requested.get(name, ()))
        supplies = len(labels) == size and set(labels) != set(range(size))
        axes.append(pd.Index(labels) if supplies else pd.RangeIndex(size))
    if array.ndim == 2:
        return _from_crosstab(pd.DataFrame(array, *axes), levels)
    counts = as_counts(array, lambda at: f"cell {tuple(positions[at].tolist())}")
    variables = {
        name: read_variable(name, axis, requested.get(name)).take(positions[:, k])
        for k, (name, axis) in enumerate(zip(names, axes, strict=True))
    }
    return tabulate(variables, counts, "array" if array.ndim > 2 else "series")


def _from_series(series: pd.Series, levels: Any) -> Table:
    names = _names(series.index.names)
    requested = requested_levels(levels, names)
    counts = as_counts(series, lambda at: written(series.index[at]))
    columns = [series.index.get_level_values(k) for k in range(len(names))]
    # value_counts() sorts by count, so the order of its labels means nothing.
    by_count = len(counts) > 2 and (np.diff(counts) <= 0).all() and np.ptp(counts) > 0
    standing = not (by_count and series.name in ("count", "proportion"))
    plain = [c.dtype.kind not in "iuf" and c.dtype != "category" for c in columns]
    words = np.flatnonzero(plain).tolist()
    if standing and words and len(counts):
        codes = np.column_stack([pd.factorize(c, sort=False)[0] for c in columns])
        # In an incomplete sorted table, labels do not first appear in their order.
        for k in words:
            if (labels := _order_in_series(columns[k], codes, k)) is not None:
                columns[k] = pd.CategoricalIndex(columns[k], labels)
    variables = {
        name: read_variable(name, column, requested.get(name))
        for name, column in zip(names, columns, strict=True)
    }
    return tabulate(variables, counts, "series")


def _order_in_series(column: pd.Index, codes: Array, k: int) -> list[Any] | None:
    """The one order of a variable's labels that every run of the Series agrees with."""
    labels = pd.factorize(column)[1].tolist()
    complete = codes[(codes >= 0).all(axis=1)]
    if len(labels) < 2 or not len(complete):
        return None
    others = np.delete(complete, k, axis=1)
    line = distinct_rows(others.T)[0] if others.size else np.zeros(len(complete))
    order = np.argsort(line, kind="stable")
    ranks = complete[order, k]
    same = np.diff(line[order]) == 0
    before = ranks[:-1][same]
    after = ranks[1:][same]
    pairs = {(a, b) for a, b in zip(before, after, strict=True) if a != b}
    if all(is_alphabetical([labels[a], labels[b]]) for a, b in pairs):
        return sorted(labels, key=str)
    ranked = []
    left = set(range(len(labels)))
    while left:
        firsts = left - {b for a, b in pairs if a in left}
        if len(firsts) != 1:
            return None
        ranked.append(labels[min(firsts)])
        left -= firsts
    return ranked

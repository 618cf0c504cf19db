"""Turn crosstabs, count Series, arrays and long data into a Table."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, suggestion, warn, written
from ordcat.exceptions import DataError, DataWarning
from ordcat.tables.crosstab import (
    has_default_index,
    read_crosstab,
    says_total,
    with_labels_as_index,
)
from ordcat.tables.order import (
    Variable,
    by_value_labels,
    is_alphabetical,
    is_blank,
    read_variable,
    requested_levels,
)
from ordcat.tables.table import Cases, Table, distinct_rows, grid
from ordcat.tables.values import as_counts, warn_if_not_frequencies

_COUNT_NAMES = ("count", "counts", "freq", "frequency", "n", "len")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from pandas, polars, Arrow or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "get_columns"):  # polars, without needing pyarrow
        columns = {}
        for column in data.get_columns():
            values = column.to_numpy()
            if type(column.dtype).__name__ == "Enum":
                labels = column.dtype.categories.to_list()
                values = pd.Categorical(values, labels, ordered=True)
            columns[column.name] = values
        return pd.DataFrame(columns)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    raise DataError(
        f"data must be a DataFrame with a column for each variable, not "
        f"{type(data).__name__}. Pass a crosstab or count Series to the model itself."
    )


def count_column(frame: pd.DataFrame) -> Any:
    """The column that is named as counts are, if there is just one."""
    named = [
        c for c in frame.columns.tolist() if str(c).strip().casefold() in _COUNT_NAMES
    ]
    return named[0] if len(named) == 1 and frame.columns.name is None else None


def read_table(table: Any, levels: Any = None) -> Table:
    """Read the ``table`` argument. Cells that were NaN keep a NaN count."""
    if isinstance(table, Table):
        return table
    if hasattr(table, "table_orig"):  # statsmodels' Table; .table has zeros shifted
        table = table.table_orig
    if isinstance(table, pd.Series):
        return _from_series(table, levels)
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        frame = as_frame(table)
        name = count_column(frame)
        if name is not None and has_default_index(frame) and frame.shape[1] > 2:
            others = [column for column in frame.columns if column != name]
            if frame.duplicated(others[:1]).any():
                return read_long(frame, others, name, levels=levels)
        frame = with_labels_as_index(frame)
        if frame.shape[1] == 1 and frame.index.nlevels > 1:
            return _from_series(frame.iloc[:, 0], levels)
        return _from_crosstab(frame, levels)
    return _from_array(table, levels)


def _names(given: Sequence[Any]) -> list[str]:
    defaults = ["row", "col", "layer", *(f"axis{i}" for i in range(3, len(given)))]
    names = [
        default if is_blank(name) else str(name)
        for name, default in zip(given, defaults, strict=False)
    ]
    if len(set(names)) < len(names):
        raise DataError(
            f"Two variables share a name: {names}. Rename one, as with rename_axis()."
        )
    return names


def _from_crosstab(frame: pd.DataFrame, levels: Any) -> Table:
    counts, rows, columns = read_crosstab(frame)
    names = _names([*rows.names, *columns.names])
    requested = requested_levels(levels, names)
    positions, variables = grid(counts.shape), {}
    sides = [(axis, k) for axis in (rows, columns) for k in range(axis.nlevels)]
    for number, (name, (axis, k)) in enumerate(zip(names, sides, strict=True)):
        labels = axis.get_level_values(k)
        read = read_variable(name, labels, requested.get(name), standing=True)
        side = int(number >= rows.nlevels)
        variables[name] = read._replace(codes=read.codes[positions[:, side]])
    return _tabulate(variables, counts.ravel(), "frame", rows.nlevels)


def _from_array(table: Any, levels: Any) -> Table:
    try:
        array = (
            np.ma.filled(table, np.nan) if np.ma.is_masked(table) else np.array(table)
        )
    except (ValueError, TypeError):
        array = np.zeros(())
    if array.ndim == 0 or not array.size:
        raise DataError(
            "A table is a crosstab DataFrame, a Series of counts or a rectangular "
            f"array with data in it; this {type(table).__name__} is none of them. For "
            "a formula, use from_formula(formula, data)."
        )
    names, positions = _names([None] * array.ndim), grid(array.shape)
    requested, axes = requested_levels(levels, names), []
    for name, size in zip(names, array.shape, strict=True):
        # An array has no labels, so levels= may supply them.
        labels = list(requested.get(name, ()))
        supplies = len(labels) == size and set(labels) != set(range(size))
        axes.append(pd.Index(labels if supplies else range(size), name=name))
    if array.ndim == 2:
        return _from_crosstab(pd.DataFrame(array, *axes), levels)
    counts = as_counts(array, lambda at: f"cell {tuple(positions[at].tolist())}")
    variables = {
        name: read_variable(name, axis[positions[:, k]], requested.get(name))
        for k, (name, axis) in enumerate(zip(names, axes, strict=True))
    }
    return _tabulate(variables, counts, "array" if array.ndim > 2 else "series")


def _from_series(series: pd.Series, levels: Any) -> Table:
    names = _names(series.index.names)
    requested = requested_levels(levels, names)
    counts = as_counts(series, lambda at: written(series.index[at]))
    columns = [series.index.get_level_values(k) for k in range(len(names))]
    # value_counts() sorts by count, so the order of its labels means nothing.
    by_count = len(counts) > 2 and (np.diff(counts) <= 0).all() and np.ptp(counts) > 0
    standing = not (by_count and series.name in ("count", "proportion"))
    if standing and len(counts):
        codes = np.column_stack([pd.factorize(c, sort=False)[0] for c in columns])
        # In an incomplete sorted table, labels do not first appear in their order.
        for k, column in enumerate(columns):
            if not isinstance(column.dtype, pd.CategoricalDtype):
                labels = _order_in_series(column, codes, k)
                if labels is not None:
                    columns[k] = pd.CategoricalIndex(column, labels)
    variables = {
        name: read_variable(name, column, requested.get(name))
        for name, column in zip(names, columns, strict=True)
    }
    return _tabulate(variables, counts, "series")


def _order_in_series(column: pd.Index, codes: Array, k: int) -> list[Any] | None:
    """The one order of a variable's labels that every run of the Series agrees with."""
    labels = pd.factorize(column)[1].tolist()
    complete = codes[(codes >= 0).all(axis=1)]
    if len(labels) < 2 or not len(complete):
        return None
    others = np.delete(complete, k, axis=1)
    line = distinct_rows(others.T)[0] if others.size else np.zeros(len(complete))
    order = np.argsort(line, kind="stable")
    ranks, same = complete[order, k], np.diff(line[order]) == 0
    before, after = ranks[:-1][same], ranks[1:][same]
    pairs = {(a, b) for a, b in zip(before, after, strict=True) if a != b}
    if all(is_alphabetical([labels[a], labels[b]]) for a, b in pairs):
        return sorted(labels, key=str)
    ranked, left = [], set(range(len(labels)))
    while left:
        firsts = left - {b for a, b in pairs if a in left}
        if len(firsts) != 1:
            return None
        ranked.append(labels[min(firsts)])
        left -= firsts
    return ranked


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    by_text = {str(column): column for column in frame.columns.tolist()}
    if str(name) not in by_text:
        raise DataError(
            f"The data have no column {name!r}. {suggestion(name, frame.columns)}"
        )
    column = frame[by_text[str(name)]]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have two columns named {name!r}. Rename one.")
    return column


def _chosen_rows(frame: pd.DataFrame, subset: Any) -> Array | slice:
    if subset is None:
        return slice(None)
    positions = pd.Series(np.arange(len(frame)), frame.index)
    try:
        return np.atleast_1d(np.asarray(positions.loc[subset]))
    except (KeyError, IndexError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            "subset must be a boolean mask over the rows, or their index labels, as "
            "in subset=data['age'] > 30."
        ) from error


def _weights(frame: pd.DataFrame, weights: Any, rows: Array | slice) -> Array | None:
    if weights is None:
        return None
    if np.ndim(weights) == 0:
        weights = column_of(frame, weights)
    elif np.shape(weights) != (len(frame),):
        raise DataError(
            f"freq_weights has shape {np.shape(weights)}, but the data have "
            f"{len(frame)} rows. Give one weight a row, or the name of a column."
        )
    elif not isinstance(weights, pd.Series):
        weights = pd.Series(np.asarray(weights), frame.index)
    elif not weights.index.equals(frame.index):
        if not (weights.index.is_unique and frame.index.isin(weights.index).all()):
            raise DataError(
                "freq_weights has another index than the data. Pass "
                "freq_weights.to_numpy() to match them by position."
            )
        weights = weights.reindex(frame.index)
    weights = weights.iloc[rows]
    return as_counts(weights, lambda at: f"row {written(weights.index[at])}")


def read_long(
    data: Any,
    names: Sequence[Any],
    weights: Any = None,
    *,
    subset: Any = None,
    levels: Any = None,
    covariates: Collection[str] = (),
    keep_cases: bool = False,
) -> Table:
    """Read a frame with a row for each case, or for each pattern and its count."""
    frame = as_frame(data)
    rows = _chosen_rows(frame, subset)
    counts = _weights(frame, weights, rows)
    if isinstance(levels, Mapping):  # one dict may serve models of several columns
        spare = set(map(str, frame.columns)) - set(map(str, names))
        levels = {key: value for key, value in levels.items() if str(key) not in spare}
    requested = requested_levels(levels, list(map(str, names)))
    columns = {name: column_of(frame, name) for name in map(str, names)}
    if subset is not None:
        columns = {name: column.iloc[rows] for name, column in columns.items()}
    variables = {
        name: read_variable(
            name,
            by_value_labels(column, frame),
            requested.get(name),
            covariate=name in covariates,
        )
        for name, column in columns.items()
    }
    if counts is not None and (unknown := np.isnan(counts)).any():
        filled = np.any([v.codes[unknown] >= 0 for v in variables.values()], axis=0)
        if filled.any():
            raise DataError(
                f"The count in row {written(frame.index[rows][unknown][filled][0])} "
                "is missing. Use fillna(0) if it means none, or drop the row."
            )
        counts[unknown] = 0
    numeric = any(variables[name].levels.dtype.kind in "iuf" for name in covariates)
    layout = "frame" if len(names) == 2 and not numeric else "series"
    index = frame.index[rows] if keep_cases else None
    factors = [
        name
        for name in covariates
        if name in requested or isinstance(columns[name].dtype, pd.CategoricalDtype)
    ]
    table = _tabulate(variables, counts, layout, index=index)
    return replace(table, factors=tuple(sorted(factors)))


def _tabulate(
    variables: Mapping[str, Variable],
    weights: Array | None,
    layout: str,
    row_variables: int = 1,
    index: pd.Index | None = None,
) -> Table:
    numbers, example = distinct_rows(v.codes for v in variables.values())
    table = Table(
        {name: v.levels for name, v in variables.items()},
        np.column_stack([v.codes[example] for v in variables.values()]).astype(
            np.int32
        ),
        np.bincount(numbers, weights, len(example)).astype(float),
        layout,
        row_variables,
        {name: v.doubt for name, v in variables.items() if v.doubt},
        cases=None if index is None else Cases(index, numbers),
    )
    if not np.nansum(table.counts[(table.codes >= 0).any(axis=1)]) > 0:
        raise DataError(
            "There are no data: every count is zero or every answer is missing. Check "
            "the filter, subset or weights."
        )
    if weights is not None:
        for name in variables:
            table = _without_totals(table, name)
        known = replace(table, counts=np.nan_to_num(table.counts))
        if (known.counts % 1).any():
            margins = [known.margin(axis) for axis in range(len(variables))]
            warn_if_not_frequencies(known.counts, margins)
    return table


def _without_totals(table: Table, name: str) -> Table:
    """Drop a level that is named as totals and is the sum of the others."""
    labels, axis = table.levels[name], table.axis(name)
    if labels.dtype.kind != "O" or not (named := [x for x in labels if says_total(x)]):
        return table
    code = labels.get_loc(named[-1])
    is_total = table.codes[:, axis] == code
    # A grand total leaves the other variables blank.
    summed = (np.arange(len(table.shape)) == axis) | (table.codes[is_total] < 0).all(
        axis=0
    )
    line = distinct_rows(np.where(summed, 0, table.codes).T)[0]
    counts = np.nan_to_num(table.counts)
    totals, rest = (np.bincount(line, counts * part) for part in (is_total, ~is_total))
    if not np.allclose(totals, rest, rtol=1e-6):
        if str(named[-1]).strip().casefold() != "all":
            warn(
                f"{name!r} has a category {named[-1]!r}, but it is not the sum of the "
                "others, so it was kept. If it holds totals, drop it and fit again.",
                DataWarning,
            )
        return table
    warn(
        f"The category {named[-1]!r} of {name!r} is the sum of the others, so it was "
        "dropped as totals. Leave totals out to avoid this.",
        DataWarning,
    )
    table = table.keeping(~is_total)
    # The label may have hidden that the others are numbers, or alphabetical.
    left = pd.Index(labels.delete(code).tolist())
    read = read_variable(name, left, standing=table.doubts.get(name) != "text")
    codes = table.codes.copy()
    codes[:, axis] = np.append(np.insert(read.codes, code, -1), -1)[codes[:, axis]]
    doubts = {**table.doubts, name: read.doubt}
    return replace(
        table,
        levels={**table.levels, name: read.levels},
        codes=codes,
        doubts={key: doubt for key, doubt in doubts.items() if doubt},
    )

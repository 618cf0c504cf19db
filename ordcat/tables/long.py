"""Read frames with a row for each case, or for each pattern and its count."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, warn, written
from ordcat._tolerances import SLIGHT
from ordcat.exceptions import DataError, DataWarning, SpecificationError
from ordcat.tables.columns import cleaned, column_of, undeclared_answer
from ordcat.tables.crosstab import says_total, with_merged_cells_filled
from ordcat.tables.frames import as_frame, matched
from ordcat.tables.order import (
    Variable,
    as_plain_numbers,
    read_variable,
    requested_levels,
)
from ordcat.tables.survey.reading import SurveyRows
from ordcat.tables.table import Cases, Table, distinct_rows
from ordcat.tables.trials import Trials, split_trials
from ordcat.tables.values import as_counts, warn_if_not_frequencies


def _chosen(column: pd.Series, rows: Array | slice) -> pd.Series:
    return column if isinstance(rows, slice) else column.iloc[rows]


def row_counts(frame: pd.DataFrame, weights: Any, rows: Array | slice) -> Array | None:
    if weights is None:
        return None
    if np.ndim(weights) == 0:
        weights = column_of(frame, weights, as_number=True)
    elif np.shape(weights) != (len(frame),) and not isinstance(weights, pd.Series):
        raise DataError(
            f"freq_weights has shape {np.shape(weights)}, but the data have "
            f"{len(frame)} rows. Give one weight a row, or the name of a column."
        )
    elif not isinstance(weights, pd.Series):
        weights = pd.Series(np.asarray(weights), frame.index)
    elif (weights := matched(cleaned(weights), frame.index)) is None:
        raise DataError(
            "freq_weights has another index than the data. Pass "
            "freq_weights.to_numpy() to match them by position."
        )
    weights = _chosen(weights, rows)
    return as_counts(weights, lambda at: f"row {written(weights.index[at])}")


def tabulate(
    variables: Mapping[str, Variable],
    weights: Array | None,
    layout: str,
    row_variables: int = 1,
    index: pd.Index | None = None,
) -> Table:
    numbers, example = distinct_rows(v.codes for v in variables.values())
    table = Table(
        {name: v.levels for name, v in variables.items()},
        np.array([v.codes[example] for v in variables.values()], np.int32).T.copy(),
        np.bincount(numbers, weights, len(example)).astype(float),
        layout,
        row_variables,
        {name: v.doubt for name, v in variables.items() if v.doubt},
        cases=None if index is None else Cases(index, numbers, weights),
    )
    if not np.count_nonzero((table.counts > 0) @ (table.codes >= 0)):
        raise DataError(
            "There are no data: every count is zero or every answer is missing. Check "
            "the filter, subset or weights."
        )
    if weights is not None:
        for name in variables:
            table = _without_totals(table, name)
        if np.count_nonzero(table.counts % 1 > 0):
            known = replace(table, counts=np.nan_to_num(table.counts))
            margins = [known.margin(axis) for axis in range(len(variables))]
            warn_if_not_frequencies(known.counts, margins)
    return table


def _without_totals(table: Table, name: str) -> Table:
    """Drop a level that is named as totals and is the sum of the others."""
    labels = table.levels[name]
    axis = table.axis(name)
    named = labels.dtype.kind == "O" and list(filter(says_total, table.labels[name]))
    if not named:
        return table
    code = labels.get_loc(named[-1])
    is_total = table.codes[:, axis] == code
    # A grand total leaves the other variables blank.
    summed = (table.codes[is_total] < 0).all(axis=0)
    summed[axis] = True
    line = distinct_rows(np.where(summed, 0, table.codes).T)[0]
    counts = np.nan_to_num(table.counts)
    totals, rest = (np.bincount(line, counts * part) for part in (is_total, ~is_total))
    if not np.allclose(totals, rest, rtol=SLIGHT):
        if str(named[-1]).strip().casefold() not in ("all", "n", "base", "margin"):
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
    doubts = {v: d for v, d in {**table.doubts, name: read.doubt}.items() if d}
    levels = {**table.levels, name: read.levels}
    return replace(table, levels=levels, codes=codes, doubts=doubts)


def chosen_rows(frame: pd.DataFrame, subset: Any) -> Array | slice:
    if subset is None:
        return slice(None)
    if callable(subset):
        subset = subset(frame)
    elif not isinstance(subset, pd.Series | pd.Index):
        for method in ("to_list", "to_pylist"):  # polars, Arrow
            if hasattr(subset, method):
                subset = pd.Series(
                    getattr(subset, method)(), frame.index[: len(subset)]
                )
                break
    if np.shape(subset) == (len(frame),) and len(frame) > 2:
        given = pd.Series(subset)
        if given.dtype != bool and given.dropna().isin([0, 1]).all():  # no row labels
            mask = given.isin([1])
            subset = mask if isinstance(subset, pd.Series) else mask.to_numpy()
    positions = pd.Series(np.arange(len(frame)), frame.index)
    try:
        return np.atleast_1d(np.asarray(positions.loc[subset]))
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            "subset must be a boolean mask over the rows, or their index labels, as "
            "in subset=data['age'] > 30."
        ) from error


class LongData:
    """The chosen rows of a frame, with their counts."""

    def __init__(
        self,
        data: Any,
        names: Sequence[Any],
        weights: Any = None,
        subset: Any = None,
        levels: Any = None,
        survey: Any = None,
        trials: tuple[str, Any] | None = None,
    ) -> None:
        """``trials`` are the column of successes, and out of how many each is.

        Each row is then taken twice: for its failures, and for its successes.
        """
        frame = self.frame = as_frame(data)
        self.rows = chosen_rows(frame, subset)
        self.survey = None if survey is None else SurveyRows(frame, survey)
        if self.survey is not None:
            if weights is not None:
                raise SpecificationError(
                    "A survey has a row for each case. Leave freq_weights= and the "
                    "column of counts out, and name the weights in SurveyDesign."
                )
            self.rows = np.arange(len(frame))[self.rows]
            self.rows = self.rows[self.survey.weights[self.rows] > 0]
        self.counts = row_counts(frame, weights, self.rows)
        self.trials: Trials | None = None
        if trials is not None:
            response, totals = trials
            totals = (
                np.full(len(frame), totals)
                if isinstance(totals, int | np.integer)
                else totals
            )
            events, sizes = (
                row_counts(frame, x, self.rows) for x in (response, totals)
            )
            self.trials = split_trials(
                response, frame.index[self.rows], events, sizes, self.counts
            )
            self.rows = np.tile(np.arange(len(frame))[self.rows], 2)
            self.counts = (self.trials.outcomes * self.trials.repeats).ravel()
        self.index = frame.index[self.rows]
        if isinstance(levels, Mapping):  # one dict may serve models of several columns
            spare = set(map(str, frame.columns)) - set(map(str, names))
            levels = {key: x for key, x in levels.items() if str(key) not in spare}
        self.requested = requested_levels(levels, list(map(str, names)))
        self.columns = {
            name: _chosen(column_of(frame, name), self.rows) for name in map(str, names)
        }
        if trials is not None:
            halves = np.repeat([0, 1], len(self.index) // 2)
            self.columns[trials[0]] = pd.Series(halves, self.index, name=trials[0])
        elif self.counts is not None and len(self.columns) > 1:
            self.columns = with_merged_cells_filled(self.columns)
        for name, column in self.columns.items():
            if name not in self.requested and (
                label := undeclared_answer(column, frame)
            ):
                warn(
                    f"{name!r} has the answer {label!r}, which is not declared "
                    "missing, so it counts as a value. Set it to NaN, or keep it by "
                    "listing it in levels=.",
                    DataWarning,
                )

    def use_as_number(self, name: str) -> None:
        """Let a predictor be a number, though a few of its values have labels."""
        if name not in self.requested and self.columns[name].dtype == "category":
            self.columns[name] = cleaned(
                self.columns[name], self.frame.attrs, as_number=True
            )

    def outside(self, name: str, value: Any) -> Any:
        """The caller's values for the frame's rows, at the chosen ones."""
        if isinstance(value, pd.Series | pd.DataFrame):
            if (aligned := matched(value, self.frame.index)) is not None:
                return aligned.iloc[self.rows]
            if len(value) == len(self.frame):
                warn(
                    f"{name} has another index than the data, so it was matched by "
                    f"position. Pass {name}.to_numpy() if that is right.",
                    DataWarning,
                )
                return value.iloc[self.rows].set_axis(self.index)
        elif not inspect.ismodule(value) and np.shape(value)[:1] == (len(self.frame),):
            return np.asarray(value)[self.rows]
        return value

    def variable(self, name: str, covariate: bool = False) -> Variable:
        column = self.columns[name]
        requested = self.requested.get(name)
        if covariate and requested is None:
            column = as_plain_numbers(column)
        return read_variable(name, column, requested, covariate=covariate)

    def is_factor(self, name: str) -> bool:
        return name in self.requested or self.columns[name].dtype == "category"

    def table(
        self, variables: Mapping[str, Variable], layout: str, keep_cases: bool
    ) -> Table:
        counts = self.counts
        if counts is not None and (unknown := np.isnan(counts)).any():
            filled = np.any([v.codes[unknown] >= 0 for v in variables.values()], axis=0)
            if filled.any():
                raise DataError(
                    f"The count in row {written(self.index[unknown][filled][0])} "
                    "is missing. Use fillna(0) if it means none, or drop the row."
                )
            counts[unknown] = 0
        index = self.index if keep_cases or self.survey else None
        table = tabulate(variables, counts, layout, index=index)
        if self.survey is None:
            return table
        assert table.cases is not None
        rows = np.asarray(self.rows)
        cases = table.cases if keep_cases else None
        units = self.survey.units(rows, table.cases.patterns, len(table.codes), counts)
        counts = units.weights * units.scale
        return replace(table, counts=counts, survey=units, cases=cases)


def read_long(
    data: Any,
    names: Sequence[Any],
    weights: Any = None,
    *,
    subset: Any = None,
    levels: Any = None,
    survey: Any = None,
    keep_cases: bool = False,
) -> Table:
    """The table of some columns, all of them categorical."""
    long = LongData(data, names, weights, subset, levels, survey)
    variables = {name: long.variable(name) for name in long.columns}
    return long.table(variables, "frame" if len(names) == 2 else "series", keep_cases)

"""An outside variable, joined to the cases of a table."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import Array, as_tuple
from ordcat.exceptions import DataError
from ordcat.tables.columns import cleaned, column_of
from ordcat.tables.covariates import Covariates, read_with_covariates
from ordcat.tables.formula import quoted
from ordcat.tables.long import LongData
from ordcat.tables.monotone import refuse_mono
from ordcat.tables.order import Variable
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import Table


class Source(NamedTuple):
    """The user's frame as it was read. It is never saved."""

    frame: pd.DataFrame
    rows: Array
    survey: SurveyDesign | None


def _matched(outcome: pd.Series, labels: pd.Index) -> pd.Series:
    if outcome.index.equals(labels):
        return outcome
    if not (outcome.index.is_unique and labels.is_unique):
        raise DataError(
            "The outcome cannot be matched to the cases: their index has duplicates. "
            "Pass a column's name, or use reset_index() before the fit."
        )
    if not labels.isin(outcome.index).any():
        raise DataError(
            "The outcome's index matches none of the cases. Take it from the frame "
            "that was fitted."
        )
    return outcome.reindex(labels)


def _checked(
    table: Table, source: Source | None, outcome: Any
) -> tuple[str, pd.Series]:
    if table.cases is None:
        raise DataError(
            "An outcome is matched to cases, but this model was given a table. Use "
            "from_formula with a frame."
        )
    if source is None and (table.survey or not isinstance(outcome, pd.Series)):
        cure = "fit again" if table.survey else "pass the outcome as a Series"
        raise DataError(
            f"These results do not hold the frame that they came from, so {cure}."
        )
    if not isinstance(outcome, (pd.Series, str)):
        raise DataError(
            "The outcome must be a Series with the frame's index, or a column's name, "
            f"not {type(outcome).__name__}."
        )
    name = outcome if isinstance(outcome, str) else outcome.name
    name = "outcome" if name is None else str(name)
    if name in ("class", *table.variables):
        raise DataError(
            f"{name!r} is part of the model, so it is no outside variable. Choose "
            "another outcome, or rename it."
        )
    if source and isinstance(outcome, str):
        outcome = column_of(source.frame, name)
    else:
        outcome = cleaned(outcome)
    return name, outcome


def _by_case(table: Table, source: Source | None, column: pd.Series) -> pd.Series:
    assert table.cases is not None
    if source and column.index.equals(source.frame.index):
        return column.iloc[source.rows]
    return _matched(column, table.cases.labels)


def _long(
    table: Table, source: Source | None, name: str, column: pd.Series, levels: Any
) -> LongData:
    """The cases again, with their weights or their design."""
    assert table.cases is not None
    if source and source.survey:
        values = _matched(column, source.frame.index).array
        frame = source.frame.assign(**{name: values}).reset_index(drop=True)
        domain = np.isin(frame.index, source.rows)
        return LongData(frame, [name], None, domain, levels, source.survey)
    frame = pd.DataFrame({name: _by_case(table, source, column).array})
    return LongData(frame, [name], table.cases.weights, None, levels)


def _patterns(table: Table) -> Variable:
    assert table.cases is not None
    return Variable(table.cases.patterns, pd.RangeIndex(len(table.codes)), None)


def with_outcome(
    table: Table, source: Source | None, outcome: Any, levels: Any
) -> Table:
    """The table of each case's row in ``table`` by its outcome."""
    name, column = _checked(table, source, outcome)
    long = _long(table, source, name, column, levels)
    return long.table(
        {"class": _patterns(table), name: long.variable(name)}, "frame", False
    )


class OutsideValues(NamedTuple):
    """A continuous outcome with its covariates, case by case."""

    name: str
    columns: list[str]  # of the covariates
    table: Table  # of each case's row in the model's table, by its own number
    values: Array  # (cases, 1 + columns), NaN where one is missing


def _design_by_case(
    table: Table, source: Source | None, covariates: Any
) -> pd.DataFrame:
    if isinstance(covariates, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(
            {
                str(k): _by_case(table, source, c).array
                for k, c in pd.DataFrame(covariates).items()
            }
        )
        terms = " + ".join(map(quoted, frame))
    elif source is None:
        raise DataError(
            "These results do not hold the frame that they came from, so pass the "
            "covariates as a frame."
        )
    else:
        frame = source.frame.iloc[source.rows].reset_index(drop=True)
        terms = " + ".join(
            quoted(c) if c in frame.columns else c for c in as_tuple(covariates)
        )
    refuse_mono(terms, "a three-step analysis")
    read, formula, evaluated = read_with_covariates(
        frame, terms, None, None, None, None, None
    )
    read = read.complete()
    design = Covariates.of(read, read.variables, formula, evaluated)
    rows = pd.DataFrame(
        design.for_prediction(read, None)[0], columns=design.design.columns
    )
    return rows.drop(columns="Intercept", errors="ignore")


def with_values(
    table: Table, source: Source | None, outcome: Any, covariates: Any
) -> OutsideValues:
    name, column = _checked(table, source, outcome)
    try:
        values = pd.to_numeric(_by_case(table, source, column).astype(object)).to_numpy(
            float, na_value=np.nan
        )
    except (TypeError, ValueError) as error:
        raise DataError(
            f"With continuous=True, {name!r} must hold numbers: {error}"
        ) from None
    varies = np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf)
    if np.isinf(values).any() or not varies:
        raise DataError(
            f"{name!r} is infinite for some cases, or does not vary. Check the column."
        )
    design = (
        pd.DataFrame(index=range(len(values)))
        if covariates is None
        else _design_by_case(table, source, covariates)
    )
    patterns = _patterns(table)
    numbers = Variable(np.arange(len(values)), pd.RangeIndex(len(values)), None)
    long = _long(table, source, name, pd.Series(0, column.index), None)
    cases = long.table({"class": patterns, name: numbers}, "series", False).complete()
    return OutsideValues(
        name, list(design), cases, np.column_stack([values, design])[cases.codes[:, 1]]
    )

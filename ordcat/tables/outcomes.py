"""An outside variable, joined to the cases of a table."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.exceptions import DataError
from ordcat.tables.columns import cleaned, column_of
from ordcat.tables.long import LongData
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


def with_outcome(
    table: Table, source: Source | None, outcome: Any, levels: Any
) -> Table:
    """The table of each case's row in ``table`` by its outcome."""
    if (cases := table.cases) is None:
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
    if source and source.survey:
        values = _matched(outcome, source.frame.index).array
        frame = source.frame.assign(**{name: values}).reset_index(drop=True)
        domain = np.isin(frame.index, source.rows)
        long = LongData(frame, [name], None, domain, levels, source.survey)
    else:
        if source and outcome.index.equals(source.frame.index):
            outcome = outcome.iloc[source.rows]
        frame = pd.DataFrame({name: _matched(outcome, cases.labels).array})
        long = LongData(frame, [name], cases.weights, None, levels)
    patterns = Variable(cases.patterns, pd.RangeIndex(len(table.codes)), None)
    return long.table({"class": patterns, name: long.variable(name)}, "frame", False)

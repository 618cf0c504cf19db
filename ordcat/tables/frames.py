"""Frames from pandas, polars, Arrow and dicts, and their columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordcat.exceptions import DataError


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from pandas, polars, Arrow or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a LazyFrame
        data = data.collect()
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
        one_case = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame(data, [0] if one_case else None)
    raise DataError(
        "data must be a DataFrame with a column for each variable, not "
        f"{type(data).__name__}. Pass a crosstab or count Series to the model itself."
    )


def as_new_rows(data: Any, variables: Sequence[str]) -> pd.DataFrame:
    """A frame to predict for; a Series is the one variable's column, or else a case."""
    if not isinstance(data, pd.Series):
        return as_frame(data)
    if len(variables) == 1 and variables[0] not in data.index:
        return data.to_frame(variables[0])
    return pd.DataFrame([data.to_dict()], [0 if data.name is None else data.name])


def matched(values: pd.Series, index: pd.Index) -> pd.Series | None:
    """A Series or frame in the order of some rows; None if it lacks their labels."""
    if values.index.equals(index):
        return values
    has_all = values.index.is_unique and index.isin(values.index).all()
    return values.reindex(index) if has_all else None

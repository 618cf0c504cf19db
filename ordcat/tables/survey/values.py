"""The numbers and codes in a design's columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ordcat._common import Array, written
from ordcat.exceptions import DataError
from ordcat.tables.columns import column_of
from ordcat.tables.order import is_blank


def first_row(frame: pd.DataFrame, bad: Array) -> str:
    first = written(frame.index[int(bad.argmax())])
    return f"{int(bad.sum())} rows, such as row {first}"


def numbers_in(
    frame: pd.DataFrame, name: str, role: str, *, signed: bool = False
) -> Array:
    column = column_of(frame, name, as_number=True)
    if column.dtype.kind not in "iuf":
        column = pd.to_numeric(column.astype(object), errors="coerce")
    values = column.to_numpy(float, na_value=np.nan)
    for bad, what in (
        (~np.isfinite(values), "missing or no number"),
        ((values < 0) & (not signed), "negative"),
    ):
        if bad.any():
            raise DataError(
                f"The {role} {name!r} is {what} in {first_row(frame, bad)}. Correct "
                "it; cases outside the survey's population take a weight of 0."
            )
    return values


def codes_in(frame: pd.DataFrame, name: str, role: str) -> Array:
    codes, labels = pd.factorize(column_of(frame, name))
    texts = () if labels.dtype.kind in "iuf" else labels
    blank = [k for k, label in enumerate(texts) if is_blank(label)]
    if (bad := np.isin(codes, [-1, *blank])).any():
        raise DataError(
            f"The {role} {name!r} is missing in {first_row(frame, bad)}. Fill it in, "
            "or drop those rows if they are no part of the sample."
        )
    return codes

"""Tell a frame of cases from a crosstab, for a model that takes both."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordcat.exceptions import DataError
from ordcat.tables.crosstab import has_default_index
from ordcat.tables.frames import as_frame
from ordcat.tables.long import read_long
from ordcat.tables.read import count_column, read_table
from ordcat.tables.table import Table


def _is_crosstab(frame: pd.DataFrame) -> bool:
    """Answers repeat a few values down many rows; counts do not."""
    numbers = frame.select_dtypes("number")
    if len(frame) > 100 or numbers.shape[1] < max(frame.shape[1] - 1, 2):
        return frame.shape[1] == 1 and frame.index.nlevels > 1
    labelled = not has_default_index(frame) and len(frame) < 30
    return labelled or len(pd.unique(numbers.to_numpy().ravel())) >= len(frame)


def read_answers(source: Any, levels: Any) -> Table:
    is_matrix = isinstance(source, np.ndarray) and source.ndim == 2
    if is_matrix and len(source) > 30 > 2 * len(np.unique(source)):
        raise DataError(
            "An array is read as a table of counts, but this one looks like a row of "
            "answers for each case. Pass pd.DataFrame(array)."
        )
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        frame = as_frame(source)
        weights = count_column(frame) if frame.shape[1] > 1 else None
        if weights is not None or not _is_crosstab(frame):
            items = [name for name in frame.columns if name != weights]
            return read_long(frame, items, weights, levels=levels, keep_cases=True)
    return read_table(source, levels)

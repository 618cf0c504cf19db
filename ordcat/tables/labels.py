"""Match labels by what they say, however they were typed."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def label_list(labels: pd.Index) -> list[Any]:
    """As ``tolist``, which walks through Arrow's strings one by one."""
    if isinstance(labels.dtype, pd.StringDtype) and labels.dtype.storage == "pyarrow":
        return labels.array.__arrow_array__().to_pylist()
    return labels.tolist()


def label_key(label: Any) -> Any:
    """The same for 1, 1.0 and "1", as for a header and an index from one file."""
    if not isinstance(label, str):
        return label
    try:
        return float(label)
    except ValueError:
        return " ".join(unicodedata.normalize("NFC", label).split())


def same_labels(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return list(map(label_key, first)) == list(map(label_key, second))


def labelled_pairs(values: Any) -> list[tuple[Any, Any]] | None:
    """The labels and values of a Series or dict; None for anything else."""
    if isinstance(values, pd.Series):
        return list(zip(values.index.tolist(), values.tolist(), strict=True))
    return list(values.items()) if isinstance(values, Mapping) else None


def in_label_order(pairs: Iterable[Sequence[Any]], labels: Sequence[Any]) -> list[Any]:
    """The value for each label; NaN where there is none.

    Values that pandas merely numbered from 0 go by their position.
    """
    by_key = {label_key(label): value for label, value in pairs}
    keys = list(map(label_key, labels))
    if list(by_key) == list(range(len(labels))) and set(by_key) != set(keys):
        return list(by_key.values())
    return [by_key.get(key, np.nan) for key in keys]


def scores_by_level(scores: Any, labels: Sequence[Any]) -> Any:
    pairs = labelled_pairs(scores)
    return scores if pairs is None else in_label_order(pairs, labels)

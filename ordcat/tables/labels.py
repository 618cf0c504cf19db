"""Match labels by what they say, however they were typed."""

from __future__ import annotations

import decimal
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array

OWN_NUMBERS = "labels"  # as scores=, it asks for the labels' own numbers
_NO_ANSWER = re.compile(
    r"(\W*\d*\W*|\.[a-z]\W+)"  # a code may stand before it
    r"(refus\w*|declined|do(n.?t| not) know|dk|n/?a|no (answer|response|opinion)"
    r"|missing|not (applicable|asked|stated|answered|ascertained)|inapplicable|iap"
    r"|skipped|(can.?t|cannot) (choose|say)|prefer not to \w+|keine angabe"
    r"|wei(ß|ss) nicht)"
    r"(\s*[/,;(].*|\W*)",
    re.IGNORECASE,
)


def is_no_answer(label: object) -> bool:
    return isinstance(label, str) and bool(_NO_ANSWER.fullmatch(label.strip()))


def label_list(labels: pd.Index) -> list[Any]:
    """As ``tolist``, which walks through Arrow's strings one by one."""
    if isinstance(labels.dtype, pd.StringDtype) and labels.dtype.storage == "pyarrow":
        return labels.array.__arrow_array__().to_pylist()
    return labels.tolist()


def _text(label: str) -> str:
    return " ".join(unicodedata.normalize("NFC", label).split()).removesuffix(".0")


def label_key(label: Any) -> Any:
    """The same for 1, 1.0 and "1", as for a header and an index from one file."""
    if not isinstance(label, str):
        return label
    try:
        return float(label)
    except ValueError:
        return _text(label)


def positions_among(labels: Iterable[Any], levels: Sequence[Any]) -> list[int]:
    """Each label's own level, else the only one that says the same, else -1.

    Text can stand for a number, but "1.1" and "1.10" are different codes.
    """
    exact = {level: k for k, level in enumerate(levels)}

    by_text = defaultdict(list)
    by_key = defaultdict(list)
    for level, k in exact.items():
        if isinstance(level, str):
            by_text[_text(level)].append(k)
            by_key[label_key(level)].append(k)

    def nearest(label: Any) -> int:
        key = label_key(label)
        near = by_text[_text(label)] if isinstance(label, str) else by_key[key]
        if (
            not isinstance(key, str) and key in exact
        ):  # text for a level that is a number
            near = [*near, exact[key]]
        return near[0] if len(near) == 1 else -1

    return [exact[label] if label in exact else nearest(label) for label in labels]


def same_labels(first: Iterable[Any], second: Iterable[Any]) -> bool:
    a = list(first)
    b = list(second)
    return a == b or positions_among(a, b) == list(range(len(b)))


def labelled_pairs(values: Any) -> list[tuple[Any, Any]] | None:
    """The labels and values of a Series or dict; None for anything else."""
    if isinstance(values, pd.Series):
        return list(zip(values.index.tolist(), values.tolist(), strict=True))
    return list(values.items()) if isinstance(values, Mapping) else None


def in_label_order(pairs: Sequence[Sequence[Any]], labels: Sequence[Any]) -> list[Any]:
    """The value for each label; NaN where there is none.

    Values that pandas merely numbered from 0 go by their position.
    """
    keys = [pair[0] for pair in pairs]
    values = [pair[1] for pair in pairs]
    places = positions_among(labels, keys)
    if keys == list(range(len(labels))) and sorted(places) != keys:
        return values
    return [np.nan if k < 0 else values[k] for k in places]


def own_numbers(labels: Iterable[Any]) -> Array | None:
    """The numbers that labels are or spell; None if one of them is no number."""
    keys = [label_key(label) for label in labels]
    if not all(isinstance(key, numbers.Real | decimal.Decimal) for key in keys):
        return None
    values = np.array(keys, dtype=float)
    return values if np.isfinite(values).all() else None


def scores_by_level(scores: Any, labels: Sequence[Any]) -> Any:
    if isinstance(scores, str) and scores == OWN_NUMBERS:
        found = own_numbers(labels)
        return np.full(len(labels), np.nan) if found is None else found
    pairs = labelled_pairs(scores)
    return scores if pairs is None else in_label_order(pairs, labels)

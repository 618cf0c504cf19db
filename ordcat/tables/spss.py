"""The value labels and missing codes that ``read_spss`` leaves in a frame."""

from __future__ import annotations

import numbers
import re
from typing import Any

import pandas as pd

from ordcat._common import warn
from ordcat.exceptions import DataWarning
from ordcat.tables.order import is_alphabetical

_NO_ANSWER = re.compile(
    r"refus\w*|do(n.?t| not) know|dk|n/?a|no (answer|response|opinion)|missing"
    r"|not (applicable|asked|stated|answered|ascertained)|inapplicable|iap|skipped"
    r"|(can.?t|cannot) (choose|say)|prefer not to \w+|keine angabe|wei(ß|ss) nicht",
    re.IGNORECASE,
)


def _is_no_answer(label: Any) -> bool:
    return bool(_NO_ANSWER.fullmatch(str(label).strip()))


def with_value_labels(
    column: pd.Series, frame: pd.DataFrame, listed: bool
) -> pd.Series:
    """Declared missing codes become NaN, and labels take the order of their codes."""
    named = frame.attrs.get("variable_value_labels", {}).get(column.name) or {}
    ranges = frame.attrs.get("missing_ranges", {}).get(column.name) or []
    if not (named or ranges):
        return column
    codes = {label: code for code, label in named.items()}

    def is_missing(label: Any) -> bool:
        code = codes.get(label, label)
        alike = [r for r in ranges if isinstance(code, str) == isinstance(r["lo"], str)]
        return any(r["lo"] <= code <= r["hi"] for r in alike)

    if ranges:
        missing = list(filter(is_missing, column.dropna().unique()))
        column = column.mask(column.isin(missing))
    labels = [] if listed else [named.get(x, x) for x in column.dropna().unique()]
    if kept := list(filter(_is_no_answer, labels)):
        warn(
            f"{column.name!r} has the answer {kept[0]!r}, which is not declared "
            "missing, so it counts as a value. Set it to NaN, or keep it by listing it "
            "in levels=.",
            DataWarning,
        )
    if column.dtype != "category" or column.cat.ordered:
        return column
    found = [label for label in column.cat.categories if not is_missing(label)]
    words = [label for label in found if isinstance(label, str)]
    used = [codes.get(label, label) for label in found]
    numbered = all(isinstance(code, numbers.Real) for code in [*used, *named])
    if not (words and numbered and is_alphabetical(words)) or len(codes) < len(named):
        return column.cat.set_categories(found)
    # A step of the scale that nobody chose keeps its place.
    between = [
        c
        for c, x in named.items()
        if min(used) < c < max(used) and not (is_missing(x) or _is_no_answer(x))
    ]
    steps = sorted({*used, *between})
    return column.cat.set_categories([named.get(c, c) for c in steps], ordered=True)

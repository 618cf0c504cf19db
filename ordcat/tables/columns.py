"""The one reader of a user's columns, with what SPSS, Stata and SAS leave in them."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ordcat._common import listing, suggestion, warn
from ordcat.exceptions import DataError, DataWarning
from ordcat.tables.labels import is_no_answer, label_list
from ordcat.tables.order import as_plain_numbers, is_alphabetical

# What pandas makes of a zero in a SAS transport file; text files keep 7 digits of it.
_SAS_ZERO = 16.0**-65
# With more plain numbers than a rating scale has, labels only mark special values.
_LONGEST_SCALE = 12


def column_of(frame: pd.DataFrame, name: Any, *, as_number: bool = False) -> pd.Series:
    """A column as it was meant; see :func:`cleaned`."""
    by_text = {str(column): column for column in label_list(frame.columns)}
    if str(name) not in by_text:
        raise DataError(
            f"The data have no column {name!r}. {suggestion(name, frame.columns)}"
        )
    column = frame[by_text[str(name)]]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have two columns named {name!r}. Rename one.")
    return cleaned(column, frame.attrs, as_number=as_number)


def cleaned(
    column: pd.Series,
    attrs: Mapping[Any, Any] | None = None,
    *,
    as_number: bool = False,
) -> pd.Series:
    """Missing codes become NaN, and value labels take the order of their codes.

    ``attrs`` are those that ``read_spss`` gave its frame. ``as_number`` says that the
    column may be a number with a few labels, as age is with one for "89 or older".
    """
    attrs = column.attrs if attrs is None else attrs
    named = attrs.get("variable_value_labels", {}).get(column.name) or {}
    ranges = attrs.get("missing_ranges", {}).get(column.name) or []
    if column.attrs:  # pandas copies them all at every step
        column = pd.Series(column.array, column.index, name=column.name, copy=False)
    column = _without_stand_ins(column)
    codes = {label: code for code, label in list(named.items())[::-1]}
    if ranges:
        column = _without_declared(column, ranges, codes)
    if column.dtype != "category":
        return column
    if as_number and _is_number_with_labels(column.cat.categories):
        return _as_codes(column, codes)
    return (
        _in_order_of_codes(column, named, ranges)
        if named and not column.cat.ordered
        else column
    )


def undeclared_answer(column: pd.Series, frame: pd.DataFrame) -> str | None:
    """A value label such as "Refused" that cases have, though it is no answer."""
    named = frame.attrs.get("variable_value_labels", {}).get(column.name)
    labels = (named.get(x, x) for x in column.dropna().unique()) if named else ()
    return next(filter(is_no_answer, labels), None)


def _without_stand_ins(column: pd.Series) -> pd.Series:
    """With 0 for SAS's zero, and NaN for Stata's objects for missing values."""
    if column.dtype.kind == "f":
        is_zero = (
            abs(column.to_numpy(float, na_value=np.nan) - _SAS_ZERO) < 1e-5 * _SAS_ZERO
        )
        return column.mask(is_zero, 0) if is_zero.any() else column
    if column.dtype == "category":
        gaps = [x for x in column.cat.categories if isinstance(x, StataMissingValue)]
        return column.cat.remove_categories(gaps) if gaps else column
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        is_gap = column.map(lambda value: isinstance(value, StataMissingValue))
        return as_plain_numbers(column.mask(is_gap)) if is_gap.any() else column
    return column


def _is_declared(code: Any, ranges: Sequence[Mapping[str, Any]]) -> bool:
    alike = (r for r in ranges if isinstance(code, str) == isinstance(r["lo"], str))
    return any(r["lo"] <= code <= r["hi"] for r in alike)


def _without_declared(
    column: pd.Series, ranges: Sequence[Mapping[str, Any]], codes: Mapping[Any, Any]
) -> pd.Series:
    """A frame's attrs outlive a recoding, after which its codes may be real values."""
    values = column.dropna().unique().tolist()
    missing = [x for x in values if _is_declared(codes.get(x, x), ranges)]
    if not missing:
        return column
    if column.dtype.kind in "iuf" and _among_real_values(missing, values):
        is_range = any(r["lo"] < r["hi"] for r in ranges) and len(missing) > 1
        verdict = "kept" if is_range else "taken as missing"
        warn(
            f"The file declares {listing(f'{x:g}' for x in sorted(missing))} of "
            f"{column.name!r} as missing, but they lie among its other values, as if "
            f"it had been recoded. They were {verdict}. To decide this yourself, set "
            "missing values to NaN and then clear data.attrs.",
            DataWarning,
        )
        if is_range:
            return column
    kept = column.mask(column.isin(missing))
    return kept.cat.remove_categories(missing) if kept.dtype == "category" else kept


def _among_real_values(missing: Sequence[float], values: Sequence[float]) -> bool:
    """Codes are whole numbers, apart from the values on one side at least."""
    codes = np.array(missing)
    others = np.setdiff1d(values, missing)
    if len(codes) > 1 and (codes % 1 != 0).all():
        return True
    if (
        len(others) <= _LONGEST_SCALE
        or not others[0] < codes.min() <= codes.max() < others[-1]
    ):
        return False
    below = others[others < codes.min()][-1]
    above = others[others > codes.max()][0]
    widest = max(codes.min() - below, above - codes.max())
    return bool(widest <= 2 * np.median(np.diff(others)))


def _is_number_with_labels(categories: pd.Index) -> bool:
    plain = sum(isinstance(label, numbers.Real) for label in categories)
    return max(_LONGEST_SCALE, 3 * (len(categories) - plain)) < plain < len(categories)


def _as_codes(column: pd.Series, codes: Mapping[Any, Any]) -> pd.Series:
    """Stata's frames keep no codes, so a label there must begin with its number."""
    values = []
    unknown = []
    for label in column.cat.categories:
        spelled = re.match(r"\W*(\d+(?:\.\d+)?)(?![\d,])", str(label))
        code = codes.get(label, label)
        if isinstance(code, str) and spelled and not is_no_answer(label):
            code = float(spelled[1])
        if isinstance(code, str) and (column == label).any():
            unknown.append(label)
        values.append(np.nan if isinstance(code, str) else code)
    if unknown:
        warn(
            f"{column.name!r} holds numbers, but also the labels "
            f"{listing(map(repr, unknown))}, so each value was made a category. Read "
            "the file with convert_categoricals=False, and set its missing codes to "
            "NaN.",
            DataWarning,
        )
        return column
    numbered = np.array([*values, np.nan], dtype=float)[column.cat.codes]
    return pd.Series(numbered, column.index, name=column.name)


def _in_order_of_codes(
    column: pd.Series, named: Mapping[Any, Any], ranges: Sequence[Mapping[str, Any]]
) -> pd.Series:
    codes = {label: code for code, label in list(named.items())[::-1]}
    found = [
        x for x in column.cat.categories if not _is_declared(codes.get(x, x), ranges)
    ]
    words = [label for label in found if isinstance(label, str)]
    used = [codes.get(label, label) for label in found]
    numbered = all(isinstance(code, numbers.Real) for code in [*used, *named])
    labels = list(named.values())
    is_shared = any(labels.count(x) > 1 and not is_no_answer(x) for x in words)
    if not (words and numbered and is_alphabetical(words)) or is_shared:
        return column.cat.set_categories(found)
    # A step of the scale that nobody chose keeps its place.
    between = [
        code
        for label, code in codes.items()
        if min(used) < code < max(used)
        and not (_is_declared(code, ranges) or is_no_answer(label))
    ]
    steps = sorted({*used, *between})
    return column.cat.set_categories([named.get(c, c) for c in steps], ordered=True)

"""Find the order of a variable's labels, and say when it is only a guess."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import string
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import MAX_LEVELS, Array, listing, suggestion, warn
from ordcat.exceptions import DataError, DataWarning
from ordcat.tables.labels import is_no_answer, label_list
from ordcat.tables.numbered import by_numbers
from ordcat.tables.table import numbered
from ordcat.tables.values import as_number

_SELF_ORDERED = (
    numbers.Real,
    decimal.Decimal,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Interval,
    pd.Period,
)


_BLANK_CELL = re.compile(
    r"\s*(#.*[!?]|#N/A|#NV|[.?*–—-]+|n\.?/?a\.?|nan|null)\s*", re.I
)

_NUMBER_AS_TEXT = re.compile(r"\s*-?[\d.,]+\s*")
_NUMERIC = ("decimal", "integer", "floating", "mixed-integer-float", "integer-na")
_UNNAMED = re.compile(r"Unnamed: \d+\w*")
_CUSTOMARY = {
    "no yes", "n y", "false true", "f t", "absent present", "negative positive",
    "neg pos", "fail pass", "failure success", "alive dead", "female male", "f m",
    "bad good", "non oui", "off on",
}  # fmt: skip


class Variable(NamedTuple):
    codes: Array  # -1 for a missing answer
    levels: pd.Index
    doubt: str | None

    def take(self, rows: Array) -> Variable:
        return Variable(self.codes[rows], self.levels, self.doubt)


def is_blank(label: Any) -> bool:
    if isinstance(label, str):
        return not label.strip() or bool(_UNNAMED.fullmatch(label))
    if label is None or isinstance(label, int):
        return label is None
    return bool(np.ndim(label) == 0 and pd.isna(label))


def as_levels(labels: Iterable[Any]) -> pd.Index:
    """An index of labels; whole numbers that a NaN made floats are whole again."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if index.dtype.kind == "f" and (abs(index) < 2**53).all() and not (index % 1).any():
        return index.astype(np.int64)
    return index


def is_alphabetical(labels: Sequence[Any]) -> bool:
    words = [str(label) for label in labels]
    return words in (sorted(words), sorted(words, key=str.casefold))


def _composed(label: Any) -> Any:
    """An accented letter may be one character or two, and look the same."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def _check_lookalikes(name: str, labels: Sequence[Any]) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        key = " ".join(_composed(str(label)).split()).casefold()
        if key in seen:
            raise DataError(
                f"{name!r} has the labels {seen[key]!r} and {label!r}, which differ "
                "only in case, spaces, type or encoding. If they are one category, "
                "clean them, as with .astype(str).str.normalize('NFKC').str.strip()"
                ".str.lower(); if not, rename one."
            )
        seen[key] = label


def _infer(
    labels: list[Any], standing: bool, first_seen: bool
) -> tuple[list[Any], str | None]:
    """Order labels; ``standing`` says that their present order may be the user's."""
    if all(isinstance(label, _SELF_ORDERED) for label in labels):
        try:
            return sorted(labels), None
        except TypeError:  # numbers beside dates, say
            pass
    by_number = by_numbers(labels)
    if standing and not (first_seen or is_alphabetical(labels)):
        return labels, None if by_number in (None, labels, labels[::-1]) else "shuffled"
    if by_number is not None:
        return by_number, None
    if not standing:
        return sorted(labels, key=str), "text"
    # A, B, C are in order; the initials H, L, M are not.
    letters = "".join(str(label).strip() for label in labels).lower()
    if len(letters) == len(labels) and letters in string.ascii_lowercase:
        return labels, None
    return labels, "alphabetical" if is_alphabetical(labels) else "first seen"


def _in_order_of_appearance(codes: Array, size: int) -> bool:
    """Whether categories stand as the rows of an unsorted frame first show them."""
    codes = codes[codes >= 0]
    if size < 3 or not np.array_equal(pd.unique(codes), range(size)):
        return False
    steps = np.diff(codes)
    return bool(((steps > 1) | ((steps < 0) & (codes[1:] > 0))).any())


def stray_text(labels: Sequence[Any]) -> list[Any]:
    """The labels that are no numbers, where nearly all are."""
    strays = [x for x in labels if isinstance(x, str) and as_number(x) is None]
    if len(labels) - len(strays) >= max(8, 3 * len(strays)):
        return strays
    mostly_numbers = len(labels) > len(strays) + 1
    return strays if mostly_numbers and all(map(_BLANK_CELL.fullmatch, strays)) else []


def _check_numbers_as_text(name: str, labels: Sequence[Any], covariate: bool) -> None:
    words = [x for x in labels if isinstance(x, str)]
    if not words:
        return
    many = len(labels) > MAX_LEVELS
    strays = stray_text(labels)
    suspect = covariate or many
    if (
        strays
        and (suspect or _BLANK_CELL.fullmatch(strays[0]))
        and not by_numbers(labels)
    ):
        cause = f"holds numbers, but also {listing(map(repr, strays), 3)}"
    elif suspect and len(labels) > 12 and all(map(_NUMBER_AS_TEXT.fullmatch, words)):
        cause = f"holds numbers as text, such as {words[0]!r}"
    else:
        return
    cure = (
        f"Convert it with pd.to_numeric(data[{name!r}], errors='coerce'), or read the "
        "file with na_values= or decimal=','."
    )
    if many:
        raise DataError(f"{name!r} {cause}. {cure}")
    warn(
        f"{name!r} {cause}, so each value was made a category. {cure} To keep the "
        "categories, list them in levels=.",
        DataWarning,
    )


def as_plain_numbers(column: pd.Series) -> pd.Series:
    """Floats for a column of Decimals or of other numbers held as objects."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.infer_dtype(column, skipna=True) not in _NUMERIC:
        return column
    return column.astype(object).where(column.notna(), np.nan).astype(float)


def _as_requested(name: str, used: list[Any], requested: Any) -> list[Any]:
    if isinstance(requested, (str, set, Mapping)) or not np.iterable(requested):
        raise DataError(f"levels[{name!r}] must be a list of labels, low to high.")
    spelling = {_composed(label): label for label in used if isinstance(label, str)}
    wanted = [spelling.get(_composed(x), x) for x in as_levels(requested).tolist()]
    if len(set(wanted)) < len(wanted) or any(map(is_blank, wanted)):
        raise DataError(
            f"levels[{name!r}] repeats a label or has a blank one: {wanted}. "
            "List each label once."
        )
    for label in used:
        if label not in wanted:
            raise DataError(
                f"{name!r} has the label {label!r}, which is not in levels[{name!r}]. "
                f"{suggestion(label, wanted)} Add it there, or set it to missing in "
                "the data."
            )
    return wanted


def read_variable(
    name: str,
    values: pd.Series | pd.Index,
    requested: Any = None,
    *,
    standing: bool = False,
    covariate: bool = False,
) -> Variable:
    """Code a column of labels. A numeric ``covariate`` may have any values."""
    if isinstance(values, pd.RangeIndex) and requested is None:
        plain = values.name is None and values.step > 0
        if plain and len(values) <= MAX_LEVELS:
            return Variable(np.arange(len(values), dtype=np.int16), values.view(), None)
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):
        values = values.array.__arrow_array__().to_pandas()
    ordered = first_seen = False
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = np.asarray(values.array.codes)
        found = values.dtype.categories
        ordered = bool(values.dtype.ordered)
        standing = True
        if not ordered and isinstance(values, pd.Series):
            first_seen = _in_order_of_appearance(codes, len(found))
    elif covariate and requested is None and values.dtype.kind in "iuf":
        plain = isinstance(values.dtype, np.dtype)
        codes, found = numbered(values.to_numpy()) if plain else values.factorize(True)
        found = np.asarray(found, dtype=float if values.dtype.kind == "f" else np.int64)
        if not np.isfinite(found).all():
            raise DataError(f"{name!r} has infinite values. Drop or recode those rows.")
        whole = not (found % 1).any() and (abs(found) < 2**53).all()
        found = found.astype(np.int64) if whole else found
        return Variable(codes, pd.Index(found), None)
    else:
        codes, found = pd.factorize(values)
        if requested is None and found.dtype.kind in "OU":
            given = [x for x in found if not is_blank(x)]
            _check_numbers_as_text(name, given, covariate)
    cure = "If it is continuous or an identifier, leave it out or bin it with pd.cut."
    MAX_LEVELS.check(len(found), f"Categories of {name!r}", cure)
    if len(found) > 50 and found.dtype.kind == "f" and (np.asarray(found) % 1).any():
        warn(
            f"{name!r} has {len(found)} distinct decimal values, and each was made a "
            "category. If it is continuous, bin it with pd.cut; distal() also takes "
            "continuous=True.",
            DataWarning,
        )
    raw = label_list(found)
    labels = [label for label in raw if not is_blank(label)]
    _check_lookalikes(name, labels)
    doubt = None
    if requested is not None:
        used = np.bincount(codes[codes >= 0], minlength=len(raw)) > 0
        present = [x for x, u in zip(raw, used, strict=True) if u and not is_blank(x)]
        labels = _as_requested(name, present, requested)
    elif not ordered:
        labels, doubt = _infer(labels, standing, first_seen)
    if requested is None and doubt is None and len(labels) > 2:
        ends = [raw.index(x) for x in (labels[0], labels[-1]) if is_no_answer(x)]
        inner = [raw.index(x) for x in labels[-3:-1] if ends and is_no_answer(x)]
        doubt = "no answer" if ends and np.isin(codes, ends + inner).any() else None
    position = {label: i for i, label in enumerate(labels)}
    moved = np.array([*(position.get(x, -1) for x in raw), -1], dtype=np.int16)
    plain = found.name is None and found.dtype.name in ("int64", "str")
    levels = found.view() if plain and labels == raw else as_levels(labels)
    return Variable(moved[codes], levels, doubt)


def requested_levels(levels: Any, names: Sequence[str]) -> dict[str, Any]:
    """Check the ``levels=`` argument against the variables."""
    if levels is None:
        return {}
    if not isinstance(levels, Mapping):
        raise DataError(
            "levels must map variables to their labels, as in "
            f"levels={{{names[0]!r}: ['low', 'medium', 'high']}}."
        )
    if unknown := [key for key in levels if str(key) not in names]:
        raise DataError(
            f"levels= names {listing(map(repr, unknown))}, but there is no such "
            f"variable. {suggestion(unknown[0], names)}"
        )
    return {str(key): value for key, value in levels.items()}


def as_column(variable: Variable, numbers: bool) -> pd.Series:
    """As a formula sees it: an ordered categorical, or if asked plain numbers."""
    if numbers and variable.levels.dtype.kind in "biuf":
        return pd.Series(variable.levels.to_numpy()[variable.codes])
    return pd.Series(pd.Categorical.from_codes(variable.codes, variable.levels, True))


def is_no_and_yes(labels: Sequence[Any]) -> bool:
    """Whether the alphabet puts two labels in their customary order."""
    pair = " ".join(str(label).strip().casefold() for label in labels)
    return pair in _CUSTOMARY


def is_in_doubt(labels: list[Any]) -> bool:
    """Whether labels may stand as they do only because a program sorted them."""
    if not is_alphabetical(labels) or is_no_and_yes(labels):
        return False
    return _infer(labels, True, False) != (labels, None)

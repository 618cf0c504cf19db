"""Find the order of a variable's labels, and say when it is only a guess."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import MAX_LEVELS, Array, check_limit, listing, suggestion, warn
from ordcat.exceptions import DataError, DataWarning

_SELF_ORDERED = (
    numbers.Real,
    decimal.Decimal,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Interval,
    pd.Period,
)
_NUMBER = r"(?:\d{1,3}(?:[, \u00a0\u202f]\d{3})+(?!\d)|\d+)(?:[.,]\d+)?|\.\d+"
_LEADING = re.compile(
    rf"[\[(]?\s*(?P<bound><=|>=|[<>≤≥])?\s*(?P<sign>[-−+])?[$€£¥]?\s*"
    rf"(?P<number>{_NUMBER})(?P<rest>.*)",
    re.DOTALL,
)
_UNIT = re.compile(
    r"[\d\s.,+\-–]*(?:to\s*\d+\s*)?"
    r"(sec|min|h(?=ou|r|\b)|d(?=ay|\b)|w(?=ee|k)|mo|y(?=ea|r)|[kmµ]?[gml]?(?=\b))",
    re.IGNORECASE,
)
_SIDE = {"<": -2, "<=": -1, "≤": -1, None: 0, ">=": 1, "≥": 1, ">": 2}


class Variable(NamedTuple):
    codes: Array  # -1 for a missing answer
    levels: pd.Index
    doubt: str | None


def is_blank(label: Any) -> bool:
    if isinstance(label, str):
        return not label.strip() or bool(re.fullmatch(r"Unnamed: \d+\w*", label))
    return bool(np.ndim(label) == 0 and pd.isna(label))


def as_levels(labels: Iterable[Any]) -> pd.Index:
    """An index of labels; whole numbers that a NaN made floats are whole again."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if index.dtype.kind == "f" and (abs(index) < 2**53).all() and not (index % 1).any():
        return index.astype(np.int64)
    return index


def _leading_numbers(labels: Sequence[Any]) -> list[tuple[float, ...]] | None:
    """Sort keys for labels such as "5-7" and "<6000", if they leave no doubt."""
    matches = [_LEADING.fullmatch(str(label).strip()) for label in labels]
    keys, units, dotted = [], set(), False
    for match in matches:
        if match is None or re.match(r"/\d|[-.]\d+[-.]\d{4}|\.\d{4}", match["rest"]):
            return None
        digits = re.sub(r"[, \u00a0\u202f](?=\d{3}(?!\d))", "", match["number"])
        value = float(digits.replace(",", "."))
        value = -value if match["sign"] in ("-", "−") else value
        later = [float(n) for n in re.findall(r"\d+", match["rest"].replace(",", ""))]
        side = _SIDE[match["bound"]] + match["rest"].lstrip().startswith("+")
        keys.append((value, side, *later))
        if (unit := _UNIT.match(match["rest"])) and not re.match(
            r"[.)] ", match["rest"]
        ):
            units.add(unit[1].lower())
        dotted |= bool(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits))
    # "2 days" and "1 week", or "500" and "1.000", do not sort by their numbers.
    large = max(key[0] for key in keys) >= 100
    mixed = len(units - {""}) > 1 or ("k" in units and len(units) > 1 and large)
    if mixed or (dotted and large) or len(set(keys)) < len(keys):
        return None
    return keys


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


def _infer(labels: list[Any], standing: bool) -> tuple[list[Any], str | None]:
    """Order labels; ``standing`` says that their present order is the user's."""
    if all(isinstance(label, _SELF_ORDERED) for label in labels):
        try:
            return sorted(labels), None
        except TypeError:  # numbers beside dates, say
            pass
    if standing and not is_alphabetical(labels):
        return labels, None
    if (keys := _leading_numbers(labels)) is not None:
        return [labels[i] for i in sorted(range(len(keys)), key=keys.__getitem__)], None
    if not standing:
        return sorted(labels, key=str), "text"
    letters = all(len(str(label).strip()) == 1 for label in labels)
    return labels, None if letters else "alphabetical"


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


def by_value_labels(column: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """read_spss sorts labels as words, but leaves their codes in the frame's attrs."""
    named = frame.attrs.get("variable_value_labels", {}).get(column.name)
    if not named or column.dtype != "category" or column.cat.ordered:
        return column
    found, codes = column.cat.categories, {x: code for code, x in named.items()}
    words = [label for label in found if isinstance(label, str)]
    used = [codes.get(label, label) for label in found]
    numbered = all(isinstance(code, numbers.Real) for code in [*used, *named])
    if not (words and numbered and is_alphabetical(words)) or len(codes) < len(named):
        return column
    steps = sorted({*used, *(code for code in named if min(used) < code < max(used))})
    return column.cat.set_categories([named.get(c, c) for c in steps], ordered=True)


def read_variable(
    name: str,
    values: pd.Series | pd.Index,
    requested: Any = None,
    *,
    standing: bool = False,
    covariate: bool = False,
) -> Variable:
    """Code a column of labels. A numeric ``covariate`` may have any values."""
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):
        values = values.array.__arrow_array__().to_pandas()
    ordered = False
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, found = np.asarray(values.array.codes), values.dtype.categories
        ordered, standing = bool(values.dtype.ordered), True
    elif covariate and requested is None and values.dtype.kind in "iuf":
        codes, found = pd.factorize(values, sort=True)
        found = np.asarray(found, dtype=float if values.dtype.kind == "f" else np.int64)
        if not np.isfinite(found).all():
            raise DataError(f"{name!r} has infinite values. Drop or recode those rows.")
        whole = not (found % 1).any() and (abs(found) < 2**53).all()
        return Variable(
            codes, pd.Index(found.astype(np.int64) if whole else found), None
        )
    else:
        codes, found = pd.factorize(values)
    check_limit(
        len(found),
        MAX_LEVELS,
        f"Categories of {name!r}",
        "If it is continuous or an identifier, leave it out or bin it with pd.cut.",
    )
    if len(found) > 50 and found.dtype.kind == "f" and (np.asarray(found) % 1).any():
        warn(
            f"{name!r} has {len(found)} distinct decimal values, and each was made a "
            "category. If it is continuous, bin it with pd.cut.",
            DataWarning,
        )
    raw = found.tolist()
    labels = [label for label in raw if not is_blank(label)]
    _check_lookalikes(name, labels)
    doubt = None
    if requested is not None:
        used = np.bincount(codes[codes >= 0], minlength=len(raw)) > 0
        present = [x for x, u in zip(raw, used, strict=True) if u and not is_blank(x)]
        labels = _as_requested(name, present, requested)
    elif not ordered:
        labels, doubt = _infer(labels, standing)
    position = {label: i for i, label in enumerate(labels)}
    moved = [-1 if is_blank(x) else position.get(x, -1) for x in raw]
    return Variable(
        np.array([*moved, -1], dtype=np.int16)[codes], as_levels(labels), doubt
    )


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

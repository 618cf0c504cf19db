"""Read counts, and object to values that cannot be counts."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, warn
from ordcat._tolerances import NEGLIGIBLE
from ordcat.exceptions import DataError, DataWarning

_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,'\s]\d{3})+(?:\.\d+)?")


def as_number(value: Any) -> float | None:
    """A cell's number, NaN if it is empty, or None if it is something else."""
    if isinstance(value, str):
        text = value.strip()
        if _GROUPED.fullmatch(text):
            text = re.sub(r"[,'\s]", "", text)
        value = text or np.nan
        if "_" in text:
            return None
    elif isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        return None
    try:
        return np.nan if pd.isna(value) else float(value)
    except (TypeError, ValueError):
        return None


def as_counts(values: Array | pd.Series, where: Callable[[int], str]) -> Array:
    """A flat float copy, NaN where empty; ``where`` names a position for errors."""
    if values.dtype.kind in "biuf":
        if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype):
            counts = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            counts = np.asarray(values).astype(float).ravel()
    else:
        codes, distinct = pd.factorize(np.asarray(values, dtype=object).ravel())
        read = [as_number(value) for value in distinct]
        if None in read:
            at = int(np.argmax(codes == read.index(None)))
            raise DataError(
                f"The count at {where(at)} is {distinct[codes[at]]!r}, which is not a "
                "number. Correct it; for a decimal comma, a title or a second header "
                "row, read the file with decimal=',', skiprows= or header=[0, 1]."
            )
        counts = np.array([*read, np.nan])[codes]
    if (bad := (counts < 0) | np.isinf(counts)).any():
        at = int(np.argmax(bad))
        raise DataError(
            f"The count at {where(at)} is {counts[at]:g}. Counts must be finite and "
            "not negative: correct it, or fill in 0 if it is a code for 'none'."
        )
    return counts


def warn_if_not_frequencies(counts: Array, margins: list[Array]) -> None:
    """Warn of proportions, percentages and weights."""
    if (abs(counts - np.round(counts)) < NEGLIGIBLE).all():
        return
    for totals in [np.array([counts.sum()]), *margins]:
        for whole, word in ((1, "proportions"), (100, "percentages")):
            if np.allclose(totals[totals > 0], whole, rtol=0.021 / whole**0.3, atol=0):
                warn(
                    f"The values add up to {whole}, so they look like {word}. Standard "
                    "errors and p values need the counts: pass those (for pd.crosstab, "
                    "leave out normalize=).",
                    DataWarning,
                )
                return
    warn(
        "Some counts are fractional, as survey weights are. They are fitted unrounded, "
        "but standard errors and tests assume frequencies and ignore the survey "
        "design. For a survey, use from_formula with "
        "survey=oc.SurveyDesign(weights=...).",
        DataWarning,
    )

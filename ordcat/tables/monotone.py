"""``mono(x)``: a spline that is monotone just if its coefficients have one sign."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.interpolate import BSpline

from ordcat._common import Array, check_choice, check_count
from ordcat.exceptions import SpecificationError


class _ISplines:
    """Quadratic I-splines (Ramsay 1988), each rising from 0 to 1 within the data."""

    def __init__(self) -> None:
        self.values = np.zeros(0)

    def memorize_chunk(
        self, x: Any, df: int | None = None, direction: str = "increasing"
    ) -> None:
        is_categorical = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
        has_labels = is_categorical and x.cat.categories.dtype.kind not in "iuf"
        if has_labels or pd.api.types.infer_dtype(np.asarray(x)) == "string":
            raise SpecificationError(
                "mono() is for a number. For a factor, use C() with "
                "coef(...).increasing()."
            )
        self.values = np.union1d(self.values, np.asarray(x, dtype=float))
        # A stiff spline overshoots a plateau, which in large samples passes for a
        # violation.
        usual = min(round(2 * len(x) ** 0.2), len(self.values) - 1)
        self.df = usual if df is None else check_count("df", df)

    def memorize_finish(self) -> None:
        if not 0 < self.df < len(self.values):
            raise SpecificationError(
                "mono() needs more distinct values than its df, and has "
                f"{len(self.values)}. Lower df=, or leave it out."
            )
        self.degree = min(self.df, 2)
        inner = np.quantile(self.values, np.linspace(0, 1, self.df - self.degree + 2))
        self.knots = np.pad(inner, self.degree, "edge")

    def transform(
        self, x: Any, df: int | None = None, direction: str = "increasing"
    ) -> Array:
        inside = np.clip(np.asarray(x, dtype=float), self.knots[0], self.knots[-1])
        basis = BSpline(self.knots, np.tri(self.df + 1, self.df, -1), self.degree)
        return basis(inside)


mono = patsy.stateful_transform(_ISplines)


def is_mono(code: str) -> bool:
    return code.startswith("mono(")


def direction_of(code: str, names: Mapping[str, Any]) -> str:
    """From the factor's code; ``names`` are the caller's."""
    call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call):
        raise SpecificationError(f"{code} must be one call of mono().")
    given = [*call.args[2:], *(k.value for k in call.keywords if k.arg == "direction")]
    if not given:
        return "increasing"
    direction: Any = getattr(given[0], "value", None) or names.get(
        getattr(given[0], "id", "")
    )
    check_choice("direction", direction, ("increasing", "decreasing"))
    return direction


def refuse_mono(terms: str | None, where: str) -> None:
    if terms and re.search(r"(?<![\w.])mono\(", terms):
        raise SpecificationError(
            "mono() is for the main formula of a regression, and would not be monotone "
            f"in {where}. Use bs() there."
        )

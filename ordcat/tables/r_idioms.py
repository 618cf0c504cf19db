"""Formulas typed as in R: read where the meaning is certain, else refused with a cure.

Python gives some of R's signs another meaning, so they would be fitted without a word.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ordcat._common import warn
from ordcat.exceptions import MeaningWarning, SpecificationError

STRING = r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_POWER = re.compile(rf"{STRING}|\^(?=\s*\(?\s*-?\.?\d)|(?<![\w.])(\d+\.?\d*\s*)\^")
_RANDOM_EFFECT = re.compile(
    r"(?<![\w)\]])\(\s*[01]\s*(\+[^|~]*)?\|[^|]|(?<![\w)\]])\([\w\s+]*\|\|"
)
_MIXED = (
    "is a random effect, which this model does not have. Use oc.MixedLogitModel or, "
    "for population-averaged effects, fit(cov_type='cluster') "
    "or survey=oc.SurveyDesign(clusters=...). For 'or', write I(a | b) with "
    "conditions that are True or False."
)
_SIGNS = {
    r"~\s*\.\s*($|[-+^])|\+\s*\.\s*($|[-+])": "for '.', list the columns",
    r"%in%": "for 'a %in% b' write b/a to nest, or I(a.isin([1, 2])) to match",
    r"%%|%/%": "for %% and %/% write I(a % b) and I(a // b)",
    r"&&|\|\|": "for && and || write I((a > 1) & (b > 1)), or the same with |",
    r"!(?!=)": "for !a write I(~a), where a is True or False",
    r"\w\$\w": "name a column without its frame and $",
    r"\b(TRUE|FALSE)\b|=\s*[TF]\b": "write True and False",
    r"\bcontr\.\w+": "write C(x, Sum), C(x, Treatment), C(x, Helmert) or C(x, Poly)",
    r"\bis\.na\(": "write I(x.isna())",
    r"\bas\.(numeric|integer|double)\(": "write linear(x) to number the levels",
    r"\bas\.(factor|ordered|character)\(": "write C(x)",
}
_CALLS = {
    "factor": "write C(x), or C(x, levels=[...])",
    "ordered": "write C(x); an order on its effects is coef('C(x)').increasing()",
    "relevel": "write C(x, Treatment('level'))",
    "poly": "write x + I(x ** 2), or C(x, Poly) for a factor",
    "ns": "write cr(x, df=3, constraints='center'), a natural spline",
    "rcs": "write cr(x, df=3, constraints='center'), a natural spline",
    "s": "write bs(x, df=5), a spline with fixed df",
    "cut": "write pd.cut(x, [...])",
    "ifelse": "write np.where(condition, a, b)",
    "min": "write np.minimum(a, b), or x.min()",
    "max": "write np.maximum(a, b), or x.max()",
    "pmin": "write np.minimum(a, b)",
    "pmax": "write np.maximum(a, b)",
    "mean": "write x.mean(), or center(x)",
    "sd": "write x.std(), or standardize(x)",
    "c": "write a list, as in [1, 2]",
    "interaction": "write C(a):C(b)",
    "offset": "pass offset= to LogitModel.from_formula",
    "cbind": "put the successes alone on the left, and pass trials=",
    "strata": "pass survey=oc.SurveyDesign(strata=...)",
    "cluster": "pass survey=oc.SurveyDesign(clusters=...)",
}


def log(x: ArrayLike, base: float = np.e) -> ArrayLike:
    """NumPy's takes its second argument for an array to write to."""
    return np.log(x) / np.log(base)


FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    "log": log,
    **{
        name: getattr(np, name)
        for name in ["log2", "log10", "log1p", "exp", "sqrt", "floor", "sin", "cos"]
    },
}


def with_powers(formula: str) -> str:
    """``^`` beside a number is a power: an exclusive or has no use for one."""
    if "^" not in formula:
        return formula
    return _POWER.sub(lambda match: match[1] or f"{match[2] or ''}**", formula)


def _without_strings(formula: str) -> str:
    return re.sub(STRING, "''", formula)


def check_terms(formula: str) -> None:
    """Object to what patsy would read, though not as it was meant."""
    text = _without_strings(formula)
    if match := _RANDOM_EFFECT.search(text):
        term = text[match.start() :].partition(")")[0]
        raise SpecificationError(f"{term}) {_MIXED}")
    # Within a call, such as I(), the sign is arithmetic.
    outside = text
    while (shorter := re.sub(r"(?<=\w)\([^()]*\)", "_", outside)) != outside:
        outside = shorter
    if match := re.search(r"(?:^|[~+:*-])\s*(\w*[^\W_]|\w+_)\s*\*\*\s*(\d+)", outside):
        warn(
            f"In a formula, a term to the power {match[2]} is its interactions with "
            "itself, and so just that term. For a power of a number, write I(x ** "
            f"{match[2]}).",
            MeaningWarning,
        )


def advice(formula: str, unknown: Iterable[str] | None = None) -> str:
    """For an error message: how to write the idioms of R that a formula has.

    ``unknown`` limits the functions to those that were not found.
    """
    text = _without_strings(formula)
    called = re.findall(r"(?<![\w.])(\w+)\(", text) if unknown is None else unknown
    cures = [cure for sign, cure in _SIGNS.items() if re.search(sign, text)]
    cures += [f"for {name}(), {_CALLS[name]}" for name in called if name in _CALLS]
    return (
        f" If this is R's notation: {'; '.join(dict.fromkeys(cures))}." if cures else ""
    )


def check_logic(node: ast.BinOp, operands: Iterable[ArrayLike], code: str) -> None:
    """Object to ``|``, ``&`` and ``^`` on numbers, whose bits they would combine."""

    def is_condition(value: ArrayLike) -> bool:
        if np.ndim(value) == 0:
            return isinstance(value, bool | np.bool_)
        return bool(pd.Series(value).dropna().isin([0, 1]).all())

    if all(map(is_condition, operands)):
        return
    if isinstance(node.op, ast.BitXor):
        raise SpecificationError(
            f"In {code}, ^ is Python's exclusive or. For a power, write **."
        )
    if isinstance(node.op, ast.BitOr) and not re.match(r"\w+\(.*\)$", code):
        raise SpecificationError(f"({code}) {_MIXED}")
    warn(
        f"In {code}, & or | combines the bits of numbers: they bind more tightly than "
        "comparisons. Put each condition in brackets, as in I((a > 1) & (b == 2)); for "
        "bits, write np.bitwise_and(a, b).",
        MeaningWarning,
    )


def is_truth(value: ArrayLike) -> bool:
    return pd.api.types.is_bool_dtype(getattr(value, "dtype", type(value)))

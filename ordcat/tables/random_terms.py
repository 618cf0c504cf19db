"""Read lme4's notation for random effects, and the clusters that it names."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.exceptions import SpecificationError
from ordcat.tables.columns import column_of
from ordcat.tables.r_idioms import STRING
from ordcat.tables.table import distinct_rows

_TOKEN = re.compile(rf"{STRING}|`[^`]*`|\|\||.", re.DOTALL)


class Bar(NamedTuple):
    """One term such as ``(1 + x | a)``."""

    terms: str
    grouping: tuple[str, ...]  # the columns whose combinations are the clusters
    correlated: bool


def _split(text: str, signs: Collection[str]) -> list[str]:
    """At the signs that stand outside all brackets; those are every other item."""
    pieces = [""]
    depth = 0
    for token in (match[0] for match in _TOKEN.finditer(text)):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token in signs and not depth:
            pieces += [token, ""]
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def _column(text: str) -> str:
    wrapped = re.fullmatch(r"(?:C|Q|factor|as\.factor)\((.*)\)", text)
    return _column(wrapped[1]) if wrapped else text.strip("`'\" ")


def _bars(term: str) -> list[Bar]:
    """Empty for a fixed term. ``(1 | a/b)`` is ``(1 | a) + (1 | b:a)``."""
    inner = _split(term[1:-1], ("|", "||")) if term[:1] + term[-1:] == "()" else []
    if len(inner) != 3:
        return []
    terms, sign, nesting = inner
    found = []
    outer: tuple[str, ...] = ()
    for level in _split(nesting, "/")[::2]:
        outer = (*map(_column, _split(level, ":")[::2]), *outer)
        found.append(Bar(terms, outer, sign == "|"))
    return found


def split_random(formula: Any) -> tuple[str, list[Bar]]:
    """The formula of the fixed effects, and the random terms."""
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 3:
        raise SpecificationError(
            f"The formula must be text such as 'y ~ x + (1 | id)', not {formula!r}."
        )
    pieces = ["+", *_split(sides[2], ("+", "-"))]
    fixed = ""
    bars: list[Bar] = []
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        bars += (found := _bars(term))
        if term and not found:
            fixed += f" {sign} {term}"
    if not bars:
        raise SpecificationError(
            f"{formula!r} has no random effect. Add one in brackets, such as + (1 | "
            "id), or use LogitModel."
        )
    return f"{sides[0]} ~{fixed.removeprefix(' +') or ' 1'}", bars


def labels_in(frame: pd.DataFrame, grouping: Sequence[str]) -> tuple[pd.Index, Array]:
    """Each row's cluster, and which rows have one."""
    columns = [column_of(frame, name) for name in grouping]
    known = np.all([column.notna() for column in columns], axis=0)
    labels = pd.MultiIndex.from_arrays(columns) if columns[1:] else pd.Index(columns[0])
    return labels, np.asarray(known)


def numbered_clusters(
    frame: pd.DataFrame, grouping: Sequence[str]
) -> tuple[Array, pd.Index]:
    """Each row's place among the clusters, NaN without a label; and the labels."""
    labels, known = labels_in(frame, grouping)
    each = [
        pd.factorize(labels.get_level_values(k), sort=True)[0]
        for k in range(labels.nlevels)
    ]
    numbers, example = distinct_rows(codes[known] for codes in each)
    places = np.full(len(frame), np.nan)
    places[known] = numbers
    found = labels[known][example]
    if isinstance(found, pd.MultiIndex):
        return places, pd.MultiIndex.from_tuples(found.tolist(), names=found.names)
    # Clusters have no order, so a categorical's labels become plain ones, as when
    # saved.
    return places, pd.Index(found.tolist(), name=found.name, tupleize_cols=False)

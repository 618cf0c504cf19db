"""Which two margins an exact test of a trend conditions on."""

from __future__ import annotations

import itertools
from typing import NoReturn

import numpy as np

from ordcat._tolerances import SAME_FIT
from ordcat.exceptions import InferenceError
from ordcat.inference.hypotheses import Pair
from ordcat.tables.margins import BothMargins
from ordcat.tables.table import locate


def conditioning(pair: Pair) -> BothMargins:
    """The two variables that the null makes independent, given any others."""

    def refuse(reason: str) -> NoReturn:
        raise InferenceError(f"method='exact' {reason}. Use method='bootstrap'.")

    null = pair.null
    table = pair.null.table
    if pair.alternative is None or not pair.is_equality:
        refuse("is for the test of a trend, lr_test('equality')")
    if (table.counts % 1).any() or (table.codes[table.counts > 0] < 0).any():
        refuse("needs whole counts, and no missing answers")
    codes, expected = null.table_fit.expected(null.estimates)
    free = pair.alternative.variant("unconstrained")
    observed = np.append(table.counts, 0)[locate(codes, table.codes)]
    unordered = free.table_fit.expected(free.estimates).counts[0]
    tables = (expected[0], observed, unordered, np.ones(len(codes)))
    found = []
    for rows, cols in itertools.combinations(range(len(table.shape)), 2):
        if {table.variables[rows], table.variables[cols]} <= set(null.data.fixed):
            continue
        under_null, scheme, without, every = (
            BothMargins.of(codes, n, rows, cols) for n in tables
        )
        possible = every.observed > 0
        if (
            _dependence(under_null) < SAME_FIT
            and not scheme.independent[~possible].any()
        ):
            found.append((_dependence(without), scheme))
    if not found:
        refuse(
            "needs an order that, held as equalities, is independence of two "
            "variables, perhaps within strata, with no structural zeros"
        )
    # Of several such pairs, the one that the order is about.
    return max(found, key=lambda each: each[0])[1]


def _dependence(scheme: BothMargins) -> float:
    gaps = abs(scheme.observed - scheme.independent)
    return float(gaps.sum() / scheme.observed.sum())

"""The columns that patsy gives each term, without its passes over the data."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from ordcat._common import Array, Matrix
from ordcat.solvers.matrices import kronecker, stacked
from ordcat.tables.expressions import Values


class CodedTerm(NamedTuple):
    factors: list[str]
    columns: list[str]
    # For each part of the term, each factor's coding (levels or numbers, columns).
    parts: list[list[Array]]

    def matrix(self, height: int) -> Matrix:
        """(levels of all factors with the last fastest, columns)."""
        blocks = []
        for codings in self.parts:
            block = functools.reduce(kronecker, codings or [np.ones((1, 1))])
            if len(codings) > 1:  # patsy's columns run the first factor fastest
                widths = [each.shape[1] for each in codings]
                block = block[:, np.arange(block.shape[1]).reshape(widths).ravel("F")]
            blocks.append(block.T)
        return stacked(blocks or [np.zeros((0, height))]).T


def _coding(code: str, values: Values, full: bool | None) -> tuple[Array, list[str]]:
    """A factor's matrix and names; ``full`` is None where a part leaves it out."""
    if values.levels is None:
        width = values.data.shape[1]
        return np.eye(width), [code + f"[{k}]" * (width > 1) for k in range(width)]
    if full is None:
        return np.ones((len(values.levels), 1)), [""]
    levels = tuple(values.levels)
    found = code_contrast_matrix(full, levels, values.contrast, patsy.Treatment)
    return found.matrix, [code + suffix for suffix in found.column_suffixes]


def _parts(factors: list[str], spanned: set[frozenset[str]]) -> list[dict[str, bool]]:
    """What a term adds to the effects ``spanned``: for each part, its factors and
    whether each is coded in full or by contrasts. This is patsy's rule."""
    parts = []
    for size in range(len(factors) + 1):
        for chosen in itertools.combinations(factors, size):
            if frozenset(chosen) not in spanned:
                spanned.add(frozenset(chosen))
                parts.append(dict.fromkeys(chosen, False))
    # A part, and the same with a further factor's contrasts, are that factor in full.
    while pair := next(
        (
            (short, long)
            for short, long in itertools.combinations(parts, 2)
            if len(long) == len(short) + 1 and short.items() < long.items()
        ),
        None,
    ):
        pair[1].update(dict.fromkeys(pair[1].keys() - pair[0].keys(), True))
        parts.remove(pair[0])
    return parts


def coded_terms(
    terms: Sequence[patsy.Term], values: Mapping[str, Values]
) -> Iterator[CodedTerm]:
    """In patsy's order: by the numbers that they involve, and then by their size."""
    groups: dict[frozenset[str], list[list[str]]] = {frozenset(): []}
    for term in terms:
        codes = [factor.name() for factor in term.factors]
        numeric = frozenset(code for code in codes if values[code].levels is None)
        groups.setdefault(numeric, []).append(codes)
    for numeric, group in groups.items():
        spanned: set[frozenset[str]] = set()
        for codes in sorted(group, key=len):
            coded = CodedTerm(codes, [], [])
            for full in _parts([c for c in codes if c not in numeric], spanned):
                part = [_coding(code, values[code], full.get(code)) for code in codes]
                coded.parts.append([matrix for matrix, _ in part])
                coded.columns.extend(
                    ":".join(filter(None, each[::-1])) or "Intercept"
                    for each in itertools.product(*(names for _, names in part[::-1]))
                )
            yield coded

"""Design matrices from patsy's terms and codings, kept as plain data."""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from ordcat._common import MAX_DENSE_ENTRIES, MAX_LEVELS, Array, Matrix
from ordcat._tolerances import NEGLIGIBLE
from ordcat.exceptions import DataError, SpecificationError
from ordcat.solvers.matrices import compact, dense, product, row_sums, selection
from ordcat.storage.codec import storable
from ordcat.tables.columns import column_of
from ordcat.tables.contrasts import CodedTerm, coded_terms
from ordcat.tables.expressions import (
    Expression,
    Values,
    as_values,
    codes_among,
    evaluate,
)
from ordcat.tables.formula import described, names_in, plain_column
from ordcat.tables.order import Variable
from ordcat.tables.r_idioms import with_powers
from ordcat.tables.table import distinct_rows

_ORDINAL = re.compile(r"\b(linear|Difference|Diff|Poly|Helmert)\b")


def is_b_spline(code: str) -> bool:
    return code.removeprefix("patsy.").startswith("bs(")


class Baseline(NamedTuple):
    kind: Literal["reference", "mean", "none"]  # one level, their mean, or nothing
    level: object = None


@storable
class Effects(NamedTuple):
    """A term's effects by level: ``matrix @ parameters``, last axis fastest."""

    factors: list[str]
    variables: list[str]  # the column behind each factor
    axes: dict[str, list[Any]]
    matrix: Matrix

    @property
    def name(self) -> str:
        return ":".join(self.factors)

    @property
    def uncoded(self) -> list[str]:
        """The factors, with ``C(x)`` for the levels of x in whatever coding."""
        return [
            f"C({v})" if v in self.axes and plain_column(f, [v])[0] == v else f
            for f, v in zip(self.factors, self.variables, strict=True)
        ]

    @property
    def columns(self) -> Array:
        """Which columns of the design are its own."""
        return row_sums(abs(self.matrix).T) > 0

    @property
    def bases(self) -> list[str]:
        """The factors that are several columns of numbers, as a spline is."""
        several = (factor for factor in self.factors if factor in self.axes)
        return [f for f in several if is_b_spline(f) or f not in self.variables]

    def axis_of(self, factor: str) -> str | None:
        """The axis along a factor's levels or columns; None for a single number."""
        variable = self.variables[self.factors.index(factor)]
        return next((name for name in (factor, variable) if name in self.axes), None)

    def baseline(self, axis: str) -> Baseline:
        """Against what the coding measures the effects along an axis."""
        shape = [len(labels) for labels in self.axes.values()]
        levels = np.unravel_index(np.arange(math.prod(shape)), shape)
        level = levels[list(self.axes).index(axis)]
        idle = np.flatnonzero(np.bincount(level, row_sums(abs(self.matrix))) == 0)
        if len(idle) == 1:
            return Baseline("reference", self.axes[axis][idle[0]])
        others = [each for each in levels if each is not level]
        line = distinct_rows([0 * level, *others])[0]
        sums = product(selection(line, line.max() + 1).T, self.matrix)
        return Baseline("mean" if abs(sums).max() < NEGLIGIBLE else "none")


@storable
class Factor(NamedTuple):
    code: str
    levels: list[Any] | None  # None for numbers
    source: str | Expression  # a column, or code to run on columns

    def on_new_rows(self, frame: pd.DataFrame) -> Values | None:
        if isinstance(self.source, Expression):
            return self.source.on_new_rows(frame, self.levels)
        column = column_of(frame, self.source, as_number=self.levels is None)
        if self.levels is not None:
            return Values(codes_among(column, self.levels), self.levels)
        try:
            return as_values(pd.to_numeric(column).astype("Float64"))
        except (TypeError, ValueError) as error:
            raise DataError(f"{self.source!r} must hold numbers: {error}") from None


@storable
@dataclass(eq=False)
class Design:
    terms: str
    matrix: Matrix
    columns: list[str]
    effects: list[Effects]
    numeric: list[str]  # the variables that enter as numbers
    # How to evaluate each factor on new data; None in files of format 1.
    factors: list[Factor] | None = None

    @property
    def ordinal_variables(self) -> set[str]:
        return {
            variable
            for term in self.effects
            for factor, variable in zip(term.factors, term.variables, strict=True)
            if _ORDINAL.search(factor)
        }

    def reference_levels(self) -> dict[str, Any]:
        """Of each factor in treatment coding, by the name of its main effect."""
        baselines = {
            term.name: term.baseline(*term.axes)
            for term in self.effects
            if len(term.factors) == len(term.axes) == 1 and term.columns.any()
        }
        return {k: b.level for k, b in baselines.items() if b.kind == "reference"}

    def term(self, name: str) -> Effects | None:
        """Find a term by its factors or their variables, in any order."""

        def key(text: str) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", with_powers(text)).split(":"))

        for side in ("factors", "variables", "uncoded"):
            found = [
                t for t in self.effects if key(":".join(getattr(t, side))) == key(name)
            ]
            if len(found) == 1:
                return found[0]
        return None

    def rows_for(self, frame: pd.DataFrame) -> Array | None:
        """NaN where a value is missing; None if a factor depends on the other rows."""
        values = {}
        for factor in self.factors or ():
            if (found := factor.on_new_rows(frame)) is None:
                return None
            values[factor.code] = found
        known = ~np.any(
            [np.zeros(len(frame)), *(v.missing for v in values.values())], axis=0
        )
        rows = np.full((len(frame), len(self.columns)), np.nan)
        chosen = {code: each.take(known) for code, each in values.items()}
        terms = [(t.factors, t.matrix[:, t.columns.nonzero()[0]]) for t in self.effects]
        rows[known] = dense(_rows(terms, chosen, int(known.sum())))
        return rows


def _weighted_rows(matrix: Matrix, rows: Array, weights: Array | None) -> Matrix:
    if matrix.shape[1] > 8:
        picks = selection(rows, matrix.shape[0], 1.0 if weights is None else weights)
        return product(picks, matrix)
    found = dense(matrix).take(rows, 0)
    return found if weights is None else found * weights[:, None]


def _rows(
    terms: Iterable[tuple[list[str], Matrix]], values: Mapping[str, Values], size: int
) -> Matrix:
    """For each term's factors and own columns: its effects at each row's levels,
    times the row's numbers."""
    blocks = []
    for factors, matrix in terms:
        # A row has one place among the effects for each choice of numeric columns.
        choices: list[tuple[Array, Array | None]] = [(np.zeros(size, dtype=int), None)]
        for code in filter(values.__contains__, factors):
            data, levels, _ = values[code]
            if levels is not None:
                choices = [(at * len(levels) + data, w) for at, w in choices]
                continue
            if np.isinf(data).any():
                raise DataError(
                    f"{code} is infinite or undefined for some cases. Drop them, or "
                    "use another transformation."
                )
            choices = [
                (at * data.shape[1] + k, column if w is None else w * column)
                for at, w in choices
                for k, column in enumerate(data.T)
            ]
        parts = (_weighted_rows(matrix, *choice) for choice in choices)
        blocks.append(functools.reduce(operator.add, parts))
    if any(map(sparse.issparse, blocks)):
        return compact(sparse.hstack(list(map(sparse.csr_array, blocks)), "csr"))
    return compact(np.concatenate([np.zeros((size, 0)), *blocks], axis=1))


def effects_of(
    coded: Sequence[CodedTerm], values: Mapping[str, Values], columns: Collection[str]
) -> list[Effects]:
    """Of each term, from the parameters of all; ``columns`` are those of the data."""
    total = sum(len(term.columns) for term in coded)
    effects = []
    first = 0
    for term in coded:
        variables, axes = _axes(term.factors, values, columns)
        own = term.matrix(math.prod(map(len, axes.values())))
        places = selection(np.arange(first, first := first + own.shape[1]), total)
        effects.append(
            Effects(
                term.factors or ["Intercept"], variables, axes, product(own, places)
            )
        )
    return effects


def build_design(
    terms: str,
    factors: Sequence[Factor],
    values: Mapping[str, Values],
    size: int,
    columns: Collection[str],
    numeric: Sequence[str] = (),
) -> Design:
    """The right side of a formula on some rows, from the values of its factors."""
    try:
        coded = list(coded_terms(described(terms).rhs_termlist, values))
    except (patsy.PatsyError, TypeError) as error:
        raise SpecificationError(
            f"The formula cannot be evaluated: {error}. A coding is written as in "
            "C(x, Sum) or C(x, Treatment('level'))."
        ) from error
    names = [name for term in coded for name in term.columns]
    MAX_DENSE_ENTRIES.check(
        float(len(names)) * size,
        "Entries in the design matrix",
        "Use fewer terms or categories.",
    )
    effects = effects_of(coded, values, columns)
    blocks = [
        (term.factors, term.matrix(each.matrix.shape[0]))
        for term, each in zip(coded, effects, strict=True)
    ]
    matrix = _rows(blocks, values, size)
    return Design(terms, matrix, names, effects, list(numeric), list(factors))


def plain_factor(
    code: str, name: str, variable: Variable, as_number: bool, names: Mapping[str, Any]
) -> tuple[Factor, Values]:
    """A column, bare or within ``C()``, with the levels in the table's order."""
    labels = variable.levels
    if as_number:
        values = Values(labels.to_numpy(float)[variable.codes, None])
        return Factor(code, None, name), values
    cure = "Leave C() out, or bin it with pd.cut."
    MAX_LEVELS.check(len(labels), f"Categories of {name!r}", cure)
    found = Values(np.arange(len(labels)), labels.tolist())
    if plain_column(code, [name])[1]:  # C() may set a contrast or other levels
        column = {name: pd.Series(pd.Categorical.from_codes(found.data, labels))}
        found = evaluate(code, column, len(labels), None, names, lambda _: None)[1]
    return Factor(code, found.levels, name), found.take(variable.codes)


def _axes(
    factors: Sequence[str], values: Mapping[str, Values], known: Collection[str]
) -> tuple[list[str], dict[str, list[Any]]]:
    """The column behind each factor of a term, and the labels of its effects."""
    variables = [next((n for n in names_in(f) if n in known), f) for f in factors]
    axes: dict[str, list[Any]] = {}
    for code, variable in zip(factors, variables, strict=True):
        data, levels, _ = values[code]
        if levels is not None:
            axes[code if variable in axes else variable] = list(levels)
        elif data.shape[1] > 1:
            axes[code] = list(range(data.shape[1]))
    return variables or ["Intercept"], axes

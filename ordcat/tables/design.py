"""Design matrices from patsy's terms and codings, kept as plain data."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from ordcat._common import (
    MAX_DENSE_ENTRIES,
    MAX_LEVELS,
    Array,
    Matrix,
    check_limit,
)
from ordcat.exceptions import DataError, SpecificationError
from ordcat.solvers.matrices import (
    compact,
    dense,
    kronecker,
    product,
    row_sums,
    selection,
    stacked,
)
from ordcat.storage.codec import storable
from ordcat.tables.expressions import (
    Expression,
    Values,
    as_values,
    codes_among,
    evaluate,
)
from ordcat.tables.formula import described, names_in, plain_column
from ordcat.tables.frames import column_of
from ordcat.tables.order import Variable

_ORDINAL = re.compile(r"\b(linear|Difference|Diff|Poly|Helmert)\b")


@storable
class Effects(NamedTuple):
    """A term's effects by level: ``matrix @ parameters``, last axis fastest."""

    factors: list[str]
    variables: list[str]  # the column behind each factor
    axes: dict[str, list[Any]]
    matrix: Matrix

    @property
    def columns(self) -> Array:
        """Which columns of the design are its own."""
        return row_sums(abs(self.matrix).T) > 0


@storable
class Factor(NamedTuple):
    code: str
    levels: list[Any] | None  # None for numbers
    source: str | Expression  # a column, or code to run on columns

    def on_new_rows(self, frame: pd.DataFrame) -> Values | None:
        if isinstance(self.source, Expression):
            return self.source.on_new_rows(frame, self.levels)
        column = column_of(frame, self.source)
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
        found = {}
        for term in self.effects:
            if len(term.factors) == len(term.axes) == 1 and term.columns.any():
                idle = np.flatnonzero(row_sums(abs(term.matrix)) == 0)
                if len(idle) == 1:
                    found[term.factors[0]] = next(iter(term.axes.values()))[idle[0]]
        return found

    def term(self, name: str) -> Effects | None:
        """Find a term by its factors or their variables, in any order."""

        def key(parts: Sequence[str]) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", part) for part in parts)

        for side in ("factors", "variables"):
            found = [
                term
                for term in self.effects
                if key(":".join(getattr(term, side)).split(":")) == key(name.split(":"))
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
        rows[known] = dense(_rows(self.effects, chosen, int(known.sum())))
        return rows


@dataclass(frozen=True)
class _Named:
    """Stands for an evaluated factor while patsy chooses the coding."""

    code: str
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Mapping[str, Values]) -> Any:
        values = data[self.code]
        if values.levels is None:
            return np.zeros((1, values.data.shape[1]))
        first = np.empty(1, dtype=object)
        first[0] = values.levels[0]
        return patsy.builtins.C(first, values.contrast, values.levels)


def _rows(
    effects: Sequence[Effects], values: Mapping[str, Values], size: int
) -> Matrix:
    """Each term's effects at each row's levels, times the row's numbers."""
    blocks = []
    for term in effects:
        parts = [values[code] for code in term.factors if code in values]
        for code, part in zip(term.factors, parts, strict=False):
            if part.levels is None and np.isinf(part.data).any():
                raise DataError(
                    f"{code} is infinite or undefined for some cases. Drop them, or "
                    "use another transformation."
                )
        matrix = term.matrix[:, np.flatnonzero(term.columns)]
        sizes = [p.data.shape[1] if p.levels is None else len(p.levels) for p in parts]
        block: Any = 0
        for columns in np.ndindex(
            *(n if p.levels is None else 1 for p, n in zip(parts, sizes, strict=True))
        ):
            place, weight = np.zeros(size, dtype=int), np.ones(size)
            for part, count, column in zip(parts, sizes, columns, strict=True):
                place = place * count + (column if part.levels is None else part.data)
                weight = (
                    weight * part.data[:, column] if part.levels is None else weight
                )
            if matrix.shape[1] <= 8:
                block = block + dense(matrix)[place] * weight[:, None]
            else:
                block = block + product(
                    selection(place, matrix.shape[0], weight), matrix
                )
        blocks.append(block)
    if any(map(sparse.issparse, blocks)):
        return compact(
            sparse.hstack([sparse.csr_array(block) for block in blocks], "csr")
        )
    return compact(np.hstack([np.zeros((size, 0)), *blocks]))


def build_design(
    terms: str,
    factors: Sequence[Factor],
    values: Mapping[str, Values],
    size: int,
    columns: Collection[str],
    numeric: Sequence[str] = (),
) -> Design:
    """The right side of a formula on some rows, from the values of its factors."""
    named = [
        patsy.Term([_Named(f.name()) for f in term.factors])
        for term in described(terms).rhs_termlist
    ]
    try:
        (coding,) = patsy.design_matrix_builders(
            [named], lambda: iter([values]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise SpecificationError(f"The formula cannot be evaluated: {error}") from error
    check_limit(
        float(len(coding.column_names)) * size,
        MAX_DENSE_ENTRIES,
        "Entries in the design matrix",
        "Use fewer terms or categories.",
    )
    effects = [_effects(coding, term, columns) for term in coding.terms]
    matrix = _rows(effects, values, size)
    return Design(
        terms, matrix, coding.column_names, effects, list(numeric), list(factors)
    )


def plain_factor(
    code: str, name: str, variable: Variable, as_number: bool, names: Mapping[str, Any]
) -> tuple[Factor, Values]:
    """A column, bare or within ``C()``, with the levels in the table's order."""
    labels = variable.levels
    if as_number:
        return Factor(code, None, name), Values(
            labels.to_numpy(float)[variable.codes, None]
        )
    check_limit(
        len(labels),
        MAX_LEVELS,
        f"Categories of {name!r}",
        "Leave C() out, or bin it with pd.cut.",
    )
    found = Values(np.arange(len(labels)), labels.tolist())
    if plain_column(code, [name])[
        1
    ]:  # its arguments may set a contrast or other levels
        column = {name: pd.Series(pd.Categorical.from_codes(found.data, labels))}
        found = evaluate(code, column, len(labels), None, names, lambda _: None)[1]
    return Factor(code, found.levels, name), found.take(variable.codes)


def _effects(
    coding: patsy.DesignInfo, term: patsy.Term, known: Collection[str]
) -> Effects:
    infos = [coding.factor_infos[factor] for factor in term.factors]
    names = [factor.name() for factor in term.factors]
    variables = [
        next((n for n in names_in(code) if n in known), code) for code in names
    ]
    axes: dict[str, list[Any]] = {}
    for info, code, variable in zip(infos, names, variables, strict=True):
        if info.type == "categorical":
            axes[code if variable in axes else variable] = list(info.categories)
        elif info.num_columns > 1:
            axes[code] = list(range(info.num_columns))
    blocks = []
    for subterm in coding.term_codings[term]:
        codings = [
            np.eye(info.num_columns)
            if info.type == "numerical"
            else subterm.contrast_matrices[info.factor].matrix
            if info.factor in subterm.factors
            else np.ones((len(info.categories), 1))
            for info in infos
        ]
        block = functools.reduce(kronecker, codings or [np.eye(1)])
        # patsy runs the first factor fastest, and kron the last.
        widths = [each.shape[1] for each in codings]
        order = np.arange(block.shape[1]).reshape(widths).ravel(order="F")
        blocks.append(block[:, order].T)
    height = math.prod(map(len, axes.values()))
    span = coding.term_slices[term]
    columns = selection(np.arange(span.start, span.stop), len(coding.column_names))
    matrix = product(stacked(blocks or [np.zeros((0, height))]).T, columns)
    return Effects(names or ["Intercept"], variables or ["Intercept"], axes, matrix)

"""Design matrices from patsy's terms and codings, kept as plain data."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ordcat._common import (
    MAX_DENSE_ENTRIES,
    Array,
    Matrix,
    check_limit,
    slices,
    suggestion,
)
from ordcat.exceptions import DataError, SpecificationError
from ordcat.solvers.matrices import compact, kronecker, product, selection, stacked
from ordcat.storage.codec import storable
from ordcat.tables.formula import caller_names, described, names_in
from ordcat.tables.read import as_frame, column_of
from ordcat.tables.table import Table

_ORDINAL = re.compile(r"\b(linear|Difference|Diff|Poly|Helmert)\b")
_LEARNS_FROM_DATA = re.compile(r"\b(center|standardize|scale|bs|cr|cc|te)\(")


class _CheckLater(patsy.NAAction):
    """Let NaN through, so that the error can name the column of the design."""

    def is_numerical_NA(self, arr: Any) -> Array:
        return np.zeros(len(arr), dtype=bool)


class Difference:
    """Difference coding for formulas, as in ``C(income, Difference)``.

    Column k is 1 up to and including level k, so a main effect is a level less the
    next one, and the two-way parameters are the local log odds ratios
    (Galindo-Garre 2004, chapter 4). Formulas know the name without an import.

    Examples
    --------
    >>> table = oc.datasets.load("job_satisfaction")
    >>> formula = "C(income, Difference) * C(satisfaction, Difference)"
    >>> round(float(oc.LogLinearModel(table, formula).fit().params.iloc[7]), 4)
    0.3642
    """

    def code_without_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """The coding beside an intercept; patsy calls this."""
        steps = np.triu(np.ones((len(levels), len(levels) - 1)))
        return patsy.ContrastMatrix(steps, [f"[<={level}]" for level in levels[:-1]])

    def code_with_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """The full-rank coding; patsy calls this."""
        steps = np.triu(np.ones((len(levels), len(levels))))
        return patsy.ContrastMatrix(steps, [f"[<={level}]" for level in levels])


def _linear(column: pd.Series, scores: Sequence[float] | None = None) -> Array:
    """The scores of a variable's levels: 1, 2, ... unless they are given."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(column, dtype=float)
    size = len(column.cat.categories)
    values = np.arange(1.0, size + 1) if scores is None else np.array(scores, float)
    if values.shape != (size,):
        raise SpecificationError(f"linear({column.name}) needs {size} scores.")
    return np.where(column.isna(), np.nan, values[column.cat.codes])


@storable
class Effects(NamedTuple):
    """A term's effects by level: ``matrix @ parameters``, last axis fastest."""

    factors: list[str]
    variables: list[str]  # the column behind each factor
    axes: dict[str, list[Any]]
    matrix: Matrix


@storable
@dataclass(eq=False)
class Design:
    terms: str
    matrix: Matrix
    columns: list[str]
    effects: list[Effects]
    numeric: list[str]  # the variables that enter as numbers
    # patsy's recipe for new data. It cannot be stored, so it is remade on demand.
    recipe: patsy.DesignInfo | None = field(default=None, repr=False)

    @property
    def ordinal_variables(self) -> set[str]:
        return {
            variable
            for term in self.effects
            for factor, variable in zip(term.factors, term.variables, strict=True)
            if _ORDINAL.search(factor)
        }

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

    def for_new_data(self, table: Table, data: Any) -> tuple[Array, pd.Index]:
        """The rows for a new frame, NaN where a value is missing, and its index."""
        frame = as_frame(data)
        if self.recipe is None:
            self.recipe = _learn(self.terms, table, self.numeric)
        used = {
            name
            for term in self.effects
            for factor in term.factors
            for name in names_in(factor)
            if name in table.levels
        }
        columns = {
            name: pd.to_numeric(column_of(frame, name)).to_numpy(float, na_value=np.nan)
            if name in self.numeric
            else pd.Categorical.from_codes(
                code_new_column(table, frame, name), table.levels[name]
            )
            for name in used
        }
        new = pd.DataFrame(columns, index=range(len(frame)))
        known = new.notna().all(axis=1).to_numpy()
        rows = np.full((len(frame), len(self.columns)), np.nan)
        if known.any():
            rows[known] = _evaluate(self.recipe, new[known])
        return rows, frame.index


def code_new_column(table: Table, frame: pd.DataFrame, name: str) -> Array:
    """Code a column of new data by the table's levels; -1 where it is missing."""
    codes, labels = pd.factorize(column_of(frame, name))
    position = {label: i for i, label in enumerate(table.levels[name].tolist())}
    for label in labels.tolist():
        if label not in position and str(label).strip():
            raise DataError(
                f"{name!r} has the label {label!r}, which the model has not seen. "
                + suggestion(label, position)
            )
    return np.array([*(position.get(x, -1) for x in labels.tolist()), -1])[codes]


def _frame(table: Table, codes: Array, numeric: Collection[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: labels.to_numpy()[column]
            if name in numeric
            else pd.Categorical.from_codes(column, labels)
            for (name, labels), column in zip(
                table.levels.items(), codes.T, strict=True
            )
        },
        copy=False,
    )


def _learn(terms: str, table: Table, numeric: Collection[str]) -> patsy.DesignInfo:
    frame = _frame(table, table.codes, numeric)
    if _LEARNS_FROM_DATA.search(terms):  # means and knots must see every case
        copies = np.ceil(table.counts * min(1, 1e7 / table.counts.sum())).astype(int)
        frame = frame.iloc[np.repeat(np.arange(len(frame)), copies)]
    builtins = {"linear": _linear, "Difference": Difference}
    callers = {
        name: value
        for name, value in caller_names(terms).items()
        if name not in patsy.builtins.__all__
    }
    scope = patsy.EvalEnvironment([builtins, callers, {"np": np}])
    try:
        return patsy.incr_dbuilder(
            described(terms), lambda: iter([frame]), scope, "raise"
        )
    except patsy.PatsyError as error:
        raise SpecificationError(f"The formula cannot be evaluated: {error}") from error


def _evaluate(recipe: patsy.DesignInfo, frame: pd.DataFrame) -> Array:
    data: Any = frame
    factors = {f.name(): info.type for f, info in recipe.factor_infos.items()}
    if set(factors.values()) == {"numerical"} and set(factors) <= set(frame):
        data = {name: frame[name].to_numpy() for name in factors}  # Series are slow
    try:
        with np.errstate(all="ignore"):
            (rows,) = patsy.build_design_matrices([recipe], data, _CheckLater("raise"))
    except patsy.PatsyError as error:
        raise DataError(f"The formula cannot be evaluated: {error}") from error
    if (bad := ~np.isfinite(rows).all(axis=0)).any():
        raise DataError(
            f"{recipe.column_names[bad.argmax()]} is infinite or undefined for some "
            "cases. Drop them, or use another transformation."
        )
    return np.asarray(rows)


def build_design(
    terms: str, table: Table, codes: Array, numeric: Sequence[str] = ()
) -> Design:
    """Evaluate a formula's right side at the given patterns."""
    recipe = _learn(terms, table, numeric)
    width, frame = len(recipe.column_names), _frame(table, codes, numeric)
    check_limit(
        float(width) * len(codes),
        MAX_DENSE_ENTRIES,
        "Entries in the design matrix",
        "Use fewer terms or categories.",
    )
    blocks = [
        compact(_evaluate(recipe, frame.iloc[part]))
        for part in slices(len(frame), width)
    ]
    effects = [_effects(recipe, term, table.levels) for term in recipe.terms]
    return Design(
        terms, stacked(blocks), recipe.column_names, effects, list(numeric), recipe
    )


def _effects(
    recipe: patsy.DesignInfo, term: patsy.Term, levels: Mapping[str, pd.Index]
) -> Effects:
    infos = [recipe.factor_infos[factor] for factor in term.factors]
    names = [factor.name() for factor in term.factors]
    variables = [next(n for n in names_in(code) if n in levels) for code in names]
    axes: dict[str, list[Any]] = {}
    for info, code, variable in zip(infos, names, variables, strict=True):
        if info.type == "categorical":
            axes[code if variable in axes else variable] = list(info.categories)
        elif info.num_columns > 1:
            axes[code] = list(range(info.num_columns))
    blocks = []
    for subterm in recipe.term_codings[term]:
        codings = [
            np.eye(info.num_columns)
            if info.type == "numerical"
            else subterm.contrast_matrices[info.factor].matrix
            if info.factor in subterm.factors
            else np.ones((len(info.categories), 1))
            for info in infos
        ]
        block = functools.reduce(kronecker, codings, np.eye(1))
        # patsy runs the first factor fastest, and kron the last.
        widths = [coding.shape[1] for coding in codings]
        order = np.arange(block.shape[1]).reshape(widths).ravel(order="F")
        blocks.append(block[:, order].T)
    height = int(np.prod([len(labels) for labels in axes.values()]))
    span = recipe.term_slices[term]
    columns = selection(np.arange(span.start, span.stop), len(recipe.column_names))
    matrix = product(stacked(blocks or [np.zeros((0, height))]).T, columns)
    return Effects(names or ["Intercept"], variables or ["Intercept"], axes, matrix)

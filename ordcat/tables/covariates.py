"""Predictors: their distinct patterns, and the design matrix over those."""

from __future__ import annotations

import contextlib
import inspect
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property, warn
from ordcat.exceptions import DataError, DataWarning, OrdcatError, SpecificationError
from ordcat.solvers.matrices import column_lengths, dense
from ordcat.storage.codec import storable
from ordcat.tables.design import Design, Factor, build_design, plain_factor
from ordcat.tables.expressions import (
    Expression,
    Values,
    codes_of_rows,
    evaluate,
    handles_gaps,
)
from ordcat.tables.formula import (
    Formula,
    caller_names,
    names_in,
    parse_formula,
    plain_column,
)
from ordcat.tables.frames import as_frame, as_new_rows, matched
from ordcat.tables.long import LongData
from ordcat.tables.order import Variable, as_column, as_levels, as_plain_numbers
from ordcat.tables.table import Table, distinct_rows, group_numbers, locate
from ordcat.tables.trials import Trials


class Evaluated(NamedTuple):
    """What the right side of a formula needs beyond the table."""

    names: Mapping[str, Any]  # the caller's
    on_rows: Mapping[str, tuple[Expression, Values]]  # by code; on the frame's rows
    trials: Trials | None = None


def _on_rows(
    long: LongData,
    formula: Formula,
    names: Mapping[str, Any],
    variables: dict[str, Variable],
    counts: Array | None,
) -> dict[str, tuple[Expression, Values]]:
    """Evaluate the factors that are more than a column, on the user's own rows."""

    def column(name: str) -> pd.Series:
        if name in long.requested and variables[name].levels.dtype.kind not in "iuf":
            return as_column(variables[name], False).set_axis(long.index)
        return as_plain_numbers(long.columns[name])

    def levels(name: str) -> list[Any] | None:
        labels = (variables.get(name) or long.variable(name)).levels
        is_number = labels.dtype.kind in "iuf" and not long.is_factor(name)
        return None if is_number else labels.tolist()

    found = {}
    for code in formula.factors:
        if plain_column(code, long.columns)[0] is None:
            columns = {v: column(v) for v in names_in(code) if v in long.columns}
            found[code] = evaluate(
                code, columns, len(long.index), counts, names, levels
            )
            _check_gaps(code, columns, found[code][1], counts)
    return found


def _check_gaps(
    code: str, columns: Mapping[str, pd.Series], values: Values, counts: Array | None
) -> None:
    if handles_gaps(code) or not columns:
        return
    lacking = np.any([column.isna().to_numpy() for column in columns.values()], axis=0)
    used = True if counts is None else counts > 0
    kept = (lacking & ~values.missing & used).sum()
    if kept and re.search("[<>]|[=!]=", code):
        warn(
            f"{code} is False where a value is missing, so {kept} such rows count as "
            "False, as in patsy. To leave them out, use dropna() first.",
            DataWarning,
        )
    if lost := (values.missing & ~lacking & used).sum():
        warn(
            f"{code} is undefined in {lost} rows that have values, so they were "
            "dropped, as in patsy. Check the transformation, or drop those rows first.",
            DataWarning,
        )


def read_with_covariates(
    data: Any,
    text: Any,
    weights: Any,
    subset: Any,
    levels: Any,
    eval_env: Any,
    survey: Any,
    more: str | None = None,
    trials: Any = None,
) -> tuple[Table, Formula, Evaluated]:
    """The table of a formula's columns, and its factors on the rows behind that.

    ``more`` is a second right side, whose columns and factors are read too.
    """
    frame = as_frame(data)
    names = caller_names(f"{text} + {more}" if more else str(text), eval_env)

    def is_outside(name: str) -> bool:
        value = names.get(name, 0)
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) > len(frame):
            return matched(value, frame.index) is not None
        return not inspect.ismodule(value) and np.shape(value)[:1] == (len(frame),)

    formula = main = parse_formula(text, frame.columns, is_outside)
    if more:
        second = parse_formula(more, frame.columns, is_outside)
        formula = main._replace(
            right=list(dict.fromkeys(main.right + second.right)),
            factors=list(dict.fromkeys(main.factors + second.factors)),
        )
    used = formula.right + formula.left
    counted = None if trials is None or not formula.left else (formula.left[0], trials)
    long = LongData(frame, used, weights, subset, levels, survey, counted)
    codes = " ".join(formula.factors)
    for name in {n for code in formula.factors for n in names_in(code)} & set(names):
        is_lookup = re.search(
            rf"(map|replace|isin)\({name}\b|\b{name}(\.i?loc)?\[[^'\"]", codes
        )
        if name not in long.columns and is_outside(name) and not is_lookup:
            names[name] = long.outside(name, names[name])
    uses = [plain_column(code, long.columns) for code in formula.factors]
    plain = {name for name, _ in uses}
    numbers = {name for name, boxed in uses if not boxed}
    for code, (column, _) in zip(formula.factors, uses, strict=True):
        numbers.update(() if column else names_in(code))
    for name in filter(numbers.__contains__, formula.right):
        long.use_as_number(name)
    variables = {}
    for name in formula.right:
        if name in plain or name in long.requested:
            variables[name] = long.variable(name, name in numbers)
            continue
        # A column that only feeds an expression may be anything, such as dates.
        with contextlib.suppress(OrdcatError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            variables[name] = long.variable(name, True)
    on_rows = _on_rows(long, formula, names, variables, long.counts)
    if on_rows:
        variables = _settling(variables, plain, on_rows)
    variables |= {name: long.variable(name) for name in formula.left}
    kinds = [v.levels.dtype.kind for name, v in variables.items() if name in numbers]
    is_crosstab = len(variables) == 2 and not set(kinds) & set("iuf")
    table = long.table(variables, "frame" if is_crosstab else "series", True)
    factors = sorted(v for v in numbers if v in long.columns and long.is_factor(v))
    return (
        replace(table, factors=tuple(factors)),
        main,
        Evaluated(names, on_rows, long.trials),
    )


def _settling(
    variables: dict[str, Variable],
    plain: Collection[str | None],
    on_rows: Mapping[str, tuple[Expression, Values]],
) -> dict[str, Variable]:
    """Variables that settle every factor, and are missing where a factor is."""
    gaps = [values.missing for _, values in on_rows.values()]
    gaps += [v.codes < 0 for name, v in variables.items() if name in plain]
    dropped = np.any(gaps, axis=0)
    variables = {k: v for k, v in variables.items() if (dropped | (v.codes >= 0)).all()}
    numbers, example = distinct_rows([dropped, *(v.codes for v in variables.values())])
    for code, (_, values) in on_rows.items():
        settled = values.data[example[numbers[~dropped]]]
        if variables and values.take(~dropped).agrees(settled):
            continue
        if values.levels is not None:
            variables[code] = Variable(values.data, as_levels(values.levels), None)
        elif values.data.shape[1] == 1:
            codes, labels = pd.factorize(values.data[:, 0], sort=True)
            variables[code] = Variable(codes, pd.Index(labels), None)
        else:
            codes, first = distinct_rows(pd.factorize(x)[0] for x in values.data.T)
            variables[code] = Variable(codes, pd.RangeIndex(len(first)), None)
    return {
        name: v._replace(codes=np.where(dropped, -1, v.codes))
        for name, v in variables.items()
    }


def _patterns(table: Table, names: Sequence[str]) -> tuple[Array, Array]:
    """The distinct values of the named variables, in order, with 0 for the others.

    Also which of them each pattern of the table has.
    """
    groups = group_numbers(table.codes, [table.axis(name) for name in names])
    example = np.empty(groups.max() + 1, dtype=int)
    example[groups] = np.arange(len(groups))
    return table.codes[example] * np.isin(table.variables, names), groups


@storable
@dataclass(eq=False)
class Covariates:
    names: list[str]
    patterns: Array
    design: Design

    @classmethod
    def of(
        cls, table: Table, names: Sequence[str], formula: Formula, evaluated: Evaluated
    ) -> Covariates:
        patterns, groups = _patterns(table, names)
        codes = patterns.T
        levels = table.levels
        variables = {v: Variable(codes[table.axis(v)], levels[v], None) for v in names}
        numbers = [v for v in names if levels[v].dtype.kind in "iuf"]
        numbers = [v for v in numbers if v not in table.factors]
        example = np.zeros(len(patterns), dtype=int)
        if evaluated.on_rows and table.cases is not None:
            rows = np.flatnonzero(table.cases.patterns >= 0)
            example[groups[table.cases.patterns[rows]]] = rows

        def on_patterns(code: str) -> tuple[Expression, Values]:
            if code in evaluated.on_rows:
                source, found = evaluated.on_rows[code]
                return source, found.take(example)
            used = filter(variables.__contains__, names_in(code))
            columns = {v: as_column(variables[v], v not in table.factors) for v in used}
            labels = {v: levels[v].tolist() for v in columns if v not in numbers}
            counts = np.bincount(groups, table.counts)
            return evaluate(
                code, columns, len(counts), counts, evaluated.names, labels.get
            )

        factors = []
        values = {}
        boxes = set()
        for code in formula.factors:
            name, boxed = plain_column(code, variables)
            if name and code not in evaluated.on_rows:
                as_number = name in numbers and not boxed
                factor, values[code] = plain_factor(
                    code, name, variables[name], as_number, evaluated.names
                )
                boxes |= {name} if boxed else set()
            else:
                source, values[code] = on_patterns(code)
                if values[code].missing.any():
                    raise DataError(
                        f"{code} is undefined for some patterns of the predictors. "
                        "Drop them, or use another transformation."
                    )
                factor = Factor(code, values[code].levels, source)
            factors.append(factor)
        numeric = [name for name in numbers if name not in boxes]
        known = {*names, *formula.right}
        size = len(patterns)
        design = build_design(formula.terms, factors, values, size, known, numeric)
        if not design.columns:
            raise SpecificationError("The formula has no terms. For none, write '~ 1'.")
        return cls(list(names), patterns, design)

    def for_new_data(self, table: Table, data: Any) -> tuple[Array, pd.Index]:
        """The design rows of new data, NaN where a value is missing, and the index."""
        frame = as_new_rows(data, self.names)
        if self.design.factors is None:
            formula = parse_formula(self.design.terms, table.variables)
            evaluated = Evaluated(caller_names(formula.terms), {})
            again = Covariates.of(table, self.names, formula, evaluated)
            self.design.factors = again.design.factors
        if (rows := self.design.rows_for(frame)) is not None:
            return rows, frame.index
        with contextlib.suppress(DataError):
            codes = codes_of_rows(frame, {v: table.levels[v] for v in self.names})
            where = locate(codes, self._own_codes(table))
            if ((where >= 0) | (codes < 0).any(axis=1)).all():
                return self._rows_at(where), frame.index
        raise DataError(
            f"A term of the formula ({self.design.terms}) depends on the other rows, "
            "as qcut does, or on something that has changed since the fit, or it has a "
            "new level. So it is known only at the predictors that the model has seen. "
            "Add it to the data as a column, and fit again."
        )

    @cached_property
    def rows(self) -> Array:
        return dense(self.design.matrix)

    @property
    def spans_constant(self) -> bool:
        if "Intercept" in self.design.columns:
            return True
        rows = self.rows / column_lengths(self.rows)
        return bool(
            np.allclose(rows @ np.linalg.lstsq(rows, np.ones(len(rows)), None)[0], 1)
        )

    def frame(self, table: Table, patterns: Array | None = None) -> pd.DataFrame:
        """The predictors' values at its own patterns, or at other codes."""
        codes = self.patterns if patterns is None else patterns
        columns = {v: table.levels[v][codes[:, table.axis(v)]] for v in self.names}
        return pd.DataFrame(columns, range(len(codes)))

    def values_of(self, table: Table, code: str) -> Array:
        """A factor that is one number, at each pattern; 1 where that is not known."""
        if code in self.design.columns:
            return self.rows[:, self.design.columns.index(code)]
        factors = (f for f in self.design.factors or () if f.code == code)
        found = next((f.on_new_rows(self.frame(table)) for f in factors), None)
        return np.ones(len(self.patterns)) if found is None else found.data[:, 0]

    def _own_codes(self, table: Table) -> Array:
        return self.patterns[:, [table.axis(name) for name in self.names]]

    def _rows_at(self, patterns: Array) -> Array:
        """NaN for -1."""
        return np.where(patterns[:, None] < 0, np.nan, self.rows[patterns])

    def pattern_of(self, table: Table, codes: Array) -> Array:
        axes = [table.axis(name) for name in self.names]
        if not axes:
            return np.zeros(len(codes), dtype=int)
        if codes is table.codes:
            patterns, groups = _patterns(table, self.names)
            if np.array_equal(patterns, self.patterns):
                return groups
        return locate(codes[:, axes], self.patterns[:, axes])

    def lifted(self, narrow: Table, wider: Table) -> Covariates | None:
        """The same design on a table that splits ours by more variables."""
        if not set(narrow.variables) < set(wider.variables):
            return None
        if narrow.matching(wider.collapsed(narrow.variables)) is None:
            return None
        names = [v for v in wider.levels if v in self.names or v not in narrow.levels]
        patterns = _patterns(wider, names)[0]
        axes = list(map(wider.axis, narrow.levels))
        where = self.pattern_of(narrow, patterns[:, axes])
        matrix = self.rows[where] * (where >= 0)[:, None]
        return Covariates(names, patterns, replace(self.design, matrix=matrix))

    def for_prediction(self, table: Table, data: Any) -> tuple[Array, pd.Index]:
        """Design rows, NaN where unknown: of new data, the cases or the patterns."""
        if data is not None:
            return self.for_new_data(table, data)
        if table.cases is not None:
            where = np.append(self.pattern_of(table, table.codes), -1)
            return self._rows_at(where[table.cases.patterns]), table.cases.labels
        if not self.names:
            return self.rows, pd.RangeIndex(1)
        return self.rows, table.index(self._own_codes(table), self.names)

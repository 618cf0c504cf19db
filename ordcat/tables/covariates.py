"""Predictors: their distinct patterns, and the design matrix over those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.exceptions import SpecificationError
from ordcat.solvers.matrices import dense
from ordcat.storage.codec import storable
from ordcat.tables.design import Design, build_design
from ordcat.tables.formula import Formula, parse_formula
from ordcat.tables.read import read_long
from ordcat.tables.table import Table, group_numbers, locate


def read_with_covariates(
    frame: pd.DataFrame, formula: Formula, weights: Any, subset: Any, levels: Any
) -> Table:
    return read_long(
        frame,
        formula.right + formula.left,
        weights,
        subset=subset,
        levels=levels,
        covariates=set(formula.right) - formula.categorical,
        keep_cases=True,
    )


def _patterns(table: Table, names: Sequence[str]) -> Array:
    """The distinct values of the named variables, in order, with 0 for the others."""
    axes = [table.axis(name) for name in names]
    first = np.unique(group_numbers(table.codes, axes), return_index=True)[1]
    patterns = np.zeros((len(first), len(table.shape)), dtype=table.codes.dtype)
    patterns[:, axes] = table.codes[first][:, axes]
    return patterns


@storable
@dataclass(eq=False)
class Covariates:
    names: list[str]
    patterns: Array
    design: Design

    @classmethod
    def of(cls, table: Table, names: Sequence[str], terms: str) -> Covariates:
        parsed = parse_formula(terms, table.variables)
        numeric = [
            name
            for name in names
            if table.levels[name].dtype.kind in "iuf"
            and name not in parsed.categorical
            and name not in table.factors
        ]
        patterns = _patterns(table, names)
        design = build_design(terms, table, patterns, numeric)
        if not design.columns:
            raise SpecificationError("The formula has no terms. For none, write '~ 1'.")
        return cls(list(names), patterns, design)

    @property
    def rows(self) -> Array:
        return dense(self.design.matrix)

    def pattern_of(self, table: Table, codes: Array) -> Array:
        axes = [table.axis(name) for name in self.names]
        if not axes:
            return np.zeros(len(codes), dtype=int)
        return locate(codes[:, axes], self.patterns[:, axes])

    def lifted(self, narrow: Table, wider: Table) -> Covariates | None:
        """The same design on a table that splits ours by more variables."""
        if not set(narrow.variables) < set(wider.variables):
            return None
        if narrow.matching(wider.collapsed(narrow.variables)) is None:
            return None
        names = [
            v for v in wider.variables if v in self.names or v not in narrow.variables
        ]
        patterns = _patterns(wider, names)
        where = self.pattern_of(
            narrow, patterns[:, [wider.axis(v) for v in narrow.variables]]
        )
        matrix = self.rows[where] * (where >= 0)[:, None]
        return Covariates(names, patterns, replace(self.design, matrix=matrix))

    def for_prediction(self, table: Table, data: Any) -> tuple[Array, pd.Index]:
        """Design rows, NaN where unknown: of new data, the cases or the patterns."""
        if data is not None:
            return self.design.for_new_data(table, data)
        if table.cases is None:
            codes = self.patterns[:, [table.axis(name) for name in self.names]]
            return self.rows, table.index(
                codes, self.names
            ) if self.names else pd.RangeIndex(1)
        rows = np.vstack(
            [self.rows[self.pattern_of(table, table.codes)], self.rows[:1] * np.nan]
        )
        return rows[table.cases.patterns], table.cases.labels

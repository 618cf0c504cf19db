"""The design of a log-linear model, over the cells of its table."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ordcat._common import Array, listing, warn
from ordcat.exceptions import DataError, DataWarning, SpecificationError
from ordcat.tables.design import Design, Factor, build_design, plain_factor
from ordcat.tables.expressions import Expression, Values, evaluate
from ordcat.tables.formula import Formula, names_in, plain_column
from ordcat.tables.monotone import refuse_mono
from ordcat.tables.order import Variable, as_column
from ordcat.tables.table import Table, locate


def design_over_cells(
    formula: Formula,
    table: Table,
    cells: Array,
    attributes: Mapping[str, Variable],
    names: Mapping[str, Any],
) -> Design:
    """All variables are factors; ``attributes`` have a code for each cell."""
    refuse_mono(formula.terms, "a log-linear model")
    variables = {
        name: Variable(column, labels, None)
        for (name, labels), column in zip(table.levels.items(), cells.T, strict=True)
    }
    places = np.ravel_multi_index(tuple(cells.T), table.shape)
    variables |= {name: each.take(places) for name, each in attributes.items()}

    def levels(name: str) -> list[Any] | None:
        labels = variables[name].levels
        is_number = name in attributes and labels.dtype.kind in "iuf"
        return None if is_number else labels.tolist()

    def expression(code: str, numbers: bool) -> tuple[Expression, Values]:
        used = {name: variables[name] for name in names_in(code) if name in variables}
        columns = {name: as_column(v, numbers) for name, v in used.items()}
        return evaluate(code, columns, len(cells), None, names, levels)

    factors = []
    values = {}
    for code in formula.factors:
        if name := plain_column(code, variables)[0]:
            variable = variables[name]
            factor, values[code] = plain_factor(code, name, variable, False, names)
        else:
            try:
                source, values[code] = expression(code, True)
            except SpecificationError:  # it may want categoricals, as .cat.codes does
                source, values[code] = expression(code, False)
            if values[code].missing.any():
                raise DataError(
                    f"{code} is undefined for some cells. Use another transformation."
                )
            factor = Factor(code, values[code].levels, source)
        factors.append(factor)
    return build_design(formula.terms, factors, values, len(cells), variables)


def cell_attributes(table: Table, listed: bool) -> tuple[Table, dict[str, Variable]]:
    """Take out the variables that only describe a cell of the others.

    The pair in quasi-symmetry is one. ``listed`` says that the rows were cells.
    """
    if len(table.counts) == math.prod(table.shape):
        return table, {}
    kept = list(table.variables)
    for name in table.variables[:1:-1] + table.variables[1::-1]:
        others = [v for v in kept if v != name]
        if len(others) < 2 or (table.codes < 0).any():
            break
        # Some of the others, which between them settle this one.
        pairs = itertools.combinations(others, 2) if others[2:] else ()
        for basis in [others, *map(list, pairs)]:
            size = math.prod(float(len(table.levels[v])) for v in basis)
            cells = len(table.collapsed(basis).counts)
            filled = size >= 9 and cells >= 0.6 * size and len(table.levels[name]) > 1
            if filled and cells == len(table.collapsed([*basis, name]).counts):
                if listed and cells == size:
                    kept = others
                elif listed or table.counts.sum() >= 4 * cells:
                    warn(
                        f"{name!r} follows from {listing(map(repr, basis))}, so most "
                        "cells of the table cannot occur, yet they count as empty. "
                        "Pass a row with a count for every cell, zeros too, or use "
                        "structural_zeros=.",
                        DataWarning,
                    )
                    return table, {}
                break
    if len(kept) == len(table.variables):
        return table, {}
    layout = "frame" if len(kept) == 2 else "series"
    core = replace(table.collapsed(kept), layout=layout, doubts=table.doubts)
    if len(core.counts) < math.prod(core.shape):
        return table, {}
    rows = locate(core.codes, table.codes[:, list(map(table.axis, kept))])
    return core, {
        name: Variable(table.codes[rows, axis], table.levels[name], None)
        for axis, name in enumerate(table.variables)
        if name not in kept
    }

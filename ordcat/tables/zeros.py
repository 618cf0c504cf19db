"""Structural zeros, and the checks on counts that depend on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, suggestion, written
from ordcat.exceptions import DataError
from ordcat.tables.crosstab import with_labels_as_index, with_one_header
from ordcat.tables.table import Table, locate


def read_structural_zeros(table: Table, zeros: Any, source: Any = None) -> Array:
    """The codes of the cells that cannot occur.

    An unlabelled mask is laid out as ``source``, the table as the user gave it.
    """
    if zeros is None:
        return np.zeros((0, len(table.shape)), dtype=int)
    cure = "Pass a boolean array or frame laid out as the table, True where impossible."
    values = np.asarray(zeros)
    if not np.isin(values, (0, 1)).all():
        raise DataError(f"structural_zeros must hold only True and False. {cure}")
    axes = getattr(zeros, "axes", None)
    if axes is None or all(isinstance(axis, pd.RangeIndex) for axis in axes):
        if hasattr(source, "axes") and source.shape == values.shape:
            axes = source.axes
            if isinstance(source, pd.DataFrame):
                axes = with_labels_as_index(with_one_header(source)).axes
        elif values.shape == table.shape and isinstance(source, (np.ndarray, list)):
            axes = [pd.RangeIndex(size) for size in table.shape]
            axes = [
                positions if set(positions) == set(labels) else labels
                for positions, labels in zip(axes, table.levels.values(), strict=True)
            ]
        elif values.shape == table.shape:
            return np.argwhere(values)
        else:
            raise DataError(
                f"structural_zeros has shape {values.shape}, but the table has "
                f"{table.shape}. {cure}"
            )
    where = np.argwhere(values)
    columns = [
        axis.get_level_values(k)[where[:, side]]
        for side, axis in enumerate(axes)
        for k in range(axis.nlevels)
    ]
    if len(columns) != len(table.shape):
        raise DataError(f"structural_zeros has other variables than the table. {cure}")
    if {str(column.name) for column in columns} == set(table.variables):
        columns.sort(key=lambda column: table.axis(column.name))
    for column, (name, labels) in zip(columns, table.levels.items(), strict=True):
        if unknown := [x for x in column if x not in labels]:
            raise DataError(
                f"structural_zeros has the label {unknown[0]!r}, which {name!r} lacks. "
                + suggestion(unknown[0], labels)
            )
    pairs = zip(columns, table.levels.values(), strict=True)
    return np.column_stack([ls.get_indexer(list(column)) for column, ls in pairs])


def settle_counts(table: Table, impossible: Array, varying: Sequence[str]) -> Table:
    """Check the counts against the structural zeros, and that variables vary."""
    if len(impossible):
        ruled_out = locate(table.codes, impossible) >= 0
        if (filled := ruled_out & (table.counts > 0)).any():
            raise DataError(
                f"The cells {table.name_cells(table.codes[filled])} are structural "
                "zeros, but have cases. To leave them out of the analysis, set their "
                "counts to 0 (or see diagonal=True in AssociationModel)."
            )
        table = table.keeping(~ruled_out)
    if (unknown := np.isnan(table.counts)).any():
        first = np.unique(table.codes[unknown, 0])
        is_row = len(first) == 1 and unknown[table.codes[:, 0] == first[0]].all()
        label = table.levels[table.variables[0]][first[0]]
        header = f" If the row {written(label)} is a second header row, drop it."
        raise DataError(
            f"The cells {table.name_cells(table.codes[unknown])} are NaN. If nobody "
            "fell there, pass table.fillna(0); if nobody can, pass "
            f"structural_zeros=table.isna().{header * bool(is_row)}"
        )
    for name in varying:
        chosen = table.margin(table.axis(name)) > 0
        if len(chosen) < 2 or not chosen.any():
            seen = table.levels[name][chosen]
            raise DataError(
                f"{name!r} has {'only one level' if len(seen) else 'no answers'} "
                f"{seen.tolist()}. Leave it out, or check the filter behind the data."
            )
    return table

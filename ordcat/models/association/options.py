"""Check the options of an association model against its table."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat._common import Array, check_choice, check_count, listing
from ordcat.constraints.algebra import joined
from ordcat.exceptions import DataError, SpecificationError
from ordcat.families.association.structure import FIXED, KINDS, AssociationSpecification
from ordcat.tables.labels import label_key, positions_among, scores_by_level
from ordcat.tables.table import Table


def _fixed_scores(table: Table, side: int, scores: Any, kind: str) -> Array | None:
    if scores is None:
        return None
    option = ("row_scores", "col_scores")[side]
    name = table.variables[side]
    labels = table.levels[name].tolist()
    if side not in FIXED.get(kind, ()):
        raise SpecificationError(
            f"kind={kind!r} has no fixed scores for {name!r}. Leave {option} out, or "
            f"use kind='U' or {'CR'[side]!r}."
        )
    scores = scores_by_level(scores, labels)
    try:
        values = np.array(scores, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(labels),) or not np.isfinite(values).all():
        raise SpecificationError(
            f"{option} needs a finite number for each level of {name!r}: "
            f"{listing(labels)}."
        )
    if not np.ptp(values[table.margin(side) > 0]):
        raise SpecificationError(f"{option} are all equal. Give scores that differ.")
    return values


def _check_square(table: Table, option: str) -> None:
    rows, cols = (labels.tolist() for labels in list(table.levels.values())[:2])
    places = positions_among(rows, cols)
    numbers = not any(isinstance(label_key(x), str) for x in rows + cols)
    moved = any(place not in (-1, k) for k, place in enumerate(places))
    if len(rows) != len(cols) or moved or (numbers and min(places) < 0 <= max(places)):
        raise SpecificationError(
            f"{option} needs the same categories in the same order on both sides, not "
            f"{listing(rows)} and {listing(cols)}. Give both variables the same "
            "levels=."
        )


def checked_specification(
    table: Table,
    constraints: Any,
    impossible: Array,
    kind: str,
    scores: list[Any],
    scaling: str,
    dimensions: int,
    diagonal: bool,
    homogeneous: bool,
    layer_effect: str,
) -> AssociationSpecification:
    check_choice("kind", kind, KINDS)
    check_choice("scaling", scaling, ("marginal", "unit", "raw"))
    check_choice("layer_effect", layer_effect, ("constant", "strength", "separate"))
    if len(table.shape) not in (2, 3):
        raise DataError(
            "AssociationModel takes rows, columns and perhaps layers, but this table "
            f"has the variables {listing(table.variables)}. Pass a crosstab, or use "
            "LogLinearModel."
        )
    observed = table.observed_shape()
    for name, count in zip(table.variables[:2], observed, strict=False):
        if count < 2:
            raise DataError(
                f"All cases have the same level of {name!r}, so there is no "
                "association to fit. Check the filter behind the data."
            )
    if len(observed) == 2 and (kind == "unidiff" or layer_effect != "constant"):
        raise SpecificationError(
            "kind='unidiff' and layer_effect need layers: pass a table of three "
            "variables."
        )
    if kind == "unidiff" and layer_effect == "separate":
        raise SpecificationError(
            "kind='unidiff' has one pattern. Leave layer_effect out."
        )
    dimensions = check_count("dimensions", dimensions)
    if kind != "RC" and (dimensions > 1 or homogeneous):
        raise SpecificationError("dimensions and homogeneous need kind='RC'.")
    if dimensions >= min(observed[:2]):
        raise SpecificationError(
            f"This table has room for dimensions={min(observed[:2]) - 1} at most."
        )
    for option, value in (("diagonal", diagonal), ("homogeneous", homogeneous)):
        if not isinstance(value, (bool, np.bool_)):
            raise SpecificationError(f"{option} must be True or False, not {value!r}.")
        if value:
            _check_square(table, f"{option}=True")
    return AssociationSpecification(
        table,
        joined(constraints),
        impossible,
        kind=kind,
        fixed_scores=[
            _fixed_scores(table, k, given, kind) for k, given in enumerate(scores)
        ],
        scaling=scaling,
        dimensions=dimensions,
        diagonal=bool(diagonal),
        homogeneous=bool(homogeneous),
        layer_effect="strength" if kind == "unidiff" else layer_effect,
    )

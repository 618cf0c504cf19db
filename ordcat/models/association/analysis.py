"""The analysis-of-association table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import check_choice
from ordcat.constraints.vocabulary import scores
from ordcat.families.association.structure import ESTIMATED, FIXED
from ordcat.models.association.model import AssociationModel
from ordcat.models.compare import compare
from ordcat.tables.read import read_table
from ordcat.tables.zeros import read_structural_zeros

_MODELS = ["independence", "U", "R", "C", "RC", "ordered R", "ordered C", "ordered RC"]


def analysis_of_association(
    table: Any,
    *,
    direction: str = "positive",
    row_scores: Any = None,
    col_scores: Any = None,
    diagonal: bool = False,
    levels: Mapping[str, Sequence[Any]] | None = None,
    structural_zeros: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit independence, U, R, C, RC and the ordered R, C and RC side by side.

    Parameters
    ----------
    table : DataFrame, Series or array_like
    direction : {"positive", "negative"}
        Of the association in the ordered models.
    row_scores, col_scores, diagonal, levels, structural_zeros
        As in :class:`AssociationModel`.
    **options
        As in :func:`compare`: ``method``, ``reps``, ``rng`` and so on.

    Returns
    -------
    DataFrame
        The columns of :func:`compare`, and ``phi`` in the unit scaling.

    Examples
    --------
    >>> table = oc.analysis_of_association(oc.datasets.load("siblings_happiness"))
    >>> table[["deviance", "df_resid", "n_active"]].round(2)
                  deviance  df_resid  n_active
    independence     26.27         8         0
    U                20.21         7         0
    R                17.52         4         0
    C                 8.36         6         0
    RC                7.33         3         0
    ordered R        18.60         4         1
    ordered C         8.84         6         1
    ordered RC        8.36         3         1
    """
    check_choice("direction", direction, ("positive", "negative"))
    read = read_table(table, levels)
    mask = np.zeros(read.shape, dtype=bool)
    mask[tuple(read_structural_zeros(read, structural_zeros, table).T)] = True
    read.require_order(read.variables[:2])
    read = replace(read, doubts={})
    fits = {}
    for name in _MODELS:
        kind = name.split()[-1]
        ordered = ESTIMATED[kind] if kind != name else ()
        sides = [scores(read.variables[k]) for k in ordered]
        order = [side.increasing() for side in sides]
        if order and direction == "negative":
            order[-1] = sides[-1].decreasing()
        fits[name] = AssociationModel(
            read,
            kind=kind,
            constraints=order,
            row_scores=row_scores if 0 in FIXED.get(kind, ()) else None,
            col_scores=col_scores if 1 in FIXED.get(kind, ()) else None,
            scaling="unit",
            diagonal=diagonal,
            structural_zeros=mask,
        ).fit()
    return compare(fits, **options).assign(phi=[fit.phi for fit in fits.values()])

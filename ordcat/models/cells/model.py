"""Estimation for models with a probability for each cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, as_tuple, check_choice, warn
from ordcat.exceptions import DataWarning, SpecificationError
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.posterior import CellPosterior
from ordcat.models.base import DrawResults, FitResults, Model
from ordcat.models.specified import parameter_point
from ordcat.models.summary import unfixed_note
from ordcat.tables.expressions import codes_of_rows
from ordcat.tables.frames import as_new_rows
from ordcat.tables.read import read_table
from ordcat.tables.table import Table, locate
from ordcat.tables.zeros import read_structural_zeros, settle_counts


def read_cells(
    source: Any, levels: Any, structural_zeros: Any, missing: str, given: Any
) -> tuple[Table, Array, list[str]]:
    """The user's table, the codes of its structural zeros, and its fixed variables."""
    check_choice("missing", missing, ("keep", "drop"))
    table = read_table(source, levels)
    impossible = read_structural_zeros(table, structural_zeros, source)
    axes = sorted({table.axis(name) for name in as_tuple(given)})
    if not (free := [v for k, v in enumerate(table.variables) if k not in axes]):
        raise SpecificationError("given= names every variable. Leave the response out.")
    table = settle_counts(table, impossible, free)
    if missing == "drop":
        table = table.complete()
    # A margin with gaps is not fixed: dropping its cases could bias the rest.
    gaps = axes and (table.codes[table.counts > 0][:, axes] < 0).any()
    names = [table.variables[k] for k in axes]
    if gaps:
        warn(unfixed_note(names), DataWarning)
    return table, impossible, [] if gaps else names


class CellModel(Model[FitResults, DrawResults]):
    _family: CellFamily
    _posterior_kind = CellPosterior

    def predict(self, params: Any, exog: Any = None, *, which: str = "count") -> Any:
        """The fitted table at given parameters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            Cells to look up, with a column for each variable.
        which : {"count", "prob"}
            Expected counts, or probabilities given the fixed variables.
        """
        at = parameter_point(params, self._family.data.names)
        log_prob = at.value(self._family.as_reported.log_prob)[0]
        return predicted_table(self._family, at.x[0], log_prob, exog, which)


def predicted_table(
    family: CellFamily, x: Array, log_prob: Array, exog: Any, which: str
) -> Any:
    check_choice("which", which, ("count", "prob"))
    outcomes = family.data.outcomes
    table = family.table
    prob, totals = family.parameterization.predicted(x, log_prob)
    values = prob * totals if which == "count" else prob.copy()
    if exog is None:
        return table.lay_out(outcomes.cells, values, which)
    frame = as_new_rows(exog, table.variables)
    codes = codes_of_rows(frame, table.levels)
    found = np.append(values, 0.0)[locate(codes, outcomes.cells)]
    found[(codes < 0).any(axis=1)] = np.nan
    return pd.Series(found, frame.index, name=which)

"""Log-linear models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from ordcat._common import warn
from ordcat.constraints.algebra import joined
from ordcat.exceptions import DataError, DataWarning, SpecificationError
from ordcat.families.loglinear.data import LogLinearSpecification
from ordcat.families.loglinear.family import LogLinearFamily
from ordcat.families.multiway.data import MultiwaySpecification
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.models.loglinear.results import LogLinearPosterior, LogLinearResults
from ordcat.tables.cell_design import cell_attributes, design_over_cells
from ordcat.tables.columns import column_of
from ordcat.tables.formula import Formula, caller_names, parse_formula, quoted
from ordcat.tables.frames import as_frame
from ordcat.tables.long import read_long
from ordcat.tables.order import Variable
from ordcat.tables.read import count_column
from ordcat.tables.score_terms import split_score_terms
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import possible_cells
from ordcat.tables.values import as_number


class LogLinearModel(CellModel[LogLinearResults, LogLinearPosterior]):
    """A log-linear model, under constraints on its terms or on its fitted table.

    The parameters are those of a Poisson regression of the counts. ``fit`` knows
    ``method="active-set"`` (Galindo-Garre 2004) and ``"unidimensional-newton"``
    (Vermunt 1999), for constraints that are linear in the parameters.

    Parameters
    ----------
    table : DataFrame, Series or array_like
        A crosstab, a Series of counts (NaN labels are missing answers) or an array.
    formula : str, optional
        The terms, as in ``"a*b + c"``; saturated by default. Every variable is
        categorical; ``linear(x)`` gives its scores 1, 2, ... and ``linear(x, [0, 2,
        5])`` others. ``C(x, Difference)`` makes two-way terms local log odds ratios.
        ``rc(a, b)`` is phi times estimated scores of a and of b; in ``rc(a, b,
        strength=c)`` phi varies with c, and in ``rc(a, b):c`` the scores do too.
    given : str or list of str
        The variables whose joint margin is fixed by design; the formula must have it.
    constraints : Constraint, str or list, optional
    levels : dict, optional
        The labels of variables, from low to high.
    structural_zeros : array_like or DataFrame of bool, optional
        The cells that cannot occur.
    missing : {"keep", "drop"}
        Whether partly missing cases are kept, as missing at random.

    Examples
    --------
    >>> table = oc.datasets.load("siblings_happiness")
    >>> formula = "siblings + happiness + linear(siblings):linear(happiness)"
    >>> res = oc.LogLinearModel(table, formula).fit()
    >>> round(res.deviance, 3), res.df_resid
    (20.206, 7)
    """

    _family: LogLinearFamily
    _results_class = LogLinearResults
    _posterior_class = LogLinearPosterior

    def __init__(
        self,
        table: Any,
        formula: str | None = None,
        *,
        given: str | Sequence[str] = (),
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        structural_zeros: Any = None,
        missing: str = "keep",
    ) -> None:
        self._specify(
            _specification(
                table,
                formula,
                {},
                None,
                given=given,
                constraints=constraints,
                levels=levels,
                structural_zeros=structural_zeros,
                missing=missing,
            )
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        freq_weights: Any = None,
        subset: Any = None,
        survey: SurveyDesign | None = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from long data; columns that are not named are summed out.

        Parameters
        ----------
        formula : str
            ``"count ~ a*b + c"``, or ``"~ a*b + c"`` for a row a case. If there is a
            row for every cell, a column may describe the cells, as in quasi-symmetry.
        data : DataFrame
        freq_weights : str or array_like, optional
            The counts, if the formula does not name them.
        subset : array_like, optional
            A mask or index labels of the rows to use.
        survey : SurveyDesign, optional
            Makes errors and tests design-based, and ``subset`` a domain.
        eval_env : patsy.EvalEnvironment, dict or int, optional
            Where the formula finds names that are no columns; by default the caller.
        **options
            As for the class.

        Examples
        --------
        >>> data = oc.datasets.load("dreams", long=True)
        >>> model = oc.LogLinearModel.from_formula("count ~ age + severity", data)
        >>> model.fit().df_resid
        12
        """
        frame = as_frame(data)
        parsed = parse_formula(formula, frame.columns)
        if len(parsed.left) + (freq_weights is not None) > 1 or not parsed.right:
            raise SpecificationError(
                f"{formula!r} must have the variables on the right, and on the left "
                "the column of counts or, with freq_weights or a row a case, nothing."
            )
        weights = parsed.left[0] if parsed.left else freq_weights
        if parsed.left:
            _check_counts(frame, parsed)
        levels = options.pop("levels", None)
        table = read_long(
            frame, parsed.right, weights, subset=subset, levels=levels, survey=survey
        )
        attributes: dict[str, Variable] = {}
        if options.get("structural_zeros") is None and survey is None:
            table, attributes = cell_attributes(table, weights is not None)
        found = _specification(table, parsed.terms, attributes, eval_env, **options)
        return cls._specified(replace(found, count_name=(*parsed.left, "count")[0]))


def _check_counts(frame: pd.DataFrame, formula: Formula) -> None:
    """Object if the left side looks like a response, as in other models' formulas."""
    name = formula.left[0]
    column = column_of(frame, formula.left[0])
    distinct = column.unique()
    distinct = distinct[~pd.isna(distinct)]
    cure = (
        "The left side of a log-linear formula names the counts. For one row a case, "
        f"write '~ {quoted(name)} + {formula.terms}'; for a response, use LogitModel."
    )
    if column.dtype.kind not in "iuf" and (
        column.dtype == "category"
        or 2 * sum(as_number(x) is None for x in distinct) > len(distinct)
    ):
        raise DataError(f"{name!r} holds labels, not counts. {cure}")
    few = 1 < len(distinct) <= 11 and len(frame) >= max(30, 10 * len(distinct))
    if few and count_column(column.to_frame()) is None:
        answers = pd.concat([column_of(frame, v) for v in formula.right], axis=1)
        if answers.duplicated().mean() > 0.8:
            message = f"{name!r} looks like answers, but was summed as counts. {cure}"
            warn(message, DataWarning)


def _specification(
    source: Any,
    formula: str | None,
    attributes: Mapping[str, Variable],
    eval_env: Any,
    *,
    given: str | Sequence[str] = (),
    constraints: Any = None,
    levels: Any = None,
    structural_zeros: Any = None,
    missing: str = "keep",
) -> LogLinearSpecification:
    table, impossible, fixed = read_cells(
        source, levels, structural_zeros, missing, given
    )
    if formula is None:
        formula = " * ".join(map(quoted, table.variables))
    known = [*table.variables, *attributes]
    parsed = parse_formula(formula, [*known, "count"])
    if parsed.left not in ([], ["count"]):
        raise SpecificationError(
            f"A log-linear model has no response, but {formula!r} names one. "
            "Write only the terms, as in 'a*b + c', or use LogitModel."
        )
    cells = possible_cells(table, impossible)
    names = caller_names(formula, eval_env)
    parsed, scored = split_score_terms(parsed, table.variables, known)
    design = design_over_cells(parsed, table, cells, attributes, names)
    parts = table, joined(constraints), impossible, fixed, design
    if scored:
        return MultiwaySpecification(*parts, scored)
    return LogLinearSpecification(*parts)

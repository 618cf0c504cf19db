"""Log-linear models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from ordcat._common import as_tuple
from ordcat.constraints.algebra import joined
from ordcat.exceptions import SpecificationError
from ordcat.families.loglinear.family import LogLinearFamily, LogLinearSpecification
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.models.loglinear.results import LogLinearPosterior, LogLinearResults
from ordcat.tables.design import build_design
from ordcat.tables.formula import parse_formula, quoted
from ordcat.tables.read import as_frame, read_long
from ordcat.tables.table import possible_cells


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
        read, impossible, fixed = read_cells(
            table, levels, structural_zeros, missing, as_tuple(given)
        )
        if formula is None:
            terms = " * ".join(map(quoted, read.variables))
        else:
            parsed = parse_formula(formula, [*read.variables, "count"])
            if parsed.left not in ([], ["count"]):
                raise SpecificationError(
                    f"A log-linear model has no response, but {formula!r} names one. "
                    "Write only the terms, as in 'a*b + c', or use LogitModel."
                )
            terms = parsed.terms
        design = build_design(terms, read, possible_cells(read, impossible))
        self._specify(
            LogLinearSpecification(read, joined(constraints), impossible, fixed, design)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        freq_weights: Any = None,
        subset: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from long data; columns that are not named are summed out.

        Parameters
        ----------
        formula : str
            ``"count ~ a*b + c"``, or ``"~ a*b + c"`` for a row a case.
        data : DataFrame
        freq_weights : str or array_like, optional
            The counts, if the formula does not name them.
        subset : array_like, optional
            A mask or index labels of the rows to use.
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
        table = read_long(
            frame,
            parsed.right,
            weights,
            subset=subset,
            levels=options.pop("levels", None),
        )
        return cls(table, parsed.terms, **options)

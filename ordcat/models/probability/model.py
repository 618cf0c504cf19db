"""Cell probabilities that are restricted by the constraints alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from ordcat._common import as_tuple
from ordcat.constraints.algebra import joined
from ordcat.families.probability.data import ProbabilitySpecification
from ordcat.families.probability.family import ProbabilityFamily
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.models.probability.results import ProbabilityPosterior, ProbabilityResults
from ordcat.tables.formula import plain_columns
from ordcat.tables.frames import as_frame
from ordcat.tables.long import read_long
from ordcat.tables.survey.design import SurveyDesign


class ProbabilityModel(CellModel[ProbabilityResults, ProbabilityPosterior]):
    """A table's probabilities under any equalities and inequalities (Vermunt 1999).

    The parameters are the cell probabilities, given the fixed variables.
    ``fit(method="unidimensional-newton")`` is that paper's algorithm.

    Parameters
    ----------
    table : DataFrame, Series or array_like
        A crosstab, a Series of counts (NaN labels are missing answers) or an array.
    given : str or list of str
        The variables whose joint margin is fixed by design. If some cases lack
        them, that margin is estimated too, and the parameters are joint.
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
    >>> order = oc.stochastic_order("happiness", by="siblings")
    >>> res = oc.ProbabilityModel(table, given="siblings", constraints=order).fit()
    >>> round(res.deviance, 3), res.n_active
    (5.497, 2)
    """

    _family: ProbabilityFamily
    _results_class = ProbabilityResults
    _posterior_class = ProbabilityPosterior

    def __init__(
        self,
        table: Any,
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
        unfixed = [] if fixed else list(map(str, as_tuple(given)))
        self._specify(
            ProbabilitySpecification(
                read, joined(constraints), impossible, fixed, unfixed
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
        **options: Any,
    ) -> Self:
        """Build the model from long data.

        Parameters
        ----------
        formula : str
            ``"y ~ x1 + x2"`` or ``"t1 + t2 ~ 1"``: the responses, given the variables
            on the right. The table has those on the right first.
        data : DataFrame
            A row for each case, or for each pattern of answers.
        freq_weights : str or array_like, optional
            The count of each row, or the name of its column.
        subset : array_like, optional
            A mask or index labels of the rows to use.
        survey : SurveyDesign, optional
            Makes errors and tests design-based, and ``subset`` a domain.
        **options
            As for the class.

        Examples
        --------
        >>> data = oc.datasets.load("dreams", long=True)
        >>> oc.ProbabilityModel.from_formula("severity ~ age", data,
        ...                                  freq_weights="count").nobs
        223
        """
        options.pop("eval_env", None)  # this formula has no code to evaluate
        frame = as_frame(data)
        example = "'y ~ x1 + x2' or 't1 + t2 ~ 1'"
        left, right = plain_columns(formula, frame.columns, example)
        levels = options.pop("levels", None)
        table = read_long(
            frame,
            right + left,
            freq_weights,
            subset=subset,
            levels=levels,
            survey=survey,
        )
        return cls(table, **{"given": right, **options})

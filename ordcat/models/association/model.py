"""Goodman's association models, with ordered scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from ordcat.exceptions import SpecificationError
from ordcat.families.association.family import AssociationFamily
from ordcat.models.association.options import checked_specification
from ordcat.models.association.results import AssociationPosterior, AssociationResults
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.tables.formula import plain_columns
from ordcat.tables.frames import as_frame
from ordcat.tables.long import read_long
from ordcat.tables.survey.design import SurveyDesign


class AssociationModel(CellModel[AssociationResults, AssociationPosterior]):
    """``log m[i, j] = a[i] + b[j] + phi * row_score[i] * col_score[j]``, and its kin.

    ``fit`` finds the global maximum by default. It also knows the published
    algorithms ``method="pav"``, ``"active-set"``, ``"ritov-gilula"`` and
    ``"exhaustive"`` (up to 14 inequalities). Cases with missing answers are dropped
    and counted.

    Parameters
    ----------
    table : DataFrame, Series or array_like
        Rows by columns; a third variable makes layers.
    kind : {"RC", "independence", "U", "R", "C", "R+C", "unidiff"}
        Which scores are estimated: both sides, none, the rows or the columns; both,
        each against fixed scores of the other; or a free pattern whose strength
        varies by layer.
    constraints : Constraint, str or list, optional
        Such as ``scores().increasing()``. As phi is not negative, a negative
        association is one side increasing and the other decreasing.
    row_scores, col_scores : sequence or mapping, optional
        For a side that is fixed; equally spaced by default.
    scaling : {"marginal", "unit", "raw"}
        Scores have mean 0 and variance 1 under the observed margins; or sum 0 and sum
        of squares 1; or fixed scores are as given, and estimated ones are centred
        and absorb phi.
    dimensions : int
        M in RC(M).
    diagonal : bool
        Whether each cell on the diagonal has its own parameter.
    homogeneous : bool
        Whether the row and column scores of RC are equal. Phi may then be negative.
    layer_effect : {"constant", "strength", "separate"}
        The same association in all layers; the same scores with a phi for each; or
        their own scores too.
    levels : dict, optional
        The labels of variables, from low to high.
    structural_zeros : array_like or DataFrame of bool, optional
        The cells that cannot occur.

    Examples
    --------
    >>> table = oc.datasets.load("mental_health")
    >>> res = oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()
    >>> res.col_scores.round(2).tolist()
    [-1.12, -1.12, -0.37, 0.03, 1.01, 1.82]
    """

    _family: AssociationFamily
    _results_class = AssociationResults
    _posterior_class = AssociationPosterior

    def __init__(
        self,
        table: Any,
        *,
        kind: str = "RC",
        constraints: Any = None,
        row_scores: Any = None,
        col_scores: Any = None,
        scaling: str = "marginal",
        dimensions: int = 1,
        diagonal: bool = False,
        homogeneous: bool = False,
        layer_effect: str = "constant",
        levels: Mapping[str, Sequence[Any]] | None = None,
        structural_zeros: Any = None,
    ) -> None:
        read, impossible, _ = read_cells(table, levels, structural_zeros, "drop", ())
        self._specify(
            checked_specification(
                read,
                constraints,
                impossible,
                kind,
                [row_scores, col_scores],
                scaling,
                dimensions,
                diagonal,
                homogeneous,
                layer_effect,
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
            ``"col ~ row"`` or ``"col ~ row + layer"``.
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
        >>> oc.AssociationModel.from_formula("severity ~ age", data,
        ...                                  freq_weights="count")
        <AssociationModel: RC association model; variables age (5), severity (4)>
        """
        options.pop("eval_env", None)  # this formula has no code to evaluate
        frame = as_frame(data)
        example = "'col ~ row' or 'col ~ row + layer'"
        left, right = plain_columns(formula, frame.columns, example)
        if len(left) != 1 or len(right) not in (1, 2):
            raise SpecificationError(f"The formula must be {example}, not {formula!r}.")
        names = [right[0], left[0], *right[1:]]
        levels = options.pop("levels", None)
        table = read_long(
            frame, names, freq_weights, subset=subset, levels=levels, survey=survey
        )
        return cls(table, **options)

"""Goodman's association models, with ordered scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ordcat._common import Array
from ordcat.bayes.penalty import Penalty
from ordcat.exceptions import InferenceError, SpecificationError
from ordcat.inference.protocol import Estimates
from ordcat.models.association import conventions, estimation
from ordcat.models.association.chart import AssociationChart
from ordcat.models.association.fit import AssociationFit
from ordcat.models.association.options import checked_options
from ordcat.models.association.results import AssociationPosterior, AssociationResults
from ordcat.models.association.starts import bilinear_starts
from ordcat.models.association.structure import FIXED, KINDS, Structure
from ordcat.models.base import unique_names
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.models.chart import Estimator
from ordcat.priors import CloggEliason, Jeffreys, Prior, PseudoCounts
from ordcat.solvers.rc.sides import Side
from ordcat.tables.formula import plain_columns
from ordcat.tables.read import as_frame, read_long


class AssociationModel(CellModel):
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

    _fit_class = AssociationFit
    _results_class = AssociationResults
    _posterior_class = AssociationPosterior
    _methods = ("pav", "active-set", "ritov-gilula", "exhaustive")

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
        options = checked_options(
            read,
            kind,
            [row_scores, col_scores],
            scaling,
            dimensions,
            diagonal,
            homogeneous,
            layer_effect,
        )
        self._start_up(read, constraints, impossible=impossible, **options)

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
        **options
            As for the class.

        Examples
        --------
        >>> data = oc.datasets.load("dreams", long=True)
        >>> oc.AssociationModel.from_formula("severity ~ age", data,
        ...                                  freq_weights="count")
        <AssociationModel: RC association model; variables age (5), severity (4)>
        """
        frame, example = as_frame(data), "'col ~ row' or 'col ~ row + layer'"
        left, right = plain_columns(formula, frame.columns, example)
        if len(left) != 1 or len(right) not in (1, 2):
            raise SpecificationError(f"The formula must be {example}, not {formula!r}.")
        names = [right[0], left[0], *right[1:]]
        table = read_long(
            frame,
            names,
            freq_weights,
            subset=subset,
            levels=options.pop("levels", None),
        )
        return cls(table, **options)

    def _prepare(self, impossible: Array, **options: Any) -> None:
        self._use_grid(impossible, ())
        self._structure = Structure(self._table, **options)
        self._names = unique_names(self._structure.names)

    @property
    def _title(self) -> str:
        own = self._structure
        title = KINDS[own.kind].replace(
            "RC", f"RC({own.dimensions})" if own.dimensions > 1 else "RC"
        )
        extras = ["homogeneous"] * own.homogeneous + ["free diagonal"] * bool(
            own.diagonal.size
        )
        if own.layered and own.kind not in ("unidiff", "independence"):
            extras.append(f"layers: {self._options['layer_effect']}")
        return f"{title} ({', '.join(extras)})" if extras else title

    @property
    def _ordered(self) -> frozenset[str]:
        own, names = self._structure, self._table.variables
        spaced = {names[k] for k in FIXED.get(own.kind, ())}
        shared = set(names[:2]) if own.homogeneous and super()._ordered else set()
        return super()._ordered | spaced | shared

    @cached_property
    def _chart(self) -> AssociationChart:
        return AssociationChart(self)

    @cached_property
    def _public_chart(self) -> AssociationChart:
        return AssociationChart(self, public=True)

    @cached_property
    def _sides(self) -> tuple[Side, Side] | None:
        return estimation.two_sides(self._chart)

    def _default_prior(self, sampling: bool) -> Prior:
        return CloggEliason() if self._structure.bilinear else Jeffreys()

    def _penalty(
        self, prior: Prior | None, sampling: bool = False, exact: bool = False
    ) -> Penalty | None:
        if isinstance(prior, Jeffreys) and self._structure.bilinear:
            raise SpecificationError(
                "Jeffreys' prior is zero at independence when phi multiplies estimated "
                "scores, so it would push phi away from 0. Use CloggEliason()."
            )
        return super()._penalty(prior, sampling, exact)

    def _maximise(
        self,
        counts: Array,
        penalty: Penalty | None,
        estimator: Estimator,
        warm: Estimates | None,
    ) -> Estimates:
        return estimation.maximise(self, counts, penalty, estimator, warm)

    def _by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        return estimation.by_named_method(self, counts, estimator)

    def _sampling_start(self, chart: Any, counts: Array, prior: Prior) -> Array:
        own = self._structure
        if own.dimensions > 1:
            raise InferenceError(
                "Draws of RC(M) would turn freely about their axes. Use fit_map() with "
                "bootstrap()."
            )
        # A trace of association keeps the scores of a flat table defined.
        tilt = np.exp(np.random.default_rng(0).normal(0, 0.05, counts.shape))
        x = self._maximise(
            counts * tilt, self._penalty(PseudoCounts(0.5)), Estimator(), None
        ).x
        if own.bilinear and own.vanished(x).any():
            x = bilinear_starts(chart, counts + 0.5, Estimator(n_starts=1))[:, 0]
        return x[0]

    def _draws_as_params(self, chart: Any, x: Array, start: Array) -> Array:
        return chart.params(
            conventions.aligned(chart, conventions.canonical(chart, x), start)
        )

"""Cell probabilities that are restricted by the constraints alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ordcat._common import Array, as_tuple
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import conditioning_sets
from ordcat.exceptions import SpecificationError
from ordcat.inference.protocol import Estimates
from ordcat.models.base import unique_names
from ordcat.models.cells.chart import CellChart
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.models.chart import Estimator
from ordcat.models.probability.charts import LinearChart, LogChart
from ordcat.models.probability.results import (
    ProbabilityFit,
    ProbabilityPosterior,
    ProbabilityResults,
)
from ordcat.solvers.unidimensional import Restrictions
from ordcat.tables.formula import plain_columns
from ordcat.tables.read import as_frame, read_long


class ProbabilityModel(CellModel):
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

    _fit_class = ProbabilityFit
    _results_class = ProbabilityResults
    _posterior_class = ProbabilityPosterior
    _methods = ("unidimensional-newton",)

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
        self._start_up(read, constraints, impossible=impossible, fixed=fixed)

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
            ``"y ~ x1 + x2"`` or ``"t1 + t2 ~ 1"``: the responses, given the variables
            on the right. The table has those on the right first.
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
        >>> oc.ProbabilityModel.from_formula("severity ~ age", data,
        ...                                  freq_weights="count").nobs
        223
        """
        frame = as_frame(data)
        left, right = plain_columns(
            formula, frame.columns, "'y ~ x1 + x2' or 't1 + t2 ~ 1'"
        )
        table = read_long(
            frame,
            right + left,
            freq_weights,
            subset=subset,
            levels=options.pop("levels", None),
        )
        return cls(table, **{"given": right, **options})

    def _prepare(self, impossible: Array, fixed: Sequence[str]) -> None:
        self._use_grid(impossible, fixed)
        words = {
            name: np.array([f"{name}={x}" for x in labels], dtype=object)[column]
            for (name, labels), column in zip(
                self._table.levels.items(), self._outcomes.cells.T, strict=True
            )
        }
        sides = [
            [words[v] for v in words if (v in fixed) == side] for side in (False, True)
        ]
        parts = [map(", ".join, zip(*side, strict=True)) for side in sides if side]
        self._names = unique_names(
            f"P({' | '.join(cell)})" for cell in zip(*parts, strict=True)
        )

    @property
    def _title(self) -> str:
        return "probability model"

    @cached_property
    def _log_chart(self) -> LogChart:
        return LogChart(self)

    @cached_property
    def _public_chart(self) -> LinearChart:
        return LinearChart(self)

    @cached_property
    def _linear_chart(self) -> LinearChart:
        """The chart in which most constraints are linear in probabilities."""
        charts = [self._public_chart]
        if not charts[0].rows.function.is_affine:
            charts += [
                LinearChart(self, each)
                for each in sorted(conditioning_sets(self._constraint), key=sorted)
            ]
        return min(charts, key=lambda chart: chart.rows.function.curved_rows().sum())

    @cached_property
    def _chart(self) -> CellChart:
        rows = self._log_chart.rows
        if (
            len(rows) and rows.function.is_affine
        ) or not self._linear_chart.rows.function.is_affine:
            return self._log_chart
        return self._linear_chart

    def _check_constraints(self) -> None:
        super()._check_constraints()
        if not (self._chart.n_positive or self._chart.rows.function.is_affine):
            self._linear_chart.check_consistent()

    @property
    def _is_saturated(self) -> bool:  # type: ignore[override]
        rows = self._log_chart.rows
        return not (rows.equality & ~rows.function.curved_rows()).any()

    def _sampling_chart(self, penalty: Penalty) -> CellChart:
        """The log scale, unless it bends equalities, or walls that it need not."""
        chart, size = self._chart, self._outcomes.size
        sparse = (self._counts[0, :size] + penalty.counts < 1).any()
        if chart.rows.equality.any() or (len(chart.rows) and not sparse):
            return chart
        return self._log_chart

    def _maximise(
        self,
        counts: Array,
        penalty: Penalty | None,
        estimator: Estimator,
        warm: Estimates | None,
    ) -> Estimates:
        outcomes = self._outcomes
        if (
            len(self._chart.rows)
            or outcomes.members is not None
            or (penalty and penalty.log_density)
        ):
            return super()._maximise(counts, penalty, estimator, warm)
        padded = counts + (penalty.counts if penalty else 0) + 1e-40
        x = self._chart.working(
            padded / outcomes.cell_sums.dot(padded)[:, outcomes.groups]
        )
        estimates = self._evaluated(x, counts)
        estimates.residual[:] = 0
        return estimates

    def _by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        linear, outcomes = self._linear_chart, self._outcomes
        plain, logs = linear.rows.function, self._log_chart.rows.function
        curved = plain.curved_rows()
        matrix = np.where(
            curved[:, None], logs.slope.array, plain.slope.array[:, : outcomes.size]
        )
        if (
            curved
            & (logs.curved_rows() | (abs(linear.sums.dot(matrix)) > 1e-9).any(axis=1))
        ).any():
            raise SpecificationError(
                "method='unidimensional-newton' takes only constraints that are linear "
                "in the probabilities or in their logarithms. Leave method out."
            )
        offset = np.where(curved, logs.offset, plain.offset)
        rules = Restrictions(matrix, offset, linear.rows.equality, curved)
        prob, converged = self._by_multipliers(counts, linear.groups, rules, estimator)
        estimates = self._evaluated(self._chart.start(prob), counts)
        estimates.converged = converged
        return estimates

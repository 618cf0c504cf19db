"""Log-linear models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ordcat._common import Array, as_tuple
from ordcat.exceptions import SpecificationError
from ordcat.inference.protocol import Estimates
from ordcat.models.base import unique_names
from ordcat.models.cells.basis import Basis, choose_basis
from ordcat.models.cells.model import CellModel, read_cells
from ordcat.models.chart import Estimator
from ordcat.models.loglinear.chart import LogLinearChart
from ordcat.models.loglinear.results import LogLinearPosterior, LogLinearResults
from ordcat.solvers.bounded_newton import bounded_newton
from ordcat.solvers.matrices import null_space, rank
from ordcat.solvers.unidimensional import Restrictions
from ordcat.tables.design import Design, build_design
from ordcat.tables.formula import parse_formula, quoted
from ordcat.tables.read import as_frame, read_long
from ordcat.tables.table import possible_cells


class LogLinearModel(CellModel):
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

    _results_class = LogLinearResults
    _posterior_class = LogLinearPosterior
    _methods = ("active-set", "unidimensional-newton")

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
        self._start_up(
            read, constraints, impossible=impossible, fixed=fixed, design=design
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

    def _prepare(self, impossible: Array, fixed: Sequence[str], design: Design) -> None:
        self._use_grid(impossible, fixed)
        self._design, self._names = design, unique_names(design.columns)

    @property
    def _title(self) -> str:
        return "log-linear model"

    @property
    def _formula(self) -> str:
        return self._design.terms

    @property
    def _ordered(self) -> frozenset[str]:
        return super()._ordered | self._design.ordinal_variables

    @property
    def _is_saturated(self) -> bool:  # type: ignore[override]
        chart = self._chart
        whole = chart.n == self._outcomes.size and not chart.equality.any()
        return whole and (
            self._full_rank or rank(chart.predictor.slope.matrix) == chart.n
        )

    @property
    def _full_rank(self) -> bool:
        """patsy sees to that for factors in a complete table."""
        plain = all(
            len(t.axes) == len(t.factors) or t.factors == ["Intercept"]
            for t in self._design.effects
        )
        used = {
            tuple(pair)
            for t in self._design.effects
            for pair in zip(t.factors, t.variables, strict=True)
        }
        once = len(used) == len({variable for _, variable in used})
        return plain and once and not len(self._options["impossible"])

    @cached_property
    def _public_chart(self) -> LogLinearChart:
        return LogLinearChart(self, Basis.plain(len(self._names)))

    @cached_property
    def _chart(self) -> LogLinearChart:
        if self._full_rank:
            return self._public_chart
        basis = choose_basis(
            self._design.matrix, lambda: self._public_chart, whiten=False
        )
        return LogLinearChart(self, basis)

    def _by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        chart, outcomes = self._chart, self._outcomes
        rows, design = chart.rows.function, chart.predictor.slope.array
        by_steps = estimator.method == "active-set"
        if not rows.is_affine or (by_steps and rank(rows.slope.matrix) < rows.size):
            raise SpecificationError(
                f"method={estimator.method!r} takes only constraints that are linear "
                f"in the parameters{', none implied by the others' * by_steps}. Leave "
                "method out."
            )
        if by_steps:
            start = chart.start(outcomes.smoothed(0 * counts))
            x, converged = bounded_newton(
                chart.problem(counts, None), start, estimator.maxiter, estimator.tol
            )
        else:
            own = null_space(design.T).T
            matrix = np.vstack([own, rows.slope.array @ np.linalg.pinv(design)])
            offset = (
                np.append(np.zeros(len(own)), rows.offset)
                - matrix @ chart.predictor.offset
            )
            equality = np.append(np.ones(len(own), dtype=bool), chart.rows.equality)
            rules = Restrictions(matrix, offset, equality, np.ones_like(equality))
            prob, converged = self._by_multipliers(
                counts, outcomes.groups, rules, estimator
            )
            x = chart.projected(prob)
        estimates = self._evaluated(x, counts)
        estimates.converged = converged
        return estimates

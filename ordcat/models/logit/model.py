"""Logit models for binary, nominal and ordinal responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ordcat._common import MAX_DENSE_ENTRIES, Array, check_choice, check_limit, slices
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.bound import Axis
from ordcat.constraints.space import Terms
from ordcat.exceptions import DataError, SpecificationError
from ordcat.inference.protocol import Estimates
from ordcat.models.base import unique_names
from ordcat.models.cells.basis import Basis, choose_basis
from ordcat.models.cells.model import CellModel
from ordcat.models.chart import Estimator
from ordcat.models.logit.chart import LogitChart
from ordcat.models.logit.fit import LogitFit
from ordcat.models.logit.results import LogitPosterior, LogitResults
from ordcat.priors import Jeffreys
from ordcat.solvers import functions
from ordcat.solvers.firth import firth_mode
from ordcat.solvers.general import TOL
from ordcat.solvers.problem import Solution
from ordcat.tables.covariates import Covariates, read_with_covariates
from ordcat.tables.formula import parse_formula, quoted
from ordcat.tables.read import as_frame, read_table
from ordcat.tables.table import Table
from ordcat.tables.zeros import read_structural_zeros, settle_counts

_LINKS = {
    "baseline": "baseline-category",
    "adjacent": "adjacent-category",
    "cumulative": "cumulative",
    "continuation": "continuation-ratio",
}


class LogitModel(CellModel):
    """A logit model for a binary, nominal or ordinal response.

    A positive slope goes with higher levels of the response; a binary model gives
    the log odds of the last level. Cases with missing values are dropped and counted.

    Parameters
    ----------
    table : DataFrame, Series or array_like
        A crosstab, a Series of counts or an array.
    formula : str, optional
        As in ``"y ~ C(x1, Sum) + age"``. Numbers are covariates unless they stand in
        ``C()``. The default response is the last variable, and the default terms are
        the main effects of the others, as factors.
    link : {"baseline", "adjacent", "cumulative", "continuation"}
        Each level against the first, with its own slopes; or, with common slopes,
        level j + 1 against j, above j against at most j (proportional odds:
        ``logit P(y <= j) = threshold - x @ slopes``), or above j against j.
    constraints : Constraint, str or list, optional
    levels : dict, optional
        The labels of variables, from low to high.
    structural_zeros : array_like or DataFrame of bool, optional
        Patterns of the predictors that cannot occur: all their cells are True.

    Examples
    --------
    >>> table = oc.datasets.load("siblings_happiness")
    >>> rising = oc.coef("siblings").increasing()
    >>> res = oc.LogitModel(table, link="cumulative", constraints=rising).fit()
    >>> res.active_constraints["label"].tolist()
    ['siblings[6-7] <= siblings[8+]']
    """

    _fit_class = LogitFit
    _results_class = LogitResults
    _posterior_class = LogitPosterior

    def __init__(
        self,
        table: Any,
        formula: str | None = None,
        *,
        link: str = "baseline",
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        structural_zeros: Any = None,
    ) -> None:
        check_choice("link", link, _LINKS)
        read = read_table(table, levels)
        response, terms = _response_and_terms(read, formula)
        impossible = read_structural_zeros(read, structural_zeros, table)
        read = settle_counts(read, impossible, [response]).complete()
        if len(impossible):
            others = np.delete(impossible, read.axis(response), axis=1)
            if len(np.unique(others, axis=0)) * len(read.levels[response]) > len(
                impossible
            ):
                raise DataError(
                    "In a logit model every response is possible, so structural zeros "
                    "must cover whole patterns of the predictors. Use LogLinearModel."
                )
        predictors = [name for name in read.variables if name != response]
        seen = np.flatnonzero(read.margin(read.axis(response)))
        outcomes = seen if len(seen) > 1 else np.arange(len(read.levels[response]))
        self._start_up(
            read,
            constraints,
            response=response,
            outcomes=outcomes,
            link=link,
            covariates=Covariates.of(read, predictors, terms),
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
        """Build the model from long data.

        Parameters
        ----------
        formula : str
            As in ``"y ~ C(dose) + age"``.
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
        >>> data = oc.datasets.load("death_penalty", long=True)
        >>> model = oc.LogitModel.from_formula("penalty ~ victim", data,
        ...                                    freq_weights="count")
        >>> model.fit().params.round(2).tolist()
        [-1.81, -1.06]
        """
        frame = as_frame(data)
        parsed = parse_formula(formula, frame.columns)
        if len(parsed.left) != 1:
            raise SpecificationError(
                f"{formula!r} must name one response, as in 'y ~ x'. Pass counts as "
                "freq_weights=."
            )
        table = read_with_covariates(
            frame, parsed, freq_weights, subset, options.pop("levels", None)
        )
        return cls(table, formula, **options)

    def _prepare(
        self, response: str, outcomes: Array, link: str, covariates: Covariates
    ) -> None:
        table, size = self._table, len(outcomes)
        self._response, self._covariates = response, covariates
        self._link = link if size > 2 else "baseline"
        self._design, self._numeric = covariates.design, covariates.design.numeric
        cells = np.repeat(covariates.patterns, size, axis=0)
        cells[:, table.axis(response)] = np.resize(outcomes, len(cells))
        self._use_cells(cells, covariates.names)

        columns, labels = (
            self._design.columns,
            table.levels[response][outcomes].tolist(),
        )
        self._equations = None
        if self._link == "baseline":
            positions = np.arange((size - 1) * len(columns)).reshape(size - 1, -1)
            names = columns
            if size > 2:
                names = [f"{c} [{response}={x}]" for x in labels[1:] for c in columns]
                self._equations = Axis(response, tuple(labels[1:]), (), (response,))
        else:
            slopes = np.array([c != "Intercept" for c in columns])
            positions = np.where(slopes, np.cumsum(slopes) - 1, -1)[None]
            names = [c for c in columns if c != "Intercept"]
            word = "threshold" if link == "cumulative" else "Intercept"
            names += [
                f"{word}[{a}/{b}]" for a, b in zip(labels, labels[1:], strict=False)
            ]
        self._terms = Terms(self._design, positions, self._equations)
        self._names = unique_names(names)

    def _stacked(self, rows: Array) -> Array:
        """The design of each row's logits, (rows * logits, parameters)."""
        outcomes, width = self._options["outcomes"], len(self._names)
        count = len(outcomes) - 1
        check_limit(
            float(len(rows)) * len(outcomes) * width,
            MAX_DENSE_ENTRIES,
            "Entries in the design of the logits",
            "Use fewer terms, or round the covariates.",
        )
        design = np.zeros((len(rows), count, width))
        for k in range(count):
            positions = self._terms.positions[k if self._link == "baseline" else 0]
            # An unobserved level keeps its place between adjacent ones.
            gap = outcomes[k + 1] - outcomes[k] if self._link == "adjacent" else 1
            design[:, k, positions[positions >= 0]] = gap * rows[:, positions >= 0]
            if self._link != "baseline":
                design[:, k, width - count + k] = (
                    -1 if self._link == "cumulative" else 1
                )
        return design.reshape(-1, width)

    @cached_property
    def _stacked_design(self) -> Array:
        return self._stacked(self._covariates.rows)

    @property
    def _title(self) -> str:
        binary = len(self._options["outcomes"]) == 2
        return f"{'binary' if binary else _LINKS[self._link]} logit model"

    @property
    def _formula(self) -> str:
        return f"{quoted(self._response)} ~ {self._design.terms}"

    @property
    def _ordered(self) -> frozenset[str]:
        own = {self._response} if self._link != "baseline" else set()
        return super()._ordered | self._design.ordinal_variables | own

    @cached_property
    def _public_chart(self) -> LogitChart:
        return LogitChart(self, Basis.plain(len(self._names)))

    @cached_property
    def _chart(self) -> LogitChart:
        basis = choose_basis(
            self._stacked_design, lambda: self._public_chart, whiten=True
        )
        return LogitChart(self, basis)

    def _maximise(
        self,
        counts: Array,
        penalty: Penalty | None,
        estimator: Estimator,
        warm: Estimates | None,
    ) -> Estimates:
        chart = self._chart
        if not (estimator.prior == Jeffreys() and chart.size == 2) or len(chart.rows):
            return super()._maximise(counts, penalty, estimator, warm)
        design, pairs = chart.logits.slope.array, counts.reshape(len(counts), -1, 2)
        found = Solution.unsolved(np.zeros((len(counts), chart.n)), 0)
        limits = min(estimator.maxiter or 30, 30), estimator.tol or TOL
        for part in slices(len(counts), design.size * chart.n):
            found.put(part, firth_mode(design, pairs[part], *limits))
        estimates = self._from_solution(found, counts)
        if (rest := ~found.converged).any():
            general = super()._maximise(counts[rest], penalty, estimator, warm)
            estimates.put(rest, general)
        return estimates

    def _lifted(self, table: Table) -> Self:
        covariates = self._covariates.lifted(self._table, table)
        return (
            self
            if covariates is None
            else self._changed(table=table, covariates=covariates)
        )

    def _probabilities(self, params: Array, exog: Any) -> Any:
        """Averaged over the rows of params."""
        labels = self._table.levels[self._response]
        rows, index = self._covariates.for_prediction(self._table, exog)
        known, outcomes = ~np.isnan(rows).any(axis=1), self._options["outcomes"]
        prob = np.zeros((len(rows), len(labels)))
        if known.any():
            log_prob = self._chart.linked(functions.affine(self._stacked(rows[known])))
            mean = sum(np.exp(log_prob(each[None])[0]) for each in params) / len(params)
            prob[np.ix_(known, outcomes)] = np.reshape(mean, (-1, len(outcomes)))
        prob[~known] = np.nan
        frame = pd.DataFrame(prob, index, labels.rename(self._response))
        return frame.iloc[:, 1] if len(labels) == 2 else frame

    def predict(self, params: Any, exog: Any = None) -> Any:  # type: ignore[override]
        """The probability of each level, or of the last of two, at given parameters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            New data; by default the model's own.
        """
        return self._probabilities(self._point(params).x, exog)


def _response_and_terms(table: Table, formula: str | None) -> tuple[str, str]:
    if formula is None:
        names = [
            quoted(v) if table.levels[v].dtype.kind not in "iuf" else f"C({quoted(v)})"
            for v in table.variables[:-1]
        ]
        return table.variables[-1], " + ".join(names) or "1"
    parsed = parse_formula(formula, table.variables)
    response = parsed.left or [v for v in table.variables if v not in parsed.right][-1:]
    if len(response) != 1:
        raise SpecificationError(f"{formula!r} must name one response, as in 'y ~ x'.")
    return response[0], parsed.terms

"""Latent class models, ordered or not."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ordcat._common import (
    MAX_DENSE_PARAMETERS,
    Array,
    check_choice,
    check_count,
    check_limit,
)
from ordcat.exceptions import DataError, LimitError, SpecificationError
from ordcat.inference.protocol import Estimates
from ordcat.models.base import Model, unique_names
from ordcat.models.cells.outcomes import Outcomes
from ordcat.models.chart import Estimator
from ordcat.models.latent import estimation, gibbs
from ordcat.models.latent.charts import LatentChart, LogitChart, ProbabilityChart
from ordcat.models.latent.fit import LatentFit
from ordcat.models.latent.items import Items
from ordcat.models.latent.results import LatentClassPosterior, LatentClassResults
from ordcat.models.latent.setting import LatentSetting
from ordcat.models.latent.space import CLASS
from ordcat.priors import Dirichlet, MarginPreserving, Prior
from ordcat.solvers.mixture.likelihood import Patterns
from ordcat.tables.answers import read_answers
from ordcat.tables.covariates import Covariates, read_with_covariates
from ordcat.tables.design import code_new_column
from ordcat.tables.formula import parse_formula
from ordcat.tables.read import as_frame
from ordcat.tables.table import Sample, Table, grid
from ordcat.tables.zeros import settle_counts

_SMALL_TABLE = 1024


class LatentClassModel(Model):
    """Items that are independent within classes, which constraints can put in order.

    The latent variable is ``"class"``, with levels 1 to K in order of rising mean
    response, unless constraints set another order. ``fit(method="em")`` runs EM to
    the end, without the Newton steps that finish it by default.

    Parameters
    ----------
    table : DataFrame or Series
        A frame with a row of answers for each case (or for each pattern, with a
        column ``count``), a Series of pattern counts, or a crosstab.
    n_classes : int
    constraints : Constraint, str or list, optional
        Such as ``stochastic_order(items, by="class")``.
    levels : dict, optional
        The labels of items, from low to high.
    missing : {"keep", "drop"}
        Whether cases with missing answers are kept, as missing at random. Those that
        lack a covariate are always dropped.
    coding : {"dummy", "effect"}
        Of the logit parameters; the first level and class are the ones left out.

    Examples
    --------
    >>> res = oc.LatentClassModel(oc.datasets.load("gender_roles"), n_classes=2).fit()
    >>> round(res.deviance, 2), res.df_resid
    (53.78, 20)
    """

    _fit_class = LatentFit
    _results_class = LatentClassResults
    _posterior_class = LatentClassPosterior
    _methods = ("em",)
    _samplers = ("gibbs", "hmc")

    def __init__(
        self,
        table: Any,
        *,
        n_classes: int = 2,
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        missing: str = "keep",
        coding: str = "dummy",
    ) -> None:
        read = read_answers(table, levels)
        self._read(
            read, list(read.variables), "1", n_classes, constraints, missing, coding
        )

    def _read(
        self,
        table: Table,
        items: list[str],
        terms: str,
        n_classes: int = 2,
        constraints: Any = None,
        missing: str = "keep",
        coding: str = "dummy",
    ) -> None:
        check_choice("missing", missing, ("keep", "drop"))
        check_choice("coding", coding, ("dummy", "effect"))
        if CLASS in items:
            raise DataError(
                "An item is named 'class', as the latent variable is. Rename it."
            )
        others = [name for name in table.variables if name not in items]
        table = settle_counts(table, np.zeros((0, 0)), items)
        table = table.complete(None if missing == "drop" else others)
        n_classes = check_count("n_classes", n_classes)
        check_limit(
            n_classes * sum(len(table.levels[name]) for name in items),
            MAX_DENSE_PARAMETERS * 4,
            "Classes times the levels of all items",
            "Use fewer classes, and check that no item is continuous.",
        )
        covariates = Covariates.of(table, others, terms)
        self._start_up(
            table,
            constraints,
            items=items,
            n_classes=n_classes,
            coding=coding,
            covariates=covariates,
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
            ``"y1 + y2 + y3 ~ 1"``, or with covariates of the class on the right.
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
        >>> data = oc.datasets.load("gender_roles", long=True)
        >>> model = oc.LatentClassModel.from_formula(
        ...     "y1 + y2 + y3 + y4 ~ y5", data, freq_weights="count", n_classes=2
        ... )
        >>> model.fit().class_sizes.index.tolist()
        [1, 2]
        """
        frame = as_frame(data)
        parsed = parse_formula(formula, frame.columns)
        if not parsed.left:
            raise SpecificationError(
                f"{formula!r} must have the items on the left, as in 'y1 + y2 + y3 ~ "
                "1'."
            )
        table = read_with_covariates(
            frame, parsed, freq_weights, subset, options.pop("levels", None)
        )
        model = cls.__new__(cls)
        model._read(table, parsed.left, parsed.terms, **options)
        return model

    def _prepare(
        self, items: list[str], n_classes: int, coding: str, covariates: Covariates
    ) -> None:
        table = self._table
        self.n_classes, self._covariates = n_classes, covariates
        self._fixed, self._numeric = tuple(covariates.names), covariates.design.numeric
        self._items = Items(table, items, covariates)
        filled = slice(None) if table.counts.all() else table.counts > 0
        self._codes, self._counts = table.codes[filled], table.counts[None, filled]
        self._patterns = self._items.patterns(self._codes)
        self._group_totals = np.bincount(
            self._patterns.groups, self._counts[0], len(covariates.patterns)
        )
        self._n_cells = len(covariates.patterns) * math.prod(self._items.sizes.tolist())
        classes = ["", *(f" [{CLASS}={k}]" for k in range(2, n_classes + 1))]
        names = [
            f"{name}[{label}]{own}"
            for name, seen in zip(items, self._items.seen, strict=True)
            for own in classes
            for label in table.levels[name][seen[1:]]
        ]
        self._names = unique_names(
            names + [c + own for own in classes[1:] for c in covariates.design.columns]
        )

    @property
    def _cells(self) -> Array:
        answers, patterns = grid(self._items.sizes.tolist()), self._covariates.patterns
        cells = np.repeat(patterns, len(answers), axis=0)
        cells[:, self._items.axes] = np.tile(
            self._items.codes[answers + self._items.starts], (len(patterns), 1)
        )
        return cells

    @cached_property
    def _outcomes(self) -> Outcomes | None:
        """The full table, if it is small."""
        try:
            return (
                Outcomes(self._table, self._cells, self._fixed)
                if self._n_cells <= _SMALL_TABLE
                else None
            )
        except LimitError:
            return None

    @property
    def _title(self) -> str:
        return (
            f"latent class model, {self.n_classes} class{'es' * (self.n_classes > 1)}"
        )

    @property
    def _formula(self) -> str:
        return f"class ~ {self._covariates.design.terms}" if self._fixed else ""

    @property
    def _ordered(self) -> frozenset[str]:
        return super()._ordered | self._covariates.design.ordinal_variables

    @cached_property
    def _chart(self) -> LogitChart:
        return LogitChart(self)

    @cached_property
    def _public_chart(self) -> LogitChart:
        return LogitChart(self, scaled=False)

    @cached_property
    def _solving_chart(self) -> LatentChart:
        """The probabilities, unless the constraints are simpler in the logits."""
        logits, plain = self._chart, ProbabilityChart(self)
        if not len(logits.rows) or len(plain.rows) != len(logits.rows):
            return logits if len(plain.rows) != len(logits.rows) else plain
        return min(
            plain, logits, key=lambda chart: chart.rows.function.curved_rows().sum()
        )

    def _check_constraints(self) -> None:
        self._solving_chart.check_consistent()

    def _lifted(self, table: Table) -> Self:
        covariates = self._covariates.lifted(self._table, table)
        return (
            self
            if covariates is None
            else self._changed(table=table, covariates=covariates)
        )

    def _default_prior(self, sampling: bool) -> Prior:
        return Dirichlet(1) if sampling else MarginPreserving()

    def _setting(self, exact: bool) -> LatentSetting:
        return LatentSetting(self, exact)

    def _evaluated(self, x: Array, patterns: Patterns, counts: Array) -> Estimates:
        llf = (patterns.posterior(self._chart.mixture(x))[1] * counts).sum(axis=1)
        return Estimates.at(x, np.zeros((len(x), 0)), llf, len(self._chart.rows))

    def _estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        filled, penalty = sample.counts > 0, self._penalty(estimator.prior)
        if (
            len(filled) > 1 and filled.shape[1] > _SMALL_TABLE
        ):  # each has its own patterns
            return Estimates.join(
                [
                    self._estimate(Sample(sample.codes, row[None]), estimator, warm)
                    for row in sample.counts
                ]
            )
        if sample.codes is self._table.codes and warm is None:
            patterns, counts = self._patterns, self._counts
        else:
            used = filled.any(axis=0)
            patterns, counts = (
                self._items.patterns(sample.codes[used]),
                sample.counts[:, used],
            )
        with np.errstate(all="ignore"):  # a start that breaks down is outranked
            return estimation.maximise(self, patterns, counts, penalty, estimator, warm)

    def _draw(
        self, prior: Prior, method: str, draws: int, chains: int, seed: int, bar: Any
    ) -> Array:
        return gibbs.draw(
            self, prior, method, draws, chains, np.random.default_rng(seed), bar
        )

    def _membership(self, x: Array, exog: Any) -> pd.DataFrame:
        """The posterior of the classes, averaged over the rows of x."""
        items, table = self._items, self._table
        if exog is None:
            patterns, known = (
                items.patterns(table.codes),
                np.ones(len(table.codes), dtype=bool),
            )
            index = (
                table.index(table.codes) if table.cases is None else table.cases.labels
            )
        else:
            frame = as_frame(exog)
            rows, index = self._covariates.design.for_new_data(table, frame)
            levels = items.numbered(
                [code_new_column(table, frame, name) for name in items.names]
            )
            known = np.asarray(~np.isnan(rows).any(axis=1))
            patterns = Patterns(
                levels, items.width, np.nan_to_num(rows), np.arange(len(rows))
            )
        shares = sum(
            patterns.posterior(self._chart.mixture(each[None]))[0][0].T for each in x
        ) / len(x)
        shares = np.where(known[:, None], shares, np.nan)
        if exog is None and table.cases is not None:
            shares = np.vstack([shares, shares[:1] * np.nan])[table.cases.patterns]
        return pd.DataFrame(
            shares, index, pd.RangeIndex(1, self.n_classes + 1, name=CLASS)
        )

    def _modal(self, x: Array, exog: Any) -> pd.Series:
        shares = self._membership(x, exog)
        classes = pd.Series(
            shares.to_numpy().argmax(axis=1) + 1, shares.index, name=CLASS
        )
        unknown = shares[1].isna().to_numpy()
        return classes.astype("Int64").mask(unknown) if unknown.any() else classes

    def predict(self, params: Any, exog: Any = None) -> pd.Series:
        """The most probable class of each case, at given parameters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            New cases; by default the model's own.
        """
        return self._modal(self._chart.working(self._point(params).x), exog)

"""What the priors mean for a model with a probability for each cell."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from ordcat._common import MAX_DENSE_PARAMETERS, Array, check_limit
from ordcat.bayes.jeffreys import log_jeffreys
from ordcat.bayes.penalty import Penalty
from ordcat.models.cells.outcomes import Outcomes
from ordcat.models.chart import Estimator
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import null_space
from ordcat.tables.table import Sample, group_numbers


class CellSetting:
    def __init__(self, model: Any, exact: bool) -> None:
        self.model, self.exact = model, exact
        self.outcomes: Outcomes = model._outcomes

    def even(self) -> Array:
        return np.ones(self.outcomes.size)

    def _independent(self, variables: list[str]) -> Array:
        table, spread = self.model._table, self.even()
        for axis in map(table.axis, variables):
            spread = spread * table.margin(axis)[self.outcomes.cells[:, axis]]
            spread /= spread.sum()
        return spread

    def one_case(self, keep_margins: bool) -> Array:
        free = [v for v in self.model._table.variables if v not in self.model._fixed]
        return (
            self._independent(free)
            if keep_margins
            else self.even() / self.outcomes.size
        )

    def _n_free(self) -> int:
        """Counted at a fit to positive noise, where nothing vanishes."""
        noise = np.random.default_rng(0).uniform(1, 2, self.outcomes.counts.shape)
        found = self.model._estimate(
            Sample(self.outcomes.codes, noise), Estimator(), None
        )
        return self.model._fit_class(self.model, Estimator(), found).n_free

    def clogg_eliason(self) -> Array:
        model, table = self.model, self.model._table
        given = model._fixed or table.variables[:-1]
        size = self._n_free()
        if not model._fixed:  # the parameters of the predictors' margin are no logits
            size -= group_numbers(self.outcomes.cells, range(len(given))).max()
        spread = self._independent([v for v in table.variables if v not in given])
        return max(size, 1) * spread

    def coefficients(self, chart: Any) -> Function:
        return chart.coefficients

    def jeffreys(self) -> Penalty:
        if self.model._is_saturated:
            return Penalty(self.even() / 2)
        built: dict[Any, Function] = {}

        def log_density(chart: Any) -> Function:
            if chart not in built:
                built[chart] = self._jeffreys_in(chart)
            return built[chart]

        return Penalty(0 * self.even(), log_density)

    def _jeffreys_in(self, chart: Any) -> Function:
        check_limit(
            chart.n,
            MAX_DENSE_PARAMETERS // 10,
            "Parameters under Jeffreys' prior",
            "Use CloggEliason() or PseudoCounts(c).",
        )
        outcomes = self.outcomes
        totals = outcomes.totals_by_cell
        held = chart.constraints[chart.equality & ~chart.constraints.curved_rows()]
        free = null_space(held.slope.matrix)
        at = Point(chart.start(outcomes.smoothed(0 * outcomes.counts)))
        scores = (
            at.jacobian(chart.log_prob).stack()[0] @ free * np.sqrt(totals)[:, None]
        )
        values, vectors = linalg.eigh(scores.T @ scores)
        basis = free @ vectors[:, values > 1e-12 * values.max(initial=0)]
        return log_jeffreys(chart.log_prob, totals, basis, chart.canonical, self.exact)

"""Estimation for models with a probability for each cell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ordcat._common import Array, check_choice
from ordcat.bayes import hamiltonian, metropolis
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError, SpecificationError
from ordcat.inference.protocol import Estimates
from ordcat.models.base import Model
from ordcat.models.cells.chart import CellChart
from ordcat.models.cells.fit import CellFit
from ordcat.models.cells.outcomes import Outcomes
from ordcat.models.cells.setting import CellSetting
from ordcat.models.cells.target import posterior_target
from ordcat.models.chart import Estimator, keep_best
from ordcat.priors import Jeffreys, Prior
from ordcat.solvers.functions import Function
from ordcat.solvers.problem import Solution
from ordcat.solvers.unidimensional import Restrictions, unidimensional_newton
from ordcat.tables.design import code_new_column
from ordcat.tables.read import as_frame, read_table
from ordcat.tables.table import Sample, Table, locate, possible_cells
from ordcat.tables.zeros import read_structural_zeros, settle_counts

_STARTS = 5


def read_cells(
    source: Any, levels: Any, structural_zeros: Any, missing: str, given: Sequence[Any]
) -> tuple[Table, Array, list[str]]:
    """The user's table, the codes of its structural zeros, and its fixed variables."""
    check_choice("missing", missing, ("keep", "drop"))
    table = read_table(source, levels)
    impossible = read_structural_zeros(table, structural_zeros, source)
    axes = sorted({table.axis(name) for name in given})
    if not (free := [v for k, v in enumerate(table.variables) if k not in axes]):
        raise SpecificationError("given= names every variable. Leave the response out.")
    table = settle_counts(table, impossible, free)
    if missing == "drop":
        table = table.complete()
    # A margin with gaps is not fixed: dropping its cases could bias the rest.
    gaps = (table.codes[table.counts > 0][:, axes] < 0).any()
    return table, impossible, [] if gaps else [table.variables[k] for k in axes]


class CellModel(Model):
    _fit_class: ClassVar[type[CellFit]] = CellFit
    _is_saturated = False  # whether Jeffreys' prior is that of a free table

    def _use_cells(self, cells: Array, fixed: Sequence[str]) -> None:
        self._fixed = tuple(fixed)
        self._outcomes = Outcomes(self._table, cells, fixed)
        self._counts = self._outcomes.counts

    def _use_grid(self, impossible: Array, fixed: Sequence[str]) -> None:
        self._use_cells(possible_cells(self._table, impossible), fixed)

    @cached_property
    def _chart(self) -> CellChart:
        raise NotImplementedError

    @cached_property
    def _public_chart(self) -> CellChart:
        raise NotImplementedError

    @property
    def _llf_shift(self) -> float:  # type: ignore[override]
        return float(self._counts.sum()) if self._public_chart.poisson else 0.0

    def _default_prior(self, sampling: bool) -> Prior:
        return Jeffreys()

    def _setting(self, exact: bool) -> CellSetting:
        return CellSetting(self, exact)

    def _evaluated(
        self, x: Array, counts: Array, log_prob: Array | None = None
    ) -> Estimates:
        if log_prob is None:
            with np.errstate(all="ignore"):
                log_prob = self._chart.log_prob(x)
        llf = self._outcomes.llf(counts, log_prob)
        return Estimates.at(x, log_prob, llf, len(self._chart.rows))

    def _from_solution(
        self, found: Solution, counts: Array, n_starts: int = 1
    ) -> Estimates:
        best, n_best = keep_best(found, n_starts)
        estimates = self._evaluated(best.x, counts)
        estimates.converged = best.converged & np.isfinite(estimates.llf)
        estimates.n_starts[:], estimates.n_best = n_starts, n_best
        estimates.multipliers = best.multipliers[:, : len(self._chart.rows)]
        estimates.residual = best.residual
        return estimates

    def _estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        counts = self._outcomes.counts_of(sample)
        if estimator.method is not None:
            return self._by_named_method(counts, estimator)
        return self._maximise(counts, self._penalty(estimator.prior), estimator, warm)

    def _by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        raise NotImplementedError

    def _by_multipliers(
        self, counts: Array, groups: Array, rules: Restrictions, estimator: Estimator
    ) -> tuple[Array, Array]:
        """Vermunt's algorithm within groups, which may split the fixed ones."""
        outcomes, shares = self._outcomes, counts / counts.sum(axis=1, keepdims=True)
        same, prob = groups[:, None] == groups, outcomes.smoothed(counts)

        def joint(within: Array) -> Array:
            completed = outcomes.completed(shares, np.log(prob))
            scaled = within * (completed @ same + 1e-30)
            return scaled / outcomes.cell_sums.dot(scaled)[:, outcomes.groups]

        def completed(within: Array) -> Array:
            prob[:] = joint(within)
            return outcomes.completed(shares, np.log(prob))

        within, converged = unidimensional_newton(
            completed,
            prob / (prob @ same),
            groups,
            rules,
            estimator.maxiter,
            estimator.tol,
        )
        return joint(within), converged

    def _starts(
        self, counts: Array, estimator: Estimator, warm: Estimates | None
    ) -> Array:
        """(batch, starts, n): the data, then no association, then blurred data."""
        chart, outcomes = self._chart, self._outcomes
        if chart.convex:
            if warm is not None and warm.log_prob.min() > -12:
                return np.broadcast_to(warm.x, (len(counts), 1, chart.n))
            return chart.start(outcomes.smoothed(counts))[:, None]
        noise = np.exp(
            estimator.rng.normal(0, 1, (estimator.n_starts or _STARTS, outcomes.size))
        )
        noise[0] = 1
        tables = outcomes.smoothed(counts)[:, None] * noise
        tables[:, 1:2] = 1
        flat = tables.reshape(-1, outcomes.size)
        flat = flat / outcomes.cell_sums.dot(flat)[:, outcomes.groups]
        return chart.start(flat).reshape(len(counts), -1, chart.n)

    def _maximise(
        self,
        counts: Array,
        penalty: Penalty | None,
        estimator: Estimator,
        warm: Estimates | None,
    ) -> Estimates:
        starts = self._starts(counts, estimator, warm)
        found = self._chart.solve(counts, penalty, starts, estimator)
        return self._from_solution(found, counts, starts.shape[1])

    def _sampling_chart(self, penalty: Penalty) -> CellChart:
        return self._chart

    def _sampling_start(self, chart: CellChart, counts: Array, prior: Prior) -> Array:
        return chart.start(self._outcomes.smoothed(counts))[0]

    def _draws_as_params(self, chart: CellChart, x: Array, start: Array) -> Array:
        return chart.params(x)

    def _draw(
        self, prior: Prior, method: str, draws: int, chains: int, seed: int, bar: Any
    ) -> Array:
        target = posterior_target(self, prior, with_data=True)
        sampler = hamiltonian if method == "hmc" else metropolis
        x = sampler.sample(target, draws, chains, np.random.default_rng(seed), bar)
        return target.to_params(x.reshape(draws * chains, -1)).reshape(
            draws, chains, -1
        )

    def _encompassing(self, prior: Prior, with_data: bool) -> tuple[Target, Function]:
        """The distribution without the inequalities, and those as a function."""
        if self._chart.rows.equality.all():
            raise InferenceError(
                "A Bayes factor weighs inequalities, and this model has none. Add "
                "constraints=, such as oc.log_odds_ratios() >= 0."
            )
        return posterior_target(self, prior, with_data).without_order()

    def _predicted(self, log_prob: Array, exog: Any, which: str) -> Any:
        check_choice("which", which, ("count", "prob"))
        outcomes, table = self._outcomes, self._table
        values = np.exp(log_prob)
        if which == "count":
            values = values * outcomes.totals_by_cell
        if exog is None:
            return table.lay_out(outcomes.cells, values, which)
        frame = as_frame(exog)
        codes = np.column_stack(
            [code_new_column(table, frame, v) for v in table.variables]
        )
        found = np.append(values, 0.0)[locate(codes, outcomes.cells)]
        return pd.Series(
            np.where((codes < 0).any(axis=1), np.nan, found), frame.index, name=which
        )

    def predict(self, params: Any, exog: Any = None, *, which: str = "count") -> Any:
        """The fitted table at given parameters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            Cells to look up, with a column for each variable.
        which : {"count", "prob"}
            Expected counts, or probabilities given the fixed variables.
        """
        log_prob = self._point(params).value(self._public_chart.log_prob)[0]
        return self._predicted(log_prob, exog, which)

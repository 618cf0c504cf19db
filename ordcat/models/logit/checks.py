"""Checks of a regression whose continuous predictors leave it no table to test."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from ordcat._common import Array, Limit, Seed, entropy_of, warn
from ordcat._tolerances import TINY, TRACE_SHARE
from ordcat.exceptions import DataWarning, InferenceError
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.likelihood.fit import Fit
from ordcat.report import (
    Report,
    Summarised,
    count,
    facts_block,
    frame_block,
    number,
    probability,
)
from ordcat.solvers.matrices import selection


def _by_pattern(fit: Fit) -> tuple[Array, Array]:
    """The observed counts and the fitted probabilities, (patterns, levels)."""
    data = cast(LogitData, fit.data)
    parameterization = cast(LogitParameterization, fit.parameterization)
    function = parameterization.probabilities_at(data.rows)
    shape = len(data.rows), -1
    return data.outcomes.counts.reshape(shape), function(fit.estimates.x).reshape(shape)


def surrogate_frame(fit: Fit, rng: Seed) -> pd.DataFrame:
    """For each case: its predictors, its fitted mean score and its residual."""
    data = cast(LogitData, fit.data)
    table = data.table
    chances = _by_pattern(fit)[1]
    cases = table.cases
    if cases is not None and data.specification.trials is None:
        (rows,) = np.nonzero(cases.patterns >= 0)
        copies = (
            np.ones(len(rows))
            if cases.weights is None or table.survey
            else cases.weights[rows]
        )
        cells, index = cases.patterns[rows], cases.labels[rows]
    else:
        cells, copies, index = (
            np.arange(len(table.codes)),
            table.unweighted,
            table.index(table.codes),
        )
    times = np.ceil(copies).astype(int)
    Limit(10_000_000).check(
        copies.sum(), "Cases for residuals", "Use a sample of them."
    )
    cells = cells.repeat(times)
    pattern = data.covariates.pattern_of(table, table.codes)[cells]
    level = np.searchsorted(
        data.specification.outcomes, table.codes[cells, table.axis(data.response)]
    )
    luck = np.random.default_rng(entropy_of(rng)).random(len(cells))
    below = chances.cumsum(axis=1)[pattern, level] - luck * chances[pattern, level]
    quantile = data.distribution.mirrored().quantile
    centre = (
        0
        if np.isnan(data.distribution.variance)
        else quantile((np.arange(100_000) + 0.5) / 100_000).mean()
    )
    found = data.covariates.frame(table).iloc[pattern].set_axis(index.repeat(times))
    fitted = (chances @ (data.specification.outcomes + 1))[pattern]
    residuals = quantile(below.clip(TRACE_SHARE, 1 - TRACE_SHARE)) - centre
    return pd.concat(
        {
            "predictors": found,
            "own": pd.DataFrame({"fitted": fitted, "residual": residuals}, found.index),
        },
        axis=1,
    )


class CalibrationTest(Summarised):
    """Observed against expected counts, in groups of cases by their predictions.

    Attributes
    ----------
    statistic, df, pvalue
        Pearson's X², with the df of Fagerland and Hosmer (2013). For two levels it is
        Hosmer and Lemeshow's test.
    observed, expected : DataFrame
        By group and level.

    Examples
    --------
    >>> data = oc.datasets.load("pain_trial", long=True).astype(int)
    >>> model = oc.LogitModel.from_formula(
    ...     "pain ~ dose + week", data, link="cumulative")
    >>> model.fit().calibration_test(groups=4).df
    8
    """

    def __init__(self, fit: Fit, groups: int) -> None:
        data = cast(LogitData, fit.data)
        if data.groupings or fit.table.survey:
            raise InferenceError(
                "This test takes the cases as independent, which those of clusters or "
                "a survey are not. Use surrogate_residuals(), or lr_test() against a "
                "model with more terms."
            )
        observed, chances = _by_pattern(fit)
        size = chances.shape[1]
        is_nominal = data.link == "baseline"
        scores = 1 - chances[:, 0] if is_nominal else chances @ np.arange(size)
        # Cases with the same prediction stay together.
        tied = np.unique(scores.round(9), return_inverse=True)[1]
        totals = np.bincount(tied, observed.sum(axis=1))
        middle = (totals.cumsum() - totals / 2) / totals.sum()
        group = np.unique(
            (middle * groups).astype(int)[totals > 0], return_inverse=True
        )[1]
        group = np.append(group, 0)[
            np.where(totals > 0, (totals > 0).cumsum() - 1, -1)
        ][tied]
        found = int(group.max()) + 1
        if found < 3 or found == (totals > 0).sum():
            raise InferenceError(
                f"The model has only {(totals > 0).sum()} distinct predictions, so "
                "there is nothing to group. Its table can be tested as it is, with "
                "lr_test()."
            )
        sums = selection(group, found).T
        self._observed = sums @ observed
        self._expected = sums @ (chances * observed.sum(axis=1, keepdims=True))
        levels = fit.table.levels[data.response]
        self._levels = levels[data.specification.outcomes].rename(data.response)
        self.statistic = float(
            (
                (self._observed - self._expected) ** 2
                / np.maximum(self._expected, TINY)
            ).sum()
        )
        self.df = (found - 2) * (size - 1) + (size - 2) * (not is_nominal)
        self.pvalue = float(special.chdtrc(self.df, self.statistic))
        if (self._expected < 1).mean() > 0.2:
            warn(
                "Many expected counts are under 1, so the p value is rough. Use fewer "
                "groups=, or merge levels.",
                DataWarning,
            )

    def _frame(self, counts: Array) -> pd.DataFrame:
        return pd.DataFrame(
            counts,
            pd.RangeIndex(1, len(counts) + 1, name="group"),
            self._levels,
            copy=True,
        )

    @property
    def observed(self) -> pd.DataFrame:
        return self._frame(self._observed)

    @property
    def expected(self) -> pd.DataFrame:
        return self._frame(self._expected)

    def summary(self) -> Summary:
        """The test, and the counts behind it."""
        facts = [
            ("X²", number(self.statistic)),
            ("df", str(self.df)),
            ("p value", probability(self.pvalue)),
        ]
        cells = self.observed.map(count) + self.expected.map(" ({:.1f})".format)
        return Report(
            [
                facts_block(facts, "Test of calibration"),
                frame_block(cells, "Observed (expected), from low predictions to high"),
            ],
            [
                "A small p value says that the model's probabilities are off in some "
                "groups."
            ],
        )

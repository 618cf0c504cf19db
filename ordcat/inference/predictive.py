"""Posterior predictive checks."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from ordcat._common import Array, check_choice
from ordcat._tolerances import NEGLIGIBLE, SOLVER_ERROR
from ordcat.exceptions import SpecificationError
from ordcat.inference.replicates import Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import batch_size, refit, simulate
from ordcat.plotting import distributions
from ordcat.report import Report, Summarised, facts_block, number, p_equals, probability
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample

Statistic = str | Callable[..., float]


def _takes_expected(function: Callable[..., float]) -> bool:
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(a.default is a.empty and a.kind < a.VAR_POSITIONAL for a in given) > 1


def _measure(fit: Fit, statistic: Statistic, sample: Sample, drawn: Estimates) -> Array:
    """The statistic of one data set for all draws, or of one for each draw."""
    if statistic == "g2":
        found = refit(fit, sample)
        gap = 2 * (fit.table_fit.saturated_llf(sample) - found.llf)
        return np.where(found.converged, gap, np.nan)
    if isinstance(statistic, str):
        return 2 * (
            fit.table_fit.saturated_llf(sample) - fit.table_fit.at(drawn.x, sample).llf
        )
    arguments = [fit.table_fit.lay_out(sample)]
    if _takes_expected(statistic):
        repeats = len(drawn.x) // len(sample.counts)
        arguments = [
            arguments[0] * repeats,
            fit.table_fit.lay_out(fit.table_fit.expected(drawn)),
        ]
    values = np.array(list(map(statistic, *arguments)), dtype=float)
    if values.ndim != 1 or np.isnan(values).any():
        raise SpecificationError(
            "statistic must return one number, not NaN, for every table, also for one "
            "with empty cells."
        )
    return values


def _replicate(
    fit: Fit,
    statistic: Statistic,
    x: Array,
    reps: int,
    rng: np.random.Generator,
    members: range,
) -> Array:
    drawn = fit.table_fit.at(x[np.array(members) * len(x) // reps])
    samples = simulate(fit, rng, len(members), drawn), fit.table.sample
    values = [_measure(fit, statistic, sample, drawn) for sample in samples]
    return np.column_stack(np.broadcast_arrays(*values))


class PredictiveCheck(Summarised):
    """How the data compare with data sets that were drawn from the posterior.

    Attributes
    ----------
    pvalue : float
        The share of replicates whose statistic is at least the data's.
    pvalue_se : float
        Its Monte Carlo standard error, for independent draws.
    observed, replicates : ndarray
        The statistic of the data and of the replicate, for each draw.
    n_failed : int
        Replicates whose refit did not converge, and are left out.

    Examples
    --------
    >>> table = oc.datasets.load("premarital_sex")
    >>> model = oc.ProbabilityModel(table, constraints=oc.log_odds_ratios() >= 0)
    >>> res = model.fit_eap(oc.priors.Flat(), rng=1)
    >>> 0.4 < res.posterior_predictive(rng=1).pvalue < 0.5
    True
    """

    def __init__(self, fit: Fit, x: Array, statistic: Statistic, run: Run) -> None:
        if not callable(statistic):
            check_choice("statistic", statistic, ("deviance", "g2"))
        job = partial(_replicate, fit, statistic, x, run.checked().n_replicates)
        rows, self.n_failed = run.collect(job, batch_size(fit), "predictive check")
        self.replicates, self.observed = rows.T
        self.pvalue = float((self.replicates >= self.observed - SOLVER_ERROR).mean())
        self.pvalue_se = (self.pvalue * (1 - self.pvalue) / len(rows)) ** 0.5
        self._name = getattr(statistic, "__name__", str(statistic))

    @property
    def _printed(self) -> str:
        return probability(self.pvalue or 1 / len(self.replicates), not self.pvalue)

    def summary(self) -> Summary:
        """The p value, and the mean statistic of the data and of the replicates."""
        facts = [
            ("Statistic", self._name),
            ("Mean for the data", number(self.observed.mean())),
            ("Mean for replicates", number(self.replicates.mean())),
            ("p value", self._printed),
            ("Monte Carlo error", number(self.pvalue_se)),
            ("Replicates", f"{len(self.replicates):,}"),
        ]
        notes = ["A p value near 0 says that the model misses this side of the data."]
        if self.n_failed:
            notes.append(f"{self.n_failed} more replicates did not converge.")
        return Report([facts_block(facts, "Posterior predictive check")], notes)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the replicates against the data, and return the figure."""
        title = f"{self._name}: posterior predictive {p_equals(self._printed)}"
        if np.ptp(self.observed) < NEGLIGIBLE:
            return distributions.reference(self.replicates, self.observed[0], title, ax)
        return distributions.discrepancies(self.observed, self.replicates, title, ax)

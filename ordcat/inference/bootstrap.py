"""The parametric bootstrap of a model's parameters."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ordcat._common import MAX_DENSE_ENTRIES, Array, cached_property
from ordcat.constraints.algebra import Quantity
from ordcat.inference.replicates import DEFAULT_REPS, Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.ratios import intervals_from_draws
from ordcat.likelihood.refitting import affordable, batch_size
from ordcat.normal.tables import percentile_intervals
from ordcat.plotting import distributions
from ordcat.report import Report, Summarised, frame_block

_BUDGET = 30_000  # in the units of Family.work


def _replicate(fit: Fit, rng: np.random.Generator, members: range) -> Array:
    sample = fit.family.sampling.resample(fit.estimates, rng, len(members))
    found = fit.family.refined(sample, fit.estimator, fit.estimates)
    return np.column_stack(
        [np.where(found.converged, 0, np.nan), fit.parameters.aligned(found.x)]
    )


class BootstrapResults(Summarised):
    """Estimates from data sets that were simulated from a fit.

    Attributes
    ----------
    reps : int
        The replicates that were asked for.
    n_failed : int
        Those that did not converge, and are left out.

    Examples
    --------
    >>> table = oc.datasets.load("mental_health")
    >>> boot = oc.AssociationModel(table).fit().bootstrap(500, rng=1)
    >>> boot.conf_int().loc["phi"].round(1).tolist()
    [0.1, 0.2]
    """

    def __init__(self, fit: Fit, run: Run, shown: list[str]) -> None:
        self._fit = fit
        self._shown = shown
        if run.reps is None and not fit.family.is_mixture:  # those start from the fit
            run = run._replace(reps=affordable(fit, _BUDGET, 200, DEFAULT_REPS))
        self.reps = run.checked().n_replicates
        size = float(self.reps) * fit.estimates.x.size
        cure = "Ask for fewer replicates."
        MAX_DENSE_ENTRIES.check(size, "Replicates times parameters", cure)
        job = partial(_replicate, fit)
        rows, self.n_failed = run.collect(job, batch_size(fit), "bootstrap")
        self._x = rows[:, 1:]

    def _state(self) -> dict[str, Any]:
        kept = {k: getattr(self, k) for k in ("_fit", "_shown", "reps", "n_failed")}
        return {**kept, "replicates": self._fit.parameters.stored(self._x)}

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        state["_x"] = state["_fit"].parameterization.working(state.pop("replicates"))
        return super()._from_state(**state)

    @property
    def params(self) -> pd.Series:
        """The estimates from the data."""
        return self._fit.parameters.at(self._fit.estimates.x).iloc[0].rename(None)

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate; scores are NaN where its phi is 0.

        A parameter is infinite in a replicate whose maximum lies at infinity.
        """
        return self._fit.limits.params(self._x)

    def _table(self, alpha: float) -> pd.DataFrame:
        draws = self.replicates.to_numpy()
        centre = self.params.to_numpy()
        return percentile_intervals(draws, self.params.index, alpha, centre)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates."""
        return self._table(0.05)["std_err"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in columns 0 and 1, at level ``1 - alpha``."""
        return self._table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def estimate(self, quantity: Quantity, alpha: float = 0.05) -> pd.DataFrame:
        """A quantity with its bootstrap error and percentile interval."""
        bound, index = self._fit.quantities.bind(quantity)
        centre = self._fit.limits.values_of(bound, self._fit.estimates.x)[0]
        draws = self._fit.limits.values_of(bound, self._x)
        return intervals_from_draws(bound, self._x, draws, index, alpha, centre)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with their bootstrap errors and percentile intervals."""
        title = f"Bootstrap: {len(self._x):,} replicates, {1 - alpha:.0%} intervals"
        notes = [f"Model: {self._fit.description}."]
        if self.n_failed:
            notes.append(f"{self.n_failed} more replicates did not converge.")
        return Report([frame_block(self._table(alpha).loc[self._shown], title)], notes)

    def plot(self, params: Any = None, *, ax: Any = None) -> Any:
        """Draw the densities of some parameters, by name, and return the figure."""
        title = "bootstrap density"
        return distributions.densities(self.replicates, params, self._shown, title, ax)

"""What results say of observed against fitted counts."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat._common import Seed, check_count, entropy_of
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import simulate
from ordcat.plotting import quantities


class TableMethods:
    _fit: Fit

    @property
    def df_resid(self) -> int:
        """The residual df: equalities count by their rank, inequalities not at all."""
        return self._fit.table_fit.df

    @property
    def deviance(self) -> float:
        """G², against the saturated model for the same, perhaps incomplete, data."""
        return self._fit.table_fit.deviance

    @property
    def pearson_chi2(self) -> float:
        """X²; with missing answers, the saturated fit stands for the data."""
        return self._fit.table_fit.pearson

    @property
    def dissimilarity(self) -> float:
        """The share of the cases that would have to move for a perfect fit."""
        return self._fit.table_fit.dissimilarity

    @property
    def fittedvalues(self) -> Any:
        """The expected counts, laid out as the table came."""
        fit = self._fit
        return fit.table.lay_out(
            fit.table_fit.cells, fit.table_fit.fitted.copy(), "fitted"
        )

    @property
    def resid_pearson(self) -> Any:
        """Observed less fitted counts, over the root of the fitted ones."""
        fit = self._fit
        return fit.table.lay_out(
            fit.table_fit.cells, fit.table_fit.residuals, "resid_pearson"
        )

    def simulate(self, size: int | None = None, rng: Seed = None) -> Any:
        """Draw a table from the fit, or a list of ``size`` tables.

        Fixed margins, and the number of cases with each pattern of missing answers,
        stay as in the data.

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("dreams")).fit()
        >>> int(res.simulate(rng=1).sum().sum())
        223
        """
        self._fit.family.sampling.require_likelihood(
            "Simulated tables", "Use bootstrap()."
        )
        n_tables = 1 if size is None else check_count("size", size)
        sample = simulate(self._fit, np.random.default_rng(entropy_of(rng)), n_tables)
        tables = self._fit.table_fit.lay_out(sample)
        return tables[0] if size is None else tables

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw the Pearson residuals, and return the figure.

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("dreams")).fit()
        >>> figure = res.plot_residuals()
        """
        fit = self._fit
        cells = fit.table.index(fit.table_fit.cells)
        return quantities.residuals(
            cells, fit.table_fit.residuals, fit.table_fit.fitted, ax
        )

"""What the results of every model offer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ordcat import storage
from ordcat._common import (
    MAX_DENSE_PARAMETERS,
    Array,
    Unavailable,
    cached_property,
    check_alpha,
    check_choice,
)
from ordcat._tolerances import SOLVED_ZERO
from ordcat.exceptions import (
    ConvergenceWarning,
)
from ordcat.likelihood import intervals
from ordcat.likelihood.fit import Fit
from ordcat.models import summary
from ordcat.models.quantity_methods import QuantityMethods
from ordcat.models.specified import SpecifiedModel, model_of
from ordcat.models.table_methods import TableMethods
from ordcat.models.testing import TestMethods
from ordcat.models.wald import WaldMethods
from ordcat.priors import Prior
from ordcat.report import (
    Block,
    Report,
    count,
    facts_block,
    frame_block,
    number,
    probability,
)
from ordcat.tables.sampling import Calibration
from ordcat.tables.survey.units import Units


class Results(storage.Stored, TestMethods, TableMethods, QuantityMethods, WaldMethods):
    """A fitted model.

    Attributes
    ----------
    params : Series
        The estimates, by name.
    model
        The model that was fitted.

    Examples
    --------
    >>> table = oc.datasets.load("mental_health")
    >>> res = oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()
    >>> res.active_constraints["label"].tolist()
    ['ses: A <= B']
    """

    _has_own_df = False  # whether estimates have df that the sampling scheme lacks

    def __init__(self, model: SpecifiedModel, fit: Fit) -> None:
        self.model = model
        self._fit = fit
        self._family = fit.family
        self.cov_type = fit.table.survey and fit.table.survey.sandwich or "nonrobust"

    def _state(self) -> dict[str, Any]:
        return {"fit": self._fit}

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        fit = state["fit"]
        return cls(model_of(fit.family), fit)

    def _fit_for_testing(self) -> Fit:
        return self._fit

    @cached_property
    def _warnings(self) -> list[Warning]:
        if self.converged:
            return (
                self._fit.diagnosis.warnings()
                + summary.design_warnings(self._fit)
                + summary.lone_start(self._fit)
            )
        other = ", leave out method=" if self._fit.estimator.method else ""
        message = (
            f"The fit did not converge (KKT residual {self.kkt_residual:.1e}), so do "
            f"not rely on it. Check that the constraints can hold together{other}, "
            "raise maxiter or n_starts, or, if cells are empty, use fit_map()."
        )
        return [ConvergenceWarning(message)]

    def __repr__(self) -> str:
        state = "" if self.converged else "; not converged"
        return (
            f"<{type(self).__name__}: {self._fit.description}; log-likelihood "
            f"{self.llf:.3f}{state}. See summary().>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def params(self) -> pd.Series:
        return self._fit.parameters.at(self._fit.estimates.x).iloc[0].rename(None)

    @property
    def prior(self) -> Prior | None:
        """The prior; None for maximum likelihood."""
        return self._fit.estimator.prior

    @property
    def llf(self) -> float:
        """The log-likelihood, without the prior or the multinomial coefficient."""
        return float(self._fit.estimates.llf[0])

    @property
    def nobs(self) -> float:
        """The number of cases that were used."""
        return self.model.nobs

    @property
    def n_dropped(self) -> float:
        """The number of cases that were dropped for missing answers."""
        dropped = float(self._fit.table.n_dropped)
        return int(dropped) if dropped.is_integer() else dropped

    @property
    def df_model(self) -> int:
        """The number of free parameters: equalities lower it, inequalities do not."""
        return self._fit.dimensions.n_free

    @property
    def n_active(self) -> int:
        """The number of independent inequalities that bind."""
        return self._fit.n_active

    @property
    def aic(self) -> float:
        """Akaike's criterion; in a survey, a parameter counts by its design effect."""
        if self._fit.table.survey:
            return 2 * float(self._fit.covariances.design_effects.sum() - self.llf)
        return 2 * (self.df_model - self.llf)

    def _survey(self, name: str) -> Units:
        if (units := self._fit.table.survey) is None:
            raise Unavailable(f"{name} needs a model from from_formula(..., survey=).")
        return units

    @property
    def df_design(self) -> int:
        """A survey's clusters less its strata, of those with cases in the domain."""
        return self._survey("df_design").df

    @property
    def population_size(self) -> float:
        """The sum of a survey's weights, over the cases that were used."""
        return float(self._survey("population_size").weights.sum())

    @property
    def design_effect(self) -> float:
        """How many times a survey's design multiplies the variances, on average."""
        self._survey("design_effect")
        return float(self._fit.covariances.design_effects.mean())

    @property
    def bic(self) -> float:
        """Schwarz's criterion; NaN in a survey, where it has no meaning."""
        if self._fit.table.survey:
            return np.nan
        return float(self.df_model * np.log(self.nobs) - 2 * self.llf)

    @property
    def converged(self) -> bool:
        """Whether the best start converged."""
        return bool(self._fit.estimates.converged[0])

    @property
    def n_starts(self) -> int:
        """The number of starts."""
        return int(self._fit.estimates.n_starts[0])

    @property
    def n_best(self) -> int:
        """How many of the starts reached the best value."""
        return int(self._fit.estimates.n_best[0])

    @property
    def mle_retvals(self) -> dict[str, bool | int | float | str]:
        """The solver's report, under the name that statsmodels gives it."""
        report = self._fit.estimates
        return {
            "converged": self.converged,
            "status": report.status(),
            "iterations": int(report.iterations[0]),
            "kkt_residual": self.kkt_residual,
            "n_starts": self.n_starts,
            "n_best": self.n_best,
        }

    @property
    def kkt_residual(self) -> float:
        """The largest violation of the conditions for a maximum, per case."""
        return self._fit.active_set.certificate[1]

    @property
    def constraints(self) -> pd.DataFrame:
        """A row for each constraint.

        ``value`` is the margin by which it holds, and ``multiplier`` the rate at
        which the log-likelihood would rise if it were relaxed.
        """
        rows = self._fit.parameterization.rows
        values, multipliers, active = self._row_state()
        return pd.DataFrame({"label": pd.Series(rows.labels(), dtype=str)}).assign(
            kind=np.where(rows.equality, "equality", "inequality"),
            value=values,
            multiplier=multipliers,
            active=active | rows.equality,
        )

    def _row_state(self) -> tuple[Array, Array, Array]:
        fit = self._fit
        values = np.where(
            abs(fit.parameters.row_values) < SOLVED_ZERO, 0, fit.parameters.row_values
        )
        return (
            values,
            fit.active_set.certificate[0] * fit.data.cases,
            fit.active_set.active,
        )

    @property
    def active_constraints(self) -> pd.DataFrame:
        """The inequalities that bind."""
        table = self.constraints
        return table[table["active"] & (table["kind"] == "inequality")]

    def _covariance(self) -> Array:
        params = self._fit.parameterization.params
        return self._fit.covariances.estimate(params).covariance

    def _std_err(self) -> Array:
        fit = self._fit
        errors = fit.covariances.std_err(fit.parameterization.params)
        # Far enough out, rounding error passes for information.
        return np.where(fit.diagnosis.infinite, np.inf, errors)

    def _calibrated(self, contrasts: Array) -> Calibration:
        fit = self._fit
        return fit.covariances.calibration(
            fit.parameterization.params.mapped(contrasts)
        )

    @property
    def _calibration(self) -> Calibration:
        return self._fit.covariances.calibration(self._fit.parameterization.params)

    @property
    def use_t(self) -> bool:
        """Whether p values and intervals come from t, as under a survey design."""
        return (
            self._fit.estimator.use_t
            or self._has_own_df
            or bool(np.isfinite(self._fit.family.sampling.df))
        )

    @use_t.setter
    def use_t(self, value: bool) -> None:
        fit = self._fit
        self._fit = type(fit)(
            fit.family, replace(fit.estimator, use_t=bool(value)), fit.estimates
        )

    def _testable(self) -> Array:
        """For which parameters a Wald test of zero is valid."""
        return self._fit.parameters.testable

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Confidence intervals for the parameters, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less their level.
        method : {None, "conditional", "profile"}
            The default keeps its level whether or not the truth is near a constraint,
            and is Wald's where none binds. ``"conditional"`` treats the active
            constraints as known to hold, and is too short near them. ``"profile"``
            inverts the likelihood ratio.
        simultaneous : bool
            Whether all intervals hold together. For some of the parameters alone, use
            :meth:`estimate` with ``coef()``.

        Examples
        --------
        >>> res = oc.LogitModel([[30, 10], [15, 25]]).fit()
        >>> res.conf_int(method="profile").iloc[1].round(2).tolist()
        [0.68, 2.61]
        """
        check_alpha(alpha)
        check_choice("method", method, intervals.METHODS)
        fit = self._fit
        if simultaneous:
            alpha = self._level_of_each(self._all_parameters(), alpha)
        if method == "conditional":
            reach = self._calibration.critical_value(alpha) * self.bse
            return pd.DataFrame({0: self.params - reach, 1: self.params + reach})
        ends = intervals.parameter_ends(fit, alpha, method)
        return pd.DataFrame(ends.T, self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p values; NaN where an inequality bears on the parameter."""
        fit = self._fit
        valid = self._testable() & np.isfinite(self.bse) & (self.bse > 0)
        if not valid.any():
            return self.params * np.nan
        centre = intervals.released(fit, fit.parameterization.params)
        return pd.Series(centre.pvalues(), self.params.index).where(valid)

    @property
    def _shown(self) -> list[str]:
        """The parameters that a summary lists."""
        return list(self.params.index)

    def _parameter_table(self, alpha: float) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": self.params, "std_err": self.bse})
        if (pvalues := self.pvalues)[self._shown].notna().any():
            table["P>|t|" if self.use_t else "P>|z|"] = pvalues.map(probability)
        table[["lower", "upper"]] = self.conf_int(alpha)
        table = summary.readable(table.loc[self._shown], alpha)
        infinite = self.params.index[self._fit.diagnosis.infinite]
        table.loc[infinite.intersection(self._shown), "estimate"] = "infinite"
        return table

    def _facts(self) -> list[tuple[str, str]]:
        fit = self._fit
        found = [
            ("Estimator", "posterior mode" if fit.has_prior else "maximum likelihood"),
            ("Cases", count(self.nobs)),
            *summary.design_facts(fit),
            ("Log-likelihood", number(self.llf, 3)),
            ("Converged", "yes" if self.converged else "NO"),
        ]
        if self.n_starts > 1:
            found.append(("Starts that agree", f"{self.n_best} of {self.n_starts}"))
        found += summary.table_facts(fit)
        found.append(("AIC", number(self.aic, 2)))
        if not np.isnan(self.bic):
            found.append(("BIC", number(self.bic, 2)))
        return found

    def _blocks(self, alpha: float) -> list[Block]:
        return [frame_block(self._parameter_table(alpha))]

    def _notes(self) -> list[str]:
        """What a reader needs to know of this family's parameters."""
        return []

    def _error_note(self) -> list[str]:
        return summary.error_note(self._fit) + summary.fit_note(self._fit)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit, the estimates, the active constraints and the order of the levels.

        It prints as text, shows as HTML in a notebook, and has ``as_latex()``.
        """
        check_alpha(alpha)
        fit = self._fit
        title = self._fit.data.title
        blocks = [facts_block(self._facts(), title[0].upper() + title[1:])]
        notes = [f"Warning: {warning}" for warning in self._warnings]
        if fit.parameterization.n <= MAX_DENSE_PARAMETERS:
            blocks += self._blocks(alpha)
        else:
            notes.append("There are too many parameters to list; see params.")
        active, counts = summary.constraint_block(fit, *self._row_state()[1:])
        notes += summary.model_notes(fit) + counts + self._error_note()
        notes += self._notes() + summary.data_notes(fit.family)
        return Report([*blocks, active], notes)

    def summary2(self, alpha: float = 0.05) -> Summary:
        """The same as :meth:`summary`."""
        return self.summary(alpha)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store the results in a file that :func:`ordcat.load` opens.

        The file holds plain data, and opens in later versions. A save that fails
        leaves an existing file whole. ``remove_data`` has no effect.
        """
        storage.save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """The same as :func:`ordcat.load`."""
        return storage.load(fname)

    def remove_data(self) -> None:
        """Do nothing: results hold just the counts, which every method needs."""

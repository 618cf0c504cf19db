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
    Seed,
    as_tuple,
    cached_property,
    check_alpha,
    check_choice,
    check_count,
    warn,
)
from ordcat.constraints.algebra import Constraint, Quantity, joined, unpacked
from ordcat.constraints.bound import Bound
from ordcat.constraints.words import noun
from ordcat.exceptions import (
    ConvergenceWarning,
    DataWarning,
    InferenceError,
    SpecificationError,
)
from ordcat.families import intervals
from ordcat.families.fit import Fit
from ordcat.inference.bootstrap import BootstrapResults
from ordcat.inference.hypotheses import nested_pair, pair_for
from ordcat.inference.intervals import interval_table, scaled_ends
from ordcat.inference.lr import LRTest, OrderTest
from ordcat.inference.power import power_at
from ordcat.inference.replicates import Run, entropy_of
from ordcat.models import summary
from ordcat.models.base import Model, model_of
from ordcat.models.wald import WaldMethods
from ordcat.plotting import estimates, quantities
from ordcat.priors import Prior
from ordcat.report import Block, Report, facts_block, frame_block
from ordcat.tables.sampling import Calibration
from ordcat.tables.survey.units import Units


class Unavailable(InferenceError, AttributeError):
    """An attribute that this kind of model does not have."""


class Results(storage.Stored, WaldMethods):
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

    _exponentiates_intervals = True  # draws give those of a ratio directly

    def __init__(self, model: Model, fit: Fit) -> None:
        self.model, self._fit = model, fit

    def _state(self) -> dict[str, Any]:
        return {"fit": self._fit}

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        fit = state["fit"]
        return cls(model_of(fit.family), fit)

    def _fit_for_testing(self) -> Fit:
        return self._fit

    @cached_property
    def _troubles(self) -> list[Warning]:
        if self.converged:
            return self._fit.troubles() + summary.design_troubles(self._fit)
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
        return self._fit.params_at(self._fit.estimates.x).iloc[0].rename(None)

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
        return self._fit.n_free

    @property
    def df_resid(self) -> int:
        """The residual df: equalities count by their rank, inequalities not at all."""
        return self._fit.df

    @property
    def n_active(self) -> int:
        """The number of independent inequalities that bind."""
        return self._fit.n_active

    @property
    def aic(self) -> float:
        """Akaike's criterion; in a survey, a parameter counts by its design effect."""
        if self._fit.table.survey:
            return 2 * float(self._fit.precision.design_effects.sum() - self.llf)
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
        return float(self._fit.precision.design_effects.mean())

    @property
    def bic(self) -> float:
        """Schwarz's criterion; NaN in a survey, where it has no meaning."""
        if self._fit.table.survey:
            return np.nan
        return float(self.df_model * np.log(self.nobs) - 2 * self.llf)

    @property
    def deviance(self) -> float:
        """G², against the saturated model for the same, perhaps incomplete, data."""
        return self._fit.deviance

    @property
    def pearson_chi2(self) -> float:
        """X²; with missing answers, the saturated fit stands for the data."""
        return self._fit.pearson

    @property
    def dissimilarity(self) -> float:
        """The share of the cases that would have to move for a perfect fit."""
        return self._fit.dissimilarity

    @property
    def fittedvalues(self) -> Any:
        """The expected counts, laid out as the table came."""
        fit = self._fit
        return fit.table.lay_out(fit.cells, fit.fitted.copy(), "fitted")

    @property
    def resid_pearson(self) -> Any:
        """Observed less fitted counts, over the root of the fitted ones."""
        fit = self._fit
        return fit.table.lay_out(fit.cells, fit.residuals, "resid_pearson")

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
    def kkt_residual(self) -> float:
        """The largest violation of the conditions for a maximum, per case."""
        return self._fit.certificate[1]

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
        values = np.where(abs(fit.row_values) < 1e-10, 0, fit.row_values)
        return values, fit.certificate[0] * self.nobs, fit.active

    @property
    def active_constraints(self) -> pd.DataFrame:
        """The inequalities that bind."""
        table = self.constraints
        return table[table["active"] & (table["kind"] == "inequality")]

    def _covariance(self) -> Array:
        return self._fit.precision.params_covariance()

    def _std_err(self) -> Array:
        return self._fit.precision.std_err(self._fit.parameterization.params)

    def _calibrated(self, contrasts: Array) -> Calibration:
        fit = self._fit
        return fit.precision.calibration(fit.parameterization.params.mapped(contrasts))

    @property
    def _calibration(self) -> Calibration:
        return self._fit.precision.calibration(self._fit.parameterization.params)

    @property
    def use_t(self) -> bool:
        """Whether p values and intervals come from t, as under a survey design."""
        return self._fit.estimator.use_t or bool(np.isfinite(self._fit.sampling.df))

    @use_t.setter
    def use_t(self, value: bool) -> None:
        fit = self._fit
        self._fit = type(fit)(
            fit.family, replace(fit.estimator, use_t=bool(value)), fit.estimates
        )

    def _testable(self) -> Array:
        """For which parameters a Wald test of zero is valid."""
        return self._fit.testable

    def _summarised(
        self, bound: Bound, index: pd.Index, alpha: float, method: str | None = None
    ) -> pd.DataFrame:
        check_alpha(alpha)
        check_choice("method", method, intervals.METHODS)
        fit = self._fit
        values = fit.values_of(bound, fit.estimates.x)[0].clip(*bound.limits)
        errors = fit.precision.std_err(bound.function)
        unseen = intervals.unseen_variance(fit, bound)
        errors = np.sqrt(errors**2 + unseen)
        if (lonely := unseen > 0.01 * errors**2 + 1e-20).any():
            warn(summary.one_cluster_note(index[lonely]), DataWarning)
        errors = np.where(np.isfinite(values), errors, abs(values))  # NaN or inf
        values = np.where((abs(values) < 1e-10) & (errors == 0), 0.0, values)
        if method == "conditional":
            calibration = fit.precision.calibration(bound.function, bound.given)
            reach = calibration.critical_value(alpha) * errors
            ends = scaled_ends(values, np.array([-reach, reach]), bound.limits)
        else:
            ends = intervals.quantity_ends(fit, bound, values, alpha, method)
        return interval_table(index, values, errors, *ends)

    def conf_int(
        self, alpha: float = 0.05, *, method: str | None = None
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

        Examples
        --------
        >>> res = oc.LogitModel([[30, 10], [15, 25]]).fit()
        >>> res.conf_int(method="profile").iloc[1].round(2).tolist()
        [0.68, 2.61]
        """
        check_alpha(alpha)
        check_choice("method", method, intervals.METHODS)
        fit = self._fit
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
        shift, errors = intervals.released(fit, fit.parameterization.params)
        errors = pd.Series(errors, self.params.index).where(valid)
        statistics = (self.params + shift) / errors
        return pd.Series(
            self._calibration.tail(statistics.to_numpy()), self.params.index
        )

    def estimate(
        self, quantity: Quantity, alpha: float = 0.05, *, method: str | None = None
    ) -> pd.DataFrame:
        """Estimate any quantity, with its standard error and interval.

        Errors are by the delta method, given the active constraints. Intervals stay
        within what the quantity and the constraints allow. After ``fit_eap`` both come
        from the draws.

        Parameters
        ----------
        quantity : Quantity
        alpha : float
            One less the level of the intervals.
        method : {None, "conditional", "profile"}
            As in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``; a row for each
            element, last axis fastest. NaN where a cell cannot occur.

        Examples
        --------
        >>> res = oc.ProbabilityModel([[30, 10], [15, 25]]).fit()
        >>> res.estimate(oc.log_odds_ratios()).round(2).to_numpy()
        array([[1.61, 0.49, 0.65, 2.57]])
        """
        bound, index = self._fit.bind(quantity)
        op, args = unpacked(quantity)
        if op == "sel" and self._fit.n_inequalities and method is None:
            # Under an order an interval borrows from its neighbours, selected or not.
            words = pd.Index(self._fit.bind(args[0])[0].words.ravel())
            if words.is_unique:
                chosen = words.get_indexer(bound.words.ravel())
                return self.estimate(args[0], alpha).iloc[chosen].set_axis(index)
        if op != "exp" or not self._exponentiates_intervals:
            return self._summarised(bound, index, alpha, method)
        logs = self.estimate(args[0], alpha, method=method).set_axis(index)
        with np.errstate(all="ignore"):
            table = logs.apply(np.exp)
        errors = logs["std_err"]
        table["std_err"] = errors.where(np.isinf(errors), errors * table["estimate"])
        return table

    def lr_test(
        self,
        against: str | Results = "saturated",
        method: str | None = None,
        reps: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> LRTest:
        """Test this model against another by their likelihood ratio.

        Parameters
        ----------
        against : str or Results
            ``"saturated"``; ``"unconstrained"``, without the inequalities;
            ``"equality"``, with them as equalities; or a nested model's results. The
            smaller model is the null.
        method : str, optional
            ``"chi2"``, ``"bootstrap"``, ``"double-bootstrap"``,
            ``"bootstrap-equality"``, ``"chibar"``, ``"chibar-local"``,
            ``"chibar-active"``, ``"chibar-binomial"``, ``"chibar-bartlett"``,
            ``"bounds"``, ``"conditional"``, ``"conditional-bartlett"``,
            ``"conditional-bootstrap"``, ``"wishart"``,
            ``"exact"`` or, for a survey, ``"rao-scott"``. The default is ``"chi2"``
            where it holds, else ``"bootstrap"``. One that does not hold is refused.
        reps : int
            Bootstrap replicates. Simulated weights use far more by default, and this
            many if it is over 1,000.
        rng : int or Generator, optional
            The same seed gives the same result for any ``n_jobs``.
        n_jobs : int
            Workers, through joblib; -1 for all.
        progress : bool, optional
            Whether to show a progress bar; by default only in long runs.

        Returns
        -------
        LRTest

        Examples
        --------
        >>> table = oc.datasets.load("job_satisfaction")
        >>> positive = oc.log_odds_ratios() >= 0
        >>> res = oc.ProbabilityModel(table, constraints=positive).fit()
        >>> test = res.lr_test("equality", method="chibar")
        >>> round(test.statistic, 2), round(test.pvalue, 2)
        (11.59, 0.01)
        """
        fit = self._fit_for_testing()
        if not isinstance(against, (Results, str)):
            raise SpecificationError(
                "against must be 'saturated', 'unconstrained', 'equality' or the "
                f"results of another model's fit(), not {type(against).__name__}."
            )
        run = Run(reps, rng, n_jobs, progress)
        with run.showing("testing"):
            if isinstance(against, str):
                return LRTest(pair_for(fit, against), method, run)
            return LRTest(nested_pair(fit, fit_for_testing(against)), method, run)

    def order_test(
        self,
        method: str | None = None,
        reps: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        alpha: float = 0.05,
        only: Constraint | str | None = None,
    ) -> OrderTest:
        """Test for a trend, and for a violation of the order, together.

        Parameters
        ----------
        method : str, optional
            For the test of violation. The default is ``"conditional"``, or for RC
            scores and latent classes ``"double-bootstrap"``; classes without a
            significant trend get ``"bootstrap-equality"``. The trend is tested by
            ``"chibar"`` where that holds, and otherwise by the bootstrap. In thin data
            they are ``"conditional-bootstrap"`` and ``"bootstrap"``. A plain or double
            bootstrap that is named here serves both tests, and ``"exact"`` the trend.
        reps, rng, n_jobs, progress
            As in :meth:`lr_test`.
        alpha : float
            The level behind the conclusion.
        only : Constraint or str, optional
            A part of the constraints to test; the rest hold in all three fits.

        Returns
        -------
        OrderTest

        Examples
        --------
        >>> table = oc.datasets.load("job_satisfaction")
        >>> positive = oc.log_odds_ratios() >= 0
        >>> res = oc.ProbabilityModel(table, constraints=positive).fit()
        >>> res.order_test().table["statistic"].round(2).tolist()
        [11.59, 0.44]
        """
        run = Run(reps, rng, n_jobs, progress)
        part = None if only is None else joined(only)
        with run.showing("testing"):
            return OrderTest(self._fit_for_testing(), method, run, alpha, part)

    def power(
        self,
        sizes: Any,
        reps: int = 1000,
        rng: Seed = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The power of the test for a trend, if this fit were the truth.

        Parameters
        ----------
        sizes : int or list of int
            Total numbers of cases. Groups that are fixed keep their shares.
        reps, rng, n_jobs, progress
            As in :meth:`lr_test`.
        alpha : float
            The level of the test.

        Returns
        -------
        DataFrame
            By size: ``power`` and its ``std_err``, and ``power_unordered`` for the
            chi-square test of the same null that ignores the order.

        Examples
        --------
        >>> order = oc.stochastic_order("col", by="row")
        >>> plan = oc.ProbabilityModel([[80, 20], [70, 30], [60, 40]], given="row",
        ...                            constraints=order).fit()
        >>> plan.power([150, 300], rng=1)["power"].round(1).tolist()
        [0.7, 0.9]
        """
        check_alpha(alpha)
        fit, run = self._fit_for_testing(), Run(reps, rng, n_jobs, progress).checked()
        fit.sampling.require_likelihood(
            "Power calculations",
            "Fit without survey=, and multiply the size by the design effect.",
        )
        totals = [check_count("sizes", size, 2) for size in as_tuple(sizes)]
        rows = [power_at(fit, total, run, alpha) for total in totals]
        columns = ["power", "std_err", "power_unordered"]
        return pd.DataFrame(rows, pd.Index(totals, name="n"), columns)

    def plot_power(self, sizes: Any, *, ax: Any = None, **options: Any) -> Any:
        """Draw :meth:`power` at some sizes, or a frame from it; return the figure.

        Examples
        --------
        >>> order = oc.log_odds_ratios() >= 0
        >>> plan = oc.ProbabilityModel([[30, 20], [20, 30]], constraints=order).fit()
        >>> figure = plan.plot_power([50, 100, 200], reps=200, rng=1)
        """
        if not isinstance(sizes, pd.DataFrame):
            sizes = self.power(sizes, **options)
        return estimates.power_curves(sizes, ax)

    def bootstrap(
        self,
        reps: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit to data simulated from this fit; the active set is free to vary.

        In a survey, clusters are resampled within their strata instead.

        Parameters
        ----------
        reps, rng, n_jobs, progress
            As in :meth:`lr_test`.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("mental_health")).fit()
        >>> res.bootstrap(200, rng=1).replicates["phi"].shape
        (200,)
        """
        run = Run(reps, rng, n_jobs, progress)
        return BootstrapResults(self._fit_for_testing(), run, self._shown)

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
        self._fit.sampling.require_likelihood("Simulated tables", "Use bootstrap().")
        count = 1 if size is None else check_count("size", size)
        sample = self._fit.simulate(np.random.default_rng(entropy_of(rng)), count)
        tables = self._fit.lay_out(sample)
        return tables[0] if size is None else tables

    @property
    def _shown(self) -> list[str]:
        """The parameters that a summary lists."""
        return list(self.params.index)

    def _parameter_table(self, alpha: float) -> pd.DataFrame:
        table = summary.wald_table(self, self._shown, alpha)
        infinite = self.params.index[self._fit.infinite].intersection(self._shown)
        table.loc[infinite, "estimate"] = "infinite"
        return table

    def _blocks(self, alpha: float) -> list[Block]:
        return [frame_block(self._parameter_table(alpha))]

    def _facts(self) -> list[tuple[str, str]]:
        return summary.facts(self, self._fit)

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
        fit, title = self._fit, self._fit.family.title
        blocks = [facts_block(self._facts(), title[0].upper() + title[1:])]
        notes = [f"Warning: {trouble}" for trouble in self._troubles]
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

    def plot_quantity(self, quantity: Quantity, *, ax: Any = None) -> Any:
        """Draw a quantity as observed and as fitted, and return the figure.

        Log odds ratios make a heat map, with the active constraints marked; other
        quantities make curves.

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("dreams")).fit()
        >>> figure = res.plot_quantity(oc.cumulative("severity", given="age"))
        """
        bound, index = self._fit.bind(quantity)
        fitted = self.estimate(quantity)
        observed = self._fit.observed_quantity(quantity)
        if unpacked(quantity)[0] == "log_odds_ratios":
            words = self._fit.parameterization.rows.words[self._row_state()[2]]
            marked = np.isin(bound.words.ravel(), words[:, [0, 2]])
            return quantities.heat_map(fitted, observed, marked, ax)
        return quantities.curves(fitted, observed, noun(quantity), ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw the Pearson residuals, and return the figure.

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("dreams")).fit()
        >>> figure = res.plot_residuals()
        """
        fit = self._fit
        cells = fit.table.index(fit.cells)
        return quantities.residuals(cells, fit.residuals, fit.fitted, ax)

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


def fit_for_testing(results: Results) -> Fit:
    return results._fit_for_testing()

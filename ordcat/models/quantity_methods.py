"""What results say of any quantity: its estimate, its intervals and its plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import (
    Array,
    Limit,
    check_alpha,
    check_choice,
    warn,
)
from ordcat._tolerances import SOLVED_ZERO, TINY
from ordcat.constraints.algebra import Quantity, as_scores, unpacked
from ordcat.constraints.bound import UNBOUNDED, Axis, BoundQuantity
from ordcat.constraints.vocabulary import probabilities
from ordcat.constraints.words import no_effect, noun
from ordcat.exceptions import DataWarning
from ordcat.likelihood import intervals
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.groups import response_and_groups
from ordcat.likelihood.intervals import Estimand
from ordcat.likelihood.ratios import warn_if_open
from ordcat.likelihood.simultaneous import joint_law, null_pvalues, tightened
from ordcat.models import summary
from ordcat.normal.tables import interval_table, scaled_ends
from ordcat.plotting import canvas, quantities
from ordcat.plotting.shares import stacked_bars


class QuantityMethods(ABC):
    _fit: Fit
    _exponentiates_intervals = True  # draws give those of a ratio directly

    @abstractmethod
    def _row_state(self) -> tuple[Array, Array, Array]: ...

    def _summarised(
        self,
        bound: BoundQuantity,
        index: pd.Index,
        alpha: float,
        method: str | None = None,
    ) -> pd.DataFrame:
        check_alpha(alpha)
        check_choice("method", method, intervals.METHODS)
        fit = self._fit
        values = fit.limits.values_of(bound, fit.estimates.x)[0].clip(*bound.limits)
        errors = fit.covariances.std_err(bound.function)
        unseen = intervals.unseen_variance(fit, bound)
        errors = np.sqrt(errors**2 + unseen)
        if (lonely := unseen > 0.01 * errors**2 + 1e-20).any():
            warn(summary.one_cluster_note(index[lonely]), DataWarning)
        errors = np.where(np.isfinite(values), errors, abs(values))  # NaN or inf
        values = np.where((abs(values) < SOLVED_ZERO) & (errors == 0), 0.0, values)
        if method == "conditional":
            calibration = fit.covariances.calibration(bound.function, bound.given)
            reach = calibration.critical_value(alpha) * errors
            ends = scaled_ends(values, np.array([-reach, reach]), bound.limits)
        else:
            ends = intervals.quantity_ends(fit, bound, values, alpha, method)
        table = interval_table(index, values, errors, *ends)
        if bound.fraction:
            warn_if_open(table)
        return table

    def _estimand(self, bound: BoundQuantity) -> Estimand:
        fit = self._fit
        return intervals.estimand_of(
            fit, bound, fit.limits.values_of(bound, fit.estimates.x)[0]
        )

    def _all_parameters(self) -> BoundQuantity:
        return BoundQuantity.labelled(
            self._fit.parameterization.params,
            [Axis("parameter", tuple(self._fit.data.names))],
            self._fit.data.names,
        )

    def _level_of_each(self, bound: BoundQuantity, alpha: float) -> float:
        """That of single intervals which together have the level alpha."""
        check_alpha(alpha)
        law = joint_law(self._fit, self._estimand(bound))
        return law.level_of_each(alpha) if law else alpha

    def _intervals_of(
        self,
        bound: BoundQuantity,
        index: pd.Index,
        alpha: float,
        method: str | None,
        simultaneous: bool,
    ) -> pd.DataFrame:
        if not simultaneous:
            return self._summarised(bound, index, alpha, method)
        table = self._summarised(
            bound, index, self._level_of_each(bound, alpha), method
        )
        estimand = self._estimand(bound)._replace(values=table["estimate"].to_numpy())
        table[["lower", "upper"]] = tightened(
            self._fit, estimand, table[["lower", "upper"]].to_numpy().T
        ).T
        return table

    def _pvalues_of(
        self, bound: BoundQuantity, nulls: Array, simultaneous: bool
    ) -> Array:
        if bound.fraction:  # as Fieller's interval, it tests a difference
            function = bound.fraction.numerator - bound.fraction.divisor * nulls
            bound = replace(bound, function=function, limits=UNBOUNDED, fraction=None)
            nulls = 0 * nulls
        return null_pvalues(self._fit, self._estimand(bound), nulls, simultaneous)

    def estimate(
        self,
        quantity: Quantity,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        simultaneous: bool = False,
        null: Any = None,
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
        simultaneous : bool
            Whether the intervals hold together (max-t, as in Dunnett's test). An order
            among the elements then shortens them.
        null : float or array_like, optional
            The value against which ``pvalue`` tests. By default 0; for a ratio 1, and
            for :func:`superiority` 0.5.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``; a row for each
            element, last axis fastest. NaN where a cell cannot occur. With ``null`` or
            ``simultaneous``, also a two-sided ``pvalue``, adjusted if simultaneous.

        Examples
        --------
        >>> res = oc.ProbabilityModel([[30, 10], [15, 25]]).fit()
        >>> res.estimate(oc.log_odds_ratios()).round(2).to_numpy()
        array([[1.61, 0.49, 0.65, 2.57]])
        """
        bound, index = self._fit.quantities.bind(quantity)
        op, args = unpacked(quantity)
        if simultaneous and null is None:
            null = no_effect(quantity)
        if op == "sel" and self._fit.n_inequalities and method is None and null is None:
            # Under an order an interval borrows from its neighbours, selected or not.
            words = pd.Index(self._fit.quantities.bind(args[0])[0].words.ravel())
            if words.is_unique and not bound.fraction:
                chosen = words.get_indexer(bound.words.ravel())
                return self.estimate(args[0], alpha).iloc[chosen].set_axis(index)
        nulls = (
            None
            if null is None
            else bound.like(as_scores(null, "null")).function.offset
        )
        if op != "exp" or not self._exponentiates_intervals:
            table = self._intervals_of(bound, index, alpha, method, simultaneous)
            return (
                table
                if nulls is None
                else table.assign(pvalue=self._pvalues_of(bound, nulls, simultaneous))
            )
        log_null = None if nulls is None else np.log(np.maximum(nulls, TINY))
        logs = self.estimate(
            args[0], alpha, method=method, simultaneous=simultaneous, null=log_null
        )
        table = logs.set_axis(index)
        with np.errstate(all="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(
                table[["estimate", "lower", "upper"]]
            )
        errors = table["std_err"]
        table["std_err"] = errors.where(np.isinf(errors), errors * table["estimate"])
        return table

    def _plotted(self, quantity: Quantity, simultaneous: bool) -> pd.DataFrame:
        return self.estimate(quantity, simultaneous=simultaneous).iloc[:, :4]

    def plot_quantity(
        self, quantity: Quantity, *, simultaneous: bool = False, ax: Any = None
    ) -> Any:
        """Draw a quantity as observed and as fitted, and return the figure.

        Log odds ratios make a heat map, with the active constraints marked; other
        quantities make curves, whose intervals hold together if ``simultaneous``.

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("dreams")).fit()
        >>> figure = res.plot_quantity(oc.cumulative("severity", given="age"))
        """
        bound, index = self._fit.quantities.bind(quantity)
        fitted = self._plotted(quantity, simultaneous)
        observed = self._fit.quantities.observed(quantity)
        if unpacked(quantity)[0] == "log_odds_ratios":
            words = self._fit.parameterization.rows.words[self._row_state()[2]]
            marked = np.isin(bound.words.ravel(), words[:, [0, 2]])
            return quantities.heat_map(fitted, observed, marked, ax)
        ax = canvas.axes(ax, 7.5)
        quantities.curves(fitted, observed, noun(quantity), ax)
        return canvas.marked(ax, simultaneous)

    def plot_shares(
        self,
        by: str | None = None,
        *,
        response: str | None = None,
        fitted: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw stacked bars of the response in each group, and return the figure.

        Parameters
        ----------
        by, response : str, optional
            By default the groups that the constraints compare, and the model's response
            or the table's last variable. For latent classes, ``by`` is a covariate.
        fitted : bool
            Whether to draw the model's shares in place of the observed ones. Those of
            classes are always fitted.
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> res = oc.ProbabilityModel(oc.datasets.load("mental_health")).fit()
        >>> figure = res.plot_shares()
        """
        fit = self._fit
        response, by = response_and_groups(fit, response, by)
        quantity = probabilities(response, given=by, standardize=False)
        bound, index = fit.quantities.bind(quantity)
        Limit(60).check(
            bound.shape[1],
            f"Bars for {by}",
            "Bin it with pd.cut, or use plot_quantity().",
        )
        fit.table.require_order([response])
        shares = None if fitted else fit.quantities.observed(quantity)
        kind = "fitted" if shares is None else "observed"
        if shares is None:
            shares = self.estimate(quantity)["estimate"].to_numpy()
        columns, rows = (pd.Index(axis.labels, name=axis.name) for axis in bound.axes)
        table = pd.DataFrame(shares.reshape(bound.shape).T, rows, columns)
        cases = None
        if (
            by in fit.table.levels
            and fit.table.unweighted.sum()
            and len(fit.table.codes) > 1
        ):
            cases = np.bincount(
                fit.table.codes[:, fit.table.axis(by)] + 1,
                fit.table.unweighted,
                len(rows) + 1,
            )[1:]
        return stacked_bars(table, cases, kind, ax)

"""Results of the logit model."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ordcat._common import Array, check_choice
from ordcat.constraints.bound import Axis, BoundQuantity
from ordcat.constraints.vocabulary import coef
from ordcat.exceptions import DataError, InferenceError, SpecificationError
from ordcat.families.logit import effects
from ordcat.families.logit.diagnosis import LogitDiagnosis
from ordcat.families.logit.family import LogitFamily
from ordcat.families.logit.parallel import parallel_tests
from ordcat.models.cells.results import FormulaResults
from ordcat.models.logit.predictions import (
    Intervals,
    MarginalEffects,
    Predictions,
    design_rows,
    predicted_levels,
    usable_rows,
)
from ordcat.models.logit.trial_methods import TrialMethods
from ordcat.models.posterior import PosteriorResults
from ordcat.plotting import canvas, estimates, scores
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.monotone import is_mono


class LogitResults(FormulaResults, TrialMethods):
    """A fitted :class:`LogitModel`; see :class:`Results` for all that it offers.

    Examples
    --------
    >>> res = oc.LogitModel(oc.datasets.load("death_penalty"), "victim").fit()
    >>> res.predict(pd.DataFrame({"victim": ["White", "Black"]})).round(3).tolist()
    [0.14, 0.054]
    """

    _family: LogitFamily

    @property
    def _predicting_params(self) -> Array:
        return self.params.to_numpy()[None]

    def predict(self, exog: Any = None, transform: bool = True) -> Any:  # type: ignore[override]
        """The probability of each level; for a binary response, of the last.

        Parameters
        ----------
        exog : DataFrame, optional
            New data. By default, the rows of the model's frame or, for a table, the
            patterns of its predictors. A dict or a Series will do for one case.
        transform : bool
            If False, ``exog`` holds rows of the design matrix instead.

        Returns
        -------
        DataFrame or Series
            With the frame's index; NaN where a predictor is missing.
        """
        params = self._predicting_params
        return predicted_levels(self._family, params, exog, transform)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Predictions:
        """Predicted probabilities with errors and intervals; see :meth:`predict`.

        Examples
        --------
        >>> res = oc.LogitModel(oc.datasets.load("death_penalty"), "victim").fit()
        >>> res.get_prediction({"victim": "White"}).summary_frame().round(2)
           predicted    se  ci_lower  ci_upper
        0       0.14  0.02       0.1      0.19
        """
        return Predictions(self._intervals(*self._predicted(exog, transform)))

    def _usable_rows(self, exog: Any, transform: bool) -> tuple[Array, Array, pd.Index]:
        """Design rows, with stand-ins where there is no prediction; and a mask."""
        family = self._family
        rows, index = design_rows(family, exog, transform)
        usable = usable_rows(family, self._predicting_params, rows, index)
        return np.where(usable[:, None], rows, family.data.rows[0]), usable, index

    def _predicted(self, exog: Any, transform: bool) -> tuple[BoundQuantity, pd.Index]:
        rows, usable, index = self._usable_rows(exog, transform)
        function = self._family.parameterization.probabilities_at(rows)
        return self._probabilities(function, usable, index)

    def _probabilities(
        self, function: Function, usable: Array, index: pd.Index
    ) -> tuple[BoundQuantity, pd.Index]:
        bound, labels = self._by_level(function, index)
        defined = np.repeat(usable, len(labels) // len(index))
        return replace(bound, limits=(0, 1), defined=defined), labels

    def _intervals(self, bound: BoundQuantity, index: pd.Index) -> Intervals:
        return functools.cache(functools.partial(self._summarised, bound, index))

    def _by_level(
        self, function: Function, index: pd.Index
    ) -> tuple[BoundQuantity, pd.Index]:
        """From the observed levels to all, or to the last of two."""
        family = self._family
        labels = family.table.levels[family.data.response]
        outcomes = family.specification.outcomes
        places = np.full((len(index), len(labels)), -1)
        places[:, outcomes] = np.arange(function.size).reshape(len(index), -1)
        if len(labels) == 2:
            places = places[:, 1]
        else:
            repeated = index.repeat(len(labels))
            levels = labels[np.arange(places.size) % len(labels)].rename(
                family.data.response
            )
            outer = map(repeated.get_level_values, range(index.nlevels))
            index = pd.MultiIndex.from_arrays([*outer, levels])
        chosen = function.mapped(selection(places.ravel(), function.size))
        words = np.full(len(index), "", object)
        defined = np.ones(len(index), bool)
        return BoundQuantity(chosen, (), words, defined), index

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        by: str = "column",
    ) -> MarginalEffects:
        """How the probabilities change with each column of the design.

        As in statsmodels, a column moves alone, unless ``by="variable"``.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effects over the cases, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, or with "e" for the logarithm, elasticities.
        atexog : dict, optional
            Values at which to hold columns, by name or position.
        dummy, count : bool
            Take the step from 0 to 1 in columns of 0s and 1s; take half the step from
            one less to one more in other columns of whole numbers.
        by : {"column", "variable"}
            The latter moves a predictor in all of its terms at once, as squares,
            splines and interactions need, and a factor from its first level to each
            other. Its effects are averaged over the cases.

        Returns
        -------
        MarginalEffects
        """
        check_choice("at", at, ("overall", "mean", "median", "zero"))
        check_choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
        check_choice("by", by, ("column", "variable"))
        family = self._family
        if by == "variable":
            if at != "overall" or atexog or count:
                raise SpecificationError(
                    "by='variable' averages over the cases. Leave out at=, atexog= and "
                    "count=."
                )
            return self._margins(
                effects.of_variables(family, method, dummy), method, at
            )
        columns = self._family.data.predictor.columns
        if (dummy or count) and method.endswith("ex"):
            raise SpecificationError("dummy= and count= take method='dydx' or 'eydx'.")
        rows, shares = effects.representative_rows(family, at)
        for key, value in (atexog or {}).items():
            name = columns[key] if key in range(len(columns)) else key
            check_choice("atexog", name, columns)
            rows = np.where([c == name for c in columns], value, rows)
        moving = columns[: family.data.predictor.spread.stop]  # not an offset
        found = {
            c: effects.marginal_effect(family, c, rows, shares, method, dummy, count)
            for c in dict.fromkeys(moving)
            if c != "Intercept"
        }
        return self._margins(found, method, at)

    def _margins(
        self, found: Mapping[str, Function], method: str, at: str
    ) -> MarginalEffects:
        if not found:
            raise InferenceError("This model has no predictors, so no effects.")
        names = pd.Index(list(found))
        bound, index = self._by_level(
            functions.concatenate(list(found.values())), names
        )
        wald = not (self._fit.n_inequalities or isinstance(self, PosteriorResults))
        return MarginalEffects(
            self._intervals(bound, index),
            (len(names), -1) if len(index) > len(names) else (-1,),
            f"{method[:2]}/{method[2:]}",
            at,
            self._fit.covariances.calibration(bound.function).tail if wald else None,
        )

    def odds_ratios(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The exponentiated slopes, in the columns estimate, lower and upper.

        Parameters
        ----------
        alpha : float
        method : {"conditional", "profile"}, optional
            As for :meth:`conf_int`.
        simultaneous : bool
            Whether the intervals of all slopes hold together.

        Examples
        --------
        >>> res = oc.LogitModel(oc.datasets.load("death_penalty"), "victim").fit()
        >>> res.odds_ratios().round(2)
                         estimate  lower  upper
        victim[T.Black]      0.35   0.14   0.86
        """
        family = self._family
        if not family.data.is_logistic or family.data.predictor.scale_terms:
            raise InferenceError(
                "Slopes are log odds ratios only with distr='logit' and without "
                "scale=. Use get_margeff(), or estimate oc.log_odds_ratios()."
            )
        if simultaneous:
            slopes = self._all_parameters().select(
                "parameter", tuple(self.params.index[family.data.predictor.slopes])
            )
            alpha = self._level_of_each(slopes, alpha)
        ends = self.conf_int(alpha, method=method)
        params = self.params.mask(
            self._fit.diagnosis.infinite, np.copysign(np.inf, self.params)
        )
        table = pd.DataFrame({"estimate": params, "lower": ends[0], "upper": ends[1]})
        table.iloc[self._formula_basis.basis.aliased] = np.nan
        with np.errstate(over="ignore"):
            return table.iloc[family.data.predictor.slopes].map(np.exp)

    def parallel_test(self) -> pd.DataFrame:
        """Test whether each term, and all together, act alike at every threshold.

        For a cumulative logit, that is proportional odds. The fits that are compared
        have no constraints and no prior.

        Returns
        -------
        DataFrame
            By term and "overall": the likelihood-ratio statistic, df and pvalue. A
            small p value speaks for ``nonparallel=`` that term.

        Examples
        --------
        >>> table = oc.datasets.load("siblings_happiness")
        >>> oc.LogitModel(table, link="cumulative").fit().parallel_test()["df"].tolist()
        [4, 4]
        """
        return parallel_tests(self._family)

    def plot(self, *, simultaneous: bool = False, ax: Any = None) -> Any:
        """Draw each term's effects with 95% intervals, and return the figure.

        The unconstrained effects stand beside them, and pooled levels are joined. A
        number's effect is for one standard deviation, so that all share a scale. With
        ``simultaneous``, the intervals of a term hold together. A model with ``mono()``
        shows that curve instead.
        """
        fit = self._fit
        family = self._family
        for term in family.data.design.effects:
            for factor, variable in zip(term.factors, term.variables, strict=True):
                if is_mono(factor):
                    return self.plot_predictions(
                        variable, simultaneous=simultaneous, ax=ax
                    )
        unit = "log odds" if family.data.is_logistic else "effect on the latent scale"
        free = fit.variant("unconstrained") if fit.n_inequalities else None
        panels = {}
        for term in family.data.design.effects:
            if term.name == "Intercept":
                continue
            table = self._plotted(coef(term.name), simultaneous).rename(
                columns={"lower": 0, "upper": 1}
            )
            table["free"] = np.nan
            if free:
                bound = free.quantities.bind(coef(term.name))[0]
                table["free"] = free.limits.values_of(bound, free.estimates.x)[0]
            title = ":".join(term.variables)
            if spreads := effects.spreads_of_numbers(family, term):
                table *= math.prod(spreads.values())
                per = (
                    f"{v:.3g}" + f" of {k}" * (k != term.name)
                    for k, v in spreads.items()
                )
                title = f"{term.name}, per {' and '.join(per)}"
            panels[term.name if title in panels else title] = table.replace(
                [-np.inf, np.inf], np.nan
            )
        if not panels:
            table = self.conf_int().assign(estimate=self.params)
            return estimates.coefficients(table, unit, ax)
        figure = scores.intervals(panels, ax, unit)
        return canvas.marked(ax or figure.axes[0], simultaneous)

    def plot_odds_ratios(self, *, simultaneous: bool = False, ax: Any = None) -> Any:
        """Draw a forest plot of :meth:`odds_ratios`, and return the figure."""
        table = self.odds_ratios(simultaneous=simultaneous).rename(
            columns={"lower": 0, "upper": 1}
        )
        figure = estimates.coefficients(table, "odds ratio", ax, ratios=True)
        return canvas.marked(ax or figure.axes[0], simultaneous)

    def plot_predictions(
        self,
        predictor: str,
        *,
        at: Mapping[str, Any] | None = None,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw the probabilities along a predictor with 95% bands; return the figure.

        Parameters
        ----------
        predictor : str
        at : dict, optional
            Values of the other predictors; by default a number's median and a
            factor's commonest level.
        simultaneous : bool
            Whether the bands hold along the whole of all curves.
        ax : matplotlib Axes, optional
        """
        family = self._family
        held = {}
        for name in (predictor, *(at or {})):
            check_choice("predictor", name, family.data.covariates.names)
        for name in family.data.covariates.names:
            margin = family.table.margin(family.table.axis(name))
            median = np.searchsorted(margin.cumsum(), margin.sum() / 2)
            typical = median if name in family.data.numeric else margin.argmax()
            held[name] = family.table.levels[name][typical]
        held.update(at or {})
        del held[predictor]
        along = family.table.levels[predictor].rename(predictor)
        if continuous := predictor in family.data.numeric:
            along = _curve_points(family, along, held)
        bound, index = self._predicted(pd.DataFrame({predictor: along, **held}), True)
        points = Axis(predictor, tuple(along))
        levels = Axis(family.data.response, tuple(range(len(index) // len(along))))
        table = self._intervals_of(
            bound.laid_along([points, levels]), index, 0.05, None, simultaneous
        )
        labels = family.table.levels[family.data.response].rename(family.data.response)
        shown = labels[1:] if len(labels) == 2 else labels
        figure = estimates.predictions(table, along, shown, continuous, held, ax)
        return canvas.marked(ax or figure.axes[0], simultaneous)

    def _notes(self) -> list[str]:
        family = self._family
        y = family.data.response
        labels = family.table.levels[family.data.response]
        used = labels[family.specification.outcomes]
        meaning = {
            "baseline": f"{y} = {used[1] if len(used) == 2 else 'each level'} "
            f"against {used[0]}",
            "adjacent": f"each level of {y} against the one before",
            "cumulative": f"{y} above a level against up to it",
            "continuation": f"{y} above a level against at it",
            "stereotype": f"{y} = {used[-1]} against {used[0]}; for another "
            "level, multiply by its score",
        }[family.data.link]
        notes = [
            f"Slopes are log odds of {meaning}."
            if family.data.is_logistic
            else f"Positive slopes favour {meaning}."
        ]
        if family.data.predictor.scale_terms:
            notes.append("Thresholds and slopes are divided by exp of the scale terms.")
        if self._fit.active_set.binding[len(self._fit.active_set.active) :].any():
            notes.append(
                "Two cumulative curves touch at an observed pattern, where a level is "
                "fitted as impossible. Standard errors are conditional on that."
            )
        if len(used) < len(labels):
            notes.append(f"No case has {y} in {labels.difference(used).tolist()}.")
        return super()._notes() + notes + self._diagnosis_notes()

    def _diagnosis_notes(self) -> list[str]:
        return cast(LogitDiagnosis, self._fit.diagnosis).dispersion_note(self.n_active)


def _curve_points(
    family: LogitFamily, seen: pd.Index, held: Mapping[str, Any]
) -> pd.Index:
    """Evenly spaced values of a number, and more where its observed ones crowd."""
    if len(seen) <= 2:  # a dummy has nothing between its values
        return seen
    steps = np.linspace(0, 1, 60)
    even = seen.min() + steps * (seen.max() - seen.min())
    observed = seen[np.unique((steps * (len(seen) - 1)).astype(int))]
    points = pd.Index(np.union1d(even, observed), name=seen.name)
    try:
        family.data.rows_for(pd.DataFrame({seen.name: points, **held}))
    except DataError:  # a term such as qcut(x) is known only at the observed values
        return observed
    return points


class LogitPosterior(PosteriorResults, LogitResults):
    """Draws from a :class:`LogitModel`; predictions are averaged over the draws."""

    @property
    def _predicting_params(self) -> Array:
        return self._family.parameterization.params(self._spread_x)

"""Predicted probabilities and marginal effects, with their errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ordcat._common import Array, listing, warn
from ordcat._tolerances import SLIGHT
from ordcat.exceptions import BoundaryWarning, DataError, IdentificationWarning
from ordcat.families.logit.regression import RegressionFamily
from ordcat.models.summary import readable
from ordcat.report import Report, frame_block

# From alpha to the columns estimate, std_err, lower and upper.
Intervals = Callable[[float], pd.DataFrame]


class Predictions:
    """Probabilities from :meth:`LogitResults.get_prediction`.

    Attributes
    ----------
    predicted, se : ndarray
        For each row and level, the level running fastest. Of two levels, the last.

    Examples
    --------
    >>> res = oc.LogitModel(oc.datasets.load("death_penalty"), "victim").fit()
    >>> res.get_prediction({"victim": "White"}).predicted.round(2).tolist()
    [0.14]
    """

    def __init__(self, intervals: Intervals) -> None:
        self._intervals = intervals
        self.predicted, self.se = intervals(0.05).to_numpy().T[:2]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns predicted, se, ci_lower and ci_upper."""
        columns = ["predicted", "se", "ci_lower", "ci_upper"]
        return self._intervals(alpha).set_axis(columns, axis=1)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ends of the intervals, in two columns."""
        return self._intervals(alpha).to_numpy()[:, 2:].copy()

    def __repr__(self) -> str:
        return repr(self.summary_frame())


class MarginalEffects:
    """Changes in probability from :meth:`LogitResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, pvalues : ndarray
        (columns, levels); for a binary response (columns,), of the last level. The p
        values are NaN under inequalities and for posterior draws.

    Examples
    --------
    >>> res = oc.LogitModel(oc.datasets.load("death_penalty"), "victim").fit()
    >>> res.get_margeff(dummy=True).margeff.round(3).tolist()
    [-0.087]
    """

    def __init__(
        self,
        intervals: Intervals,
        shape: tuple[int, ...],
        name: str,
        at: str,
        tail: Callable[[Array], Array] | None,
    ) -> None:
        self._intervals = intervals
        self._name = name
        self._at = at
        columns = intervals(0.05).to_numpy().T
        self.margeff, self.margeff_se = columns[:2].reshape(2, *shape)
        with np.errstate(all="ignore"):
            self.tvalues = self.margeff / self.margeff_se
        flat = self.tvalues.ravel()
        self.pvalues = (flat * np.nan if tail is None else tail(flat)).reshape(shape)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ends of the intervals, in two columns."""
        return self._intervals(alpha).to_numpy()[:, 2:].copy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, Wald tests and intervals, in statsmodels' order."""
        names = [self._name, "Std. Err.", "Conf. Int. Low", "Conf. Int. Hi."]
        table = self._intervals(alpha).set_axis(names, axis=1)
        table.insert(2, "z", self.tvalues.ravel())
        table.insert(3, "Pr(>|z|)", self.pvalues.ravel())
        return table

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table."""
        where = "averaged over the cases" if self._at == "overall" else f"at {self._at}"
        title = f"Marginal effects ({self._name}), {where}"
        return Report([frame_block(readable(self._intervals(alpha), alpha), title)])

    def __repr__(self) -> str:
        return self.summary().as_text()


def design_rows(
    family: RegressionFamily, exog: Any, transform: bool
) -> tuple[Array, pd.Index]:
    columns = family.data.predictor.columns
    if transform and not isinstance(exog, (np.ndarray, list)) or exog is None:
        return family.data.rows_for(exog)
    if not transform and np.shape(exog)[-1:] == (len(columns),):
        given = pd.DataFrame(exog if np.ndim(exog) == 2 else [exog])
        named = set(given.columns) == set(columns)
        return (given[columns] if named else given).to_numpy(float), given.index
    raise DataError(
        "exog must be a frame of the predictors or, with transform=False, rows of "
        f"the design: {listing(columns)}."
    )


def usable_rows(
    family: RegressionFamily, params: Array, rows: Array, index: pd.Index
) -> Array:
    """Those without gaps that the data determine, with no negative probability."""
    known = np.asarray(~np.isnan(rows).any(axis=1))
    if (loose := known & ~family.data.determines(np.nan_to_num(rows))).any():
        warn(
            "The data do not determine the predictions at the rows "
            f"{listing(index[loose])}: no cases have such values of the predictors, "
            "and no term carries over to them. They are given as NaN. Merge levels, "
            "or drop the interaction.",
            IdentificationWarning,
        )
        known = known & ~loose
    if family.data.link != "cumulative" or not family.data.predictor.varying.any():
        return known
    at_mean = family.data.predictor.at(np.nan_to_num(rows), params.mean(axis=0))
    logits = at_mean.values[:, 0]
    crossed = known & (np.diff(logits, axis=0) > SLIGHT).any(axis=0)
    if crossed.any():
        warn(
            f"The nonparallel curves cross at the rows {listing(index[crossed])}, so a "
            "probability there would be negative; they are given as NaN. Stay within "
            "the predictors' observed values, or make the terms parallel.",
            BoundaryWarning,
        )
    return known & ~crossed


def predicted_levels(
    family: RegressionFamily, params: Array, exog: Any, transform: bool = True
) -> Any:
    """The probability of each level, averaged over the rows of params."""
    rows, index = design_rows(family, exog, transform)
    usable = usable_rows(family, params, rows, index)
    mean = np.zeros(0)
    if usable.any():
        function = family.as_reported.probabilities_at(rows[usable])
        points = family.as_reported.working(params)
        mean = np.asarray(sum(function(x[None])[0] for x in points)) / len(points)
    return by_response_level(family, mean, usable, index)


def by_response_level(
    family: RegressionFamily, prob: Array, usable: Array, index: pd.Index
) -> Any:
    """The usable rows' probabilities as a frame, or of two levels as a Series."""
    labels = family.table.levels[family.data.response].rename(family.data.response)
    outcomes = family.data.specification.outcomes
    values = np.where(usable[:, None], np.zeros(len(labels)), np.nan)
    values[np.ix_(usable, outcomes)] = prob.reshape(-1, len(outcomes))
    frame = pd.DataFrame(values, index, labels)
    return frame.iloc[:, 1] if len(labels) == 2 else frame

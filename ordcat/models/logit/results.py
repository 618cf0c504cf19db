"""Results of the logit model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordcat._common import Array, listing
from ordcat.exceptions import DataError
from ordcat.families.logit.family import LogitFamily
from ordcat.families.logit.fit import LogitFit
from ordcat.models.cells.results import FormulaResults
from ordcat.models.posterior import PosteriorResults
from ordcat.plotting import estimates

if TYPE_CHECKING:
    from ordcat.models.logit.model import LogitModel


class LogitResults(FormulaResults):
    """A fitted :class:`LogitModel`; see :class:`Results` for all that it offers.

    Examples
    --------
    >>> res = oc.LogitModel(oc.datasets.load("death_penalty"), "victim").fit()
    >>> res.predict(pd.DataFrame({"victim": ["White", "Black"]})).round(3).tolist()
    [0.14, 0.054]
    """

    model: LogitModel
    _fit: LogitFit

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
        return predicted_levels(
            self._fit.family, self._predicting_params, exog, transform
        )

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the coefficients with their 95% intervals, and return the figure."""
        slopes = [
            n
            for n in self.params.index
            if not n.startswith(("Intercept", "threshold["))
        ]
        table = self.conf_int().assign(estimate=self.params).loc[slopes or self._shown]
        return estimates.coefficients(table, ax)

    def _notes(self) -> list[str]:
        family = self._fit.family
        y, labels = family.response, family.table.levels[family.response]
        used = labels[family.specification.outcomes]
        meaning = {
            "baseline": f"{y} = {used[1] if len(used) == 2 else 'each level'} "
            f"against {used[0]}",
            "adjacent": f"each level of {y} against the one before",
            "cumulative": f"{y} above a level against up to it",
            "continuation": f"{y} above a level against at it",
        }[family.link]
        notes = [f"Slopes are log odds of {meaning}."]
        if len(used) < len(labels):
            notes.append(f"No case has {y} in {labels.difference(used).tolist()}.")
        return super()._notes() + notes


class LogitPosterior(PosteriorResults, LogitResults):
    """Draws from a :class:`LogitModel`; predictions are averaged over the draws."""

    @property
    def _predicting_params(self) -> Array:
        return self._fit.parameterization.params(self._spread_x)


def predicted_levels(
    family: LogitFamily, params: Array, exog: Any, transform: bool = True
) -> Any:
    """The probability of each level, averaged over the rows of params."""
    labels = family.table.levels[family.response].rename(family.response)
    columns = family.design.columns
    if transform and not isinstance(exog, (np.ndarray, list)) or exog is None:
        rows, index = family.covariates.for_prediction(family.table, exog)
    elif not transform and np.shape(exog)[-1:] == (len(columns),):
        given = pd.DataFrame(exog if np.ndim(exog) == 2 else [exog])
        named = set(given.columns) == set(columns)
        rows, index = (given[columns] if named else given).to_numpy(float), given.index
    else:
        raise DataError(
            "exog must be a frame of the predictors or, with transform=False, rows of "
            f"the design: {listing(columns)}."
        )
    frame = pd.DataFrame(family.probabilities(params, rows), index, labels)
    return frame.iloc[:, 1] if len(labels) == 2 else frame

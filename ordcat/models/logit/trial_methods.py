"""What a regression offers for doses, and for the checks that a reviewer asks for."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ordcat._common import Seed, check_alpha, check_choice, check_count
from ordcat.constraints.algebra import as_numbers
from ordcat.exceptions import SpecificationError
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.regression import RegressionFamily
from ordcat.models.logit.checks import CalibrationTest, surrogate_frame
from ordcat.models.logit.effective_dose import DoseCurve
from ordcat.models.quantity_methods import QuantityMethods
from ordcat.normal.tables import interval_table
from ordcat.plotting import residuals


class TrialMethods(QuantityMethods):
    def effective_dose(
        self,
        dose: str,
        probability: Any = 0.5,
        alpha: float = 0.05,
        *,
        level: Any = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The dose at which the response has some probability, such as the ED50.

        The interval has the doses whose band holds that probability; for a straight
        line in the logits it is Fieller's. A warning says when a dose lies outside
        those given, or the curve may be flat.

        Parameters
        ----------
        dose : str
            A predictor that enters as a number, in any terms.
        probability : float or list of float
        alpha : float
        level : label, optional
            The response is to be at this level or above; by default each in turn.
        at : dict, optional
            Values of other predictors. The rest are averaged over the cases.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``, by probability; with
            several levels, first by level.

        Examples
        --------
        >>> data = pd.DataFrame({"dose": [0, 10, 20], "yes": [10, 25, 40], "n": 50})
        >>> res = oc.LogitModel.from_formula("yes ~ dose", data, trials="n").fit()
        >>> res.effective_dose("dose", 0.5)["estimate"].round(1).tolist()
        [10.0]
        """
        check_alpha(alpha)
        chances = np.ravel(as_numbers(probability, "probability"))
        if not len(chances) or not ((chances > 0) & (chances < 1)).all():
            raise SpecificationError(
                f"probability must lie between 0 and 1, as in 0.5, not {probability!r}."
            )
        family = cast(RegressionFamily, self._fit.family)
        outcomes = family.data.specification.outcomes
        axis = family.parameterization.space.axis(family.data.response)
        cuts = outcomes[1:] if level is None else [axis.position(level)]
        if len(outcomes) > 2:
            family.table.require_order([axis.name])
        curve = DoseCurve(
            family, dose, at or {}, partial(self._summarised, alpha=alpha)
        )
        tables = {}
        for cut in cuts:
            band = curve.band(curve.grid, outcomes >= cut)
            rows = [
                curve.solved(band, outcomes >= cut, p, self._fit.estimates.x)
                for p in chances
            ]
            tables[axis.labels[cut]] = interval_table(
                pd.Index(chances, name="probability"), *np.transpose(rows)
            )
        return (
            pd.concat(tables, names=[f"{axis.name} at least"])
            if len(cuts) > 1
            else tables.popitem()[1]
        )

    def surrogate_residuals(self, rng: Seed = None) -> pd.Series:
        """A continuous residual for each case (Liu and Zhang 2018).

        It is drawn from the latent errors that would give the case's response. If the
        model is right, they follow the link's distribution about 0 at any predictors.

        Parameters
        ----------
        rng : int or Generator, optional

        Returns
        -------
        Series
            With the frame's index, which repeats for a row of several cases.

        Examples
        --------
        >>> data = oc.datasets.load("pain_trial", long=True).astype(int)
        >>> model = oc.LogitModel.from_formula("pain ~ dose", data, link="cumulative")
        >>> len(model.fit().surrogate_residuals(rng=1))
        457
        """
        return surrogate_frame(self._fit, rng)["own", "residual"].rename("residual")

    def plot_surrogate_residuals(
        self, predictor: str | None = None, *, rng: Seed = 0, ax: Any = None
    ) -> Any:
        """Draw :meth:`surrogate_residuals` along a predictor, and return the figure.

        A bend in their means points to a missing term. Without a predictor they are
        drawn against the fitted mean level.
        """
        frame = surrogate_frame(self._fit, rng)
        values = frame["own", "fitted"].rename("fitted mean level")
        if predictor is not None:
            check_choice(
                "predictor", predictor, cast(LogitData, self._fit.data).covariates.names
            )
            values = frame["predictors", predictor].rename(predictor)
            if predictor not in self._fit.data.numeric:
                values = values.astype(
                    pd.CategoricalDtype(self._fit.table.levels[predictor])
                )
        return residuals.against(values, frame["own", "residual"].to_numpy(), ax)

    def calibration_test(self, groups: int = 10) -> CalibrationTest:
        """Test the fit of a model with continuous predictors, in groups of like cases.

        Parameters
        ----------
        groups : int
            Of about equal size, by the predicted response.

        Returns
        -------
        CalibrationTest
        """
        return CalibrationTest(self._fit, check_count("groups", groups, 3))

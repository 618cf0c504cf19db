"""Results of an order on any estimate."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.constraints.algebra import leaves
from ordcat.constraints.words import noun
from ordcat.exceptions import InferenceError
from ordcat.families.estimate.data import EstimateSpecification
from ordcat.families.estimate.family import EstimateFamily
from ordcat.families.estimate.sampling import Imputations
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.specification import Estimator
from ordcat.models.base import announced
from ordcat.models.results import Results
from ordcat.models.specified import SpecifiedModel
from ordcat.plotting import scores
from ordcat.report import count, number


class ConstrainedEstimate(SpecifiedModel):
    """What stands for the model of an estimate from elsewhere."""

    @classmethod
    def fitted(cls, specification: EstimateSpecification) -> ConstrainedResults:
        model = cls._specified(specification)
        return announced(ConstrainedResults(model, Fit.of(model._family, Estimator())))


class ConstrainedResults(Results):
    """What :func:`constrain` and :func:`pool` return; see :class:`Results`.

    G² in its tests is the squared distance between two fits, in standard errors. It has
    nothing that needs the data, such as residuals or power.

    Examples
    --------
    >>> means = pd.Series({"low": 1.0, "mid": 0.8, "high": 2.0})
    >>> res = oc.constrain(means, "low <= mid <= high", cov=np.eye(3) / 10)
    >>> res.params.round(2).tolist()
    [0.9, 0.9, 2.0]
    """

    _family: EstimateFamily

    @property
    def _is_exact(self) -> bool:
        return self._family.specification.least_squares_llf is not None

    @property
    def llf(self) -> float:
        """The data's for least squares; otherwise the estimate's normal density."""
        return float(self._family.log_likelihood(-2 * self._fit.estimates.llf[0]))

    @property
    def n_imputations(self) -> int:
        """The number of fits that were pooled."""
        return self._family.data.n_imputations

    @property
    def df(self) -> pd.Series:
        """Each parameter's df; after :func:`pool`, Barnard and Rubin's."""
        return pd.Series(self._calibration.df, self.params.index)

    @property
    def missing_information(self) -> pd.Series:
        """The share of the information on each parameter that the missing data cost."""
        sampling = self._family.sampling
        if not isinstance(sampling, Imputations):
            return 0.0 * self.params
        share = sampling.missing_share(self._family.data.root)
        return share + (1 - share) * 2 / (self.df + 3)

    def _terms(self) -> dict[str, Array]:
        terms = self._family.parameterization.space.formula_terms()
        return terms.parameters() if terms else super()._terms()

    def predict(self, *args: Any, **options: Any) -> NoReturn:
        """Refused: only the model that was fitted can turn ``params`` into means."""
        raise InferenceError(
            "Here are only estimates, without their model. Give them to the one that "
            "you fitted, as in fit.model.predict(res.params); in ordcat's own models, "
            "use estimate(oc.probabilities(...))."
        )

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the estimates that the constraints bear on, and return the figure.

        The unconstrained ones stand beside them, and pooled levels are joined.
        """
        fit = self._fit
        free = fit.variant("unconstrained")
        panels = {}
        for quantity in leaves(fit.family.constraint):
            table = self.estimate(quantity).rename(columns={"lower": 0, "upper": 1})
            function = free.quantities.as_one(quantity)[0].function
            table["free"] = function(free.estimates.x)[0]
            panels[noun(quantity)] = table
        if not panels:
            table = self.conf_int().assign(estimate=self.params, free=np.nan)
            if fit.n_inequalities:
                table["free"] = free.parameters.stored(free.estimates.x)[0]
                table = table[~self._testable()]
            panels["constrained" if fit.n_inequalities else "estimate"] = table
        return scores.intervals(
            panels, ax, "estimate", not self._family.specification.mean_of
        )

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Cases", count(self.nobs))] * bool(self.nobs)
        facts.append(("Inference", "exact" if self._is_exact else "large-sample"))
        if self.n_imputations > 1:
            facts.append(("Imputations", count(self.n_imputations)))
        elif np.isfinite(df := self._family.specification.df):
            facts.append(("Residual df", count(df)))
        return [*facts, ("Converged", "yes" if self.converged else "NO")]

    def _parameter_table(self, alpha: float) -> pd.DataFrame:
        table = super()._parameter_table(alpha)
        if self.n_imputations > 1:
            table["df"] = [number(df, 1) for df in self.df]
            table["missing"] = self.missing_information.map("{:.0%}".format)
        return table

    def _notes(self) -> list[str]:
        if self._is_exact:
            return [
                "This is the least-squares fit under the constraints. With normal "
                "errors its tests are exact, as mixtures of F."
            ]
        notes = [
            "This is a large-sample approximation: the estimate is taken as normal, "
            "and moved to the nearest point that meets the constraints."
        ]
        if self._family.specification.mean_of:
            notes.append(
                "The means are corrected for misclassification, and are those at the "
                "averages of any covariates."
            )
        if self.n_imputations > 1:
            notes.append(
                "The fits were pooled by Rubin's rules without their inequalities. The "
                "df are "
                "Barnard and Rubin's; 'missing' is the share of missing information."
            )
        return notes

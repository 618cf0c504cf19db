"""Results from posterior draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from ordcat._common import Array, Seed, cached_property, check_alpha, listing
from ordcat.bayes.diagnostics import diagnose
from ordcat.constraints.algebra import Quantity
from ordcat.constraints.bound import BoundQuantity
from ordcat.exceptions import ConvergenceWarning, InferenceError
from ordcat.inference.predictive import PredictiveCheck
from ordcat.inference.replicates import Run
from ordcat.likelihood.data import unique_names
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.limits import values_at
from ordcat.likelihood.ratios import intervals_from_draws
from ordcat.likelihood.refitting import without_prior
from ordcat.likelihood.specification import Estimator
from ordcat.models import summary
from ordcat.models.results import Results
from ordcat.models.specified import SpecifiedModel, family_of, posterior_of
from ordcat.plotting import distributions
from ordcat.priors import Prior
from ordcat.report import count, number

_WORST_RHAT = 1.05
_FEWEST_DRAWS = 200


class PosteriorResults(Results):
    """What ``fit_eap`` returns: a model's usual results, from posterior draws.

    ``params`` are posterior means, ``bse`` posterior standard deviations, and
    ``conf_int()`` equal-tailed credible intervals.

    Examples
    --------
    >>> res = oc.ProbabilityModel([6, 2]).fit_eap(draws=100, chains=8, rng=1)
    >>> res.draws.shape
    (800, 2)
    """

    def __init__(
        self, model: SpecifiedModel, prior: Prior, method: str, draws: Array
    ) -> None:
        # (chains, draws, parameters)
        self._method = method
        self._draws = draws
        family = family_of(model)
        self._x = family.parameterization.working(draws.reshape(-1, draws.shape[2]))
        fit = Fit(family, Estimator(prior=prior), posterior_of(model).mean_of(self._x))
        Results.__init__(self, model, fit)

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        return cls(**state)

    def _state(self) -> dict[str, Any]:
        kept = {"model": self.model, "prior": self.prior}
        return {**kept, "method": self._method, "draws": self._draws}

    @property
    def _spread_x(self) -> Array:
        """Up to 1,000 draws, for averages that cost a pass over the data each."""
        return self._x[np.unique(np.linspace(0, len(self._x) - 1, 1000).astype(int))]

    def _fit_for_testing(self) -> Fit:
        raise InferenceError(
            "Likelihood-ratio tests, bootstraps and compare() need the results of "
            "fit() or fit_map(). For draws, use posterior_predictive() or "
            "oc.bayes_factor."
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters, with a row for each chain and draw."""
        chains, length, _ = self._draws.shape
        axes = range(chains), range(length)
        index = pd.MultiIndex.from_product(axes, names=["chain", "draw"])
        flat = self._draws.reshape(len(index), -1)
        return pd.DataFrame(flat, index, self._fit.data.names, copy=True)

    @cached_property
    def params(self) -> pd.Series:
        return self.draws.mean()

    @property
    def median(self) -> pd.Series:
        """The posterior medians."""
        return self.draws.median()

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        columns = ["rhat", "ess", "ess_tail"]
        return pd.DataFrame(diagnose(self._draws), self._fit.data.names, columns)

    @property
    def rhat(self) -> pd.Series:
        """Rank-normalised split R-hat; NaN for a parameter that is fixed."""
        return self._diagnostics["rhat"]

    @property
    def ess(self) -> pd.Series:
        """The effective sample size for the bulk of each distribution."""
        return self._diagnostics["ess"]

    @property
    def ess_tail(self) -> pd.Series:
        """The effective sample size for the 5% and 95% points."""
        return self._diagnostics["ess_tail"]

    @property
    def _poorly_mixed(self) -> pd.Series:
        stuck = self.rhat.isna().all() and self.df_model > 0
        return (self.rhat > _WORST_RHAT) | (self.ess < _FEWEST_DRAWS) | stuck

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, and every bulk size at least 200."""
        return not self._poorly_mixed.any()

    @property
    def kkt_residual(self) -> float:
        """NaN: a posterior mean maximises nothing."""
        return np.nan

    @cached_property
    def _warnings(self) -> list[Warning]:
        if self.converged:
            return []
        message = (
            "The chains have not mixed for "
            f"{listing(self.rhat.index[self._poorly_mixed], 4)} (R-hat up to "
            f"{self.rhat.max():.2f}, effective sample size down to "
            f"{self.ess.min():.0f}). Raise draws, or use a more informative prior."
        )
        return [ConvergenceWarning(message)]

    def _row_state(self) -> tuple[Array, Array, Array]:
        values = self._fit.parameterization.rows.function(self._x).mean(axis=0)
        return values, np.full(len(values), np.nan), np.zeros(len(values), dtype=bool)

    def _covariance(self) -> Array:
        return self.draws.cov().to_numpy()

    def _std_err(self) -> Array:
        return self.draws.std().to_numpy()

    _exponentiates_intervals = False

    def _testable(self) -> Array:
        return np.zeros(len(self.params), dtype=bool)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Equal-tailed ``1 - alpha`` credible intervals, in columns 0 and 1."""
        check_alpha(alpha)
        _check_no_method(method)
        if simultaneous:
            alpha = self._level_of_each(self._all_parameters(), alpha)
        ends = self.draws.quantile([alpha / 2, 1 - alpha / 2])
        return ends.T.set_axis([0, 1], axis=1)

    def _level_of_each(self, bound: BoundQuantity, alpha: float) -> float:
        """A share alpha of the draws then leaves some interval (Besag et al. 1995)."""
        ranks = pd.DataFrame(values_at(bound, self._x)).rank(pct=True)
        tails = 2 * np.minimum(ranks, 1 + 1 / len(ranks) - ranks).min(axis=1)
        return min(float(tails.quantile(alpha)), alpha)

    def _pvalues_of(
        self, bound: BoundQuantity, nulls: Array, simultaneous: bool
    ) -> Array:
        return np.nan * nulls

    def _summarised(
        self,
        bound: BoundQuantity,
        index: pd.Index,
        alpha: float,
        method: str | None = None,
    ) -> pd.DataFrame:
        _check_no_method(method)
        draws = values_at(bound, self._x)
        return intervals_from_draws(bound, self._x, draws, index, alpha)

    def quantity_draws(self, quantity: Quantity) -> pd.DataFrame:
        """The draws of any quantity, with a column for each element.

        Examples
        --------
        >>> res = oc.ProbabilityModel([[30, 10], [15, 25]]).fit_eap(rng=1)
        >>> float((res.quantity_draws(oc.log_odds_ratios()) > 0).mean().iloc[0]) > 0.99
        True
        """
        bound, index = self._fit.quantities.bind(quantity)
        return pd.DataFrame(values_at(bound, self._x), self.draws.index, index)

    def posterior_predictive(
        self,
        statistic: str | Callable[..., float] = "deviance",
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> PredictiveCheck:
        """Compare the data with data sets that are drawn from the posterior.

        Parameters
        ----------
        statistic : {"deviance", "g2"} or callable
            The deviance at each draw; G² of the maximum likelihood refit; or a
            function of a table, or of a table and its expected counts, laid out as
            the data came.
        reps : int, optional
            Replicates, spread over the draws; by default one for each, up to 4,000.
        rng, n_jobs, progress
            As in :meth:`lr_test`.

        Returns
        -------
        PredictiveCheck

        Examples
        --------
        >>> table = oc.datasets.load("dreams")
        >>> res = oc.AssociationModel(table, kind="U").fit_eap(rng=1)
        >>> check = res.posterior_predictive(lambda t: t.max().max(), 200, rng=1)
        >>> len(check.replicates)
        200
        """
        fit = without_prior(self._fit) if statistic == "g2" else self._fit
        reps = min(len(self._x), 4000) if reps is None else reps
        run = Run(reps, rng, n_jobs, progress)
        return PredictiveCheck(fit, self._x, statistic, run)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, with a variable for each parameter.

        A "/" in a name becomes "|", and "chain" and "draw" get a final "_".
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "This needs ArviZ: pip install 'ordcat[arviz]'."
            ) from error
        names = unique_names(
            f"{name}_" if name in ("chain", "draw") else name.replace("/", "|")
            for name in self._fit.data.names
        )
        posterior = dict(zip(names, self._draws.transpose(2, 0, 1).copy(), strict=True))
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def plot_posterior(self, params: Any = None, *, ax: Any = None) -> Any:
        """Draw the densities of some parameters, by name, and return the figure."""
        title = "posterior density"
        return distributions.densities(self.draws, params, self._shown, title, ax)

    def plot_trace(self, param: str | None = None, *, ax: Any = None) -> Any:
        """Draw a parameter's chains, by default the worst mixed; return the figure."""
        name = self.ess[self._shown].fillna(np.inf).idxmin() if param is None else param
        return distributions.trace(self.draws, name, ax)

    def _parameter_table(self, alpha: float) -> pd.DataFrame:
        columns = {"mean": self.params, "sd": self.bse, "median": self.median}
        table = pd.DataFrame(columns)
        table[summary.interval_names(alpha)] = self.conf_int(alpha)
        table["R-hat"] = [number(value, 2) for value in self.rhat]
        return table.loc[self._shown]

    def _facts(self) -> list[tuple[str, str]]:
        chains, length, _ = self._draws.shape
        has_table = self._family.parts.table_fit is not None
        return [
            ("Estimator", "posterior mean"),
            ("Cases", count(self.nobs)),
            ("Sampler", self._method),
            ("Draws", f"{chains} chains of {length:,}"),
            ("G² at the mean", number(self.deviance))
            if has_table
            else ("Log-likelihood at the mean", number(self.llf, 3)),
            ("Converged", "yes" if self.converged else "NO"),
            ("Largest R-hat", number(self.rhat.max(), 3)),
            ("Least effective size", number(self.ess.min(), 0)),
        ]

    def _error_note(self) -> list[str]:
        return []


def _check_no_method(method: str | None) -> None:
    if method is not None:
        raise InferenceError(
            f"method={method!r} is for the results of fit() or fit_map(). Intervals "
            "from draws are credible intervals: leave method out."
        )

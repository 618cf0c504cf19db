"""The estimators that every model has."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from ordcat import _progress
from ordcat._common import (
    MAX_DENSE_ENTRIES,
    Array,
    Limit,
    Seed,
    check_choice,
    check_count,
    entropy_of,
    warn,
)
from ordcat.exceptions import SpecificationError
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import better_from
from ordcat.likelihood.specification import Estimator
from ordcat.models.posterior import PosteriorResults
from ordcat.models.results import Results
from ordcat.models.specified import SpecifiedModel, parameter_point, posterior_of
from ordcat.priors import Prior

FitResults = TypeVar("FitResults", bound=Results)
DrawResults = TypeVar("DrawResults", bound=PosteriorResults)
_DEFAULT_CHAINS = 16


class Model(SpecifiedModel, Generic[FitResults, DrawResults]):
    """A model with its three estimators."""

    _results_class: type[FitResults]
    _posterior_class: type[DrawResults]

    def _fit_for(self, estimator: Estimator) -> Fit:
        return Fit.of(self._family, estimator)

    def _fitted(
        self, estimator: Estimator, progress: bool | None, start: Array | None = None
    ) -> FitResults:
        with _progress.showing("fitting", progress):
            fit = self._fit_for(estimator)
            if start is not None and not fit.parameterization.convex:
                fit = better_from(fit, start)
        return announced(self._results_class(self, fit))

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str | None = None,
        n_starts: int | None = None,
        rng: Seed = None,
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str = "nonrobust",
        use_t: bool | None = None,
        disp: Any = None,
        full_output: Any = None,
        progress: bool | None = None,
    ) -> FitResults:
        """Maximise the likelihood under the constraints.

        Parameters
        ----------
        start_params : array_like, optional
            Where there may be local maxima, one more start beside the model's own.
        method : str, optional
            A published algorithm, by the name that the class lists. The default is
            more reliable than any of them.
        n_starts : int, optional
            The number of starts where there may be local maxima.
        rng : int or Generator, optional
            For the random starts. Without it, every call gives the same answer.
        maxiter : int, optional
            The most iterations of each stage of the solver.
        tol : float, optional
            The tolerance for the gradient per case.
        cov_type : {"nonrobust"}
            As in statsmodels. :class:`LogitModel` has sandwiches too. For design-based
            errors, build the model with ``survey=``.
        use_t : bool, optional
            Whether p values and intervals use t on the cases less the parameters. A
            survey design always uses t on its own df.
        disp, full_output
            Accepted as in statsmodels; nothing is printed.
        progress : bool, optional
            Whether to count the solver's steps; by default only in long runs.

        Returns
        -------
        Results

        Examples
        --------
        >>> table = oc.datasets.load("siblings_happiness")
        >>> res = oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()
        >>> round(res.deviance, 3), res.df_resid, res.n_active
        (8.359, 3, 1)
        """
        start = None
        if start_params is not None:
            start = parameter_point(start_params, self._family.data.names).x
        check_choice("cov_type", cov_type, ("nonrobust",))
        estimator = _estimator(n_starts, rng, maxiter, tol)
        if method is not None:
            check_choice("method", method, (None, *self._family.methods))
        return self._fitted(
            replace(estimator, method=method, use_t=bool(use_t)), progress, start
        )

    def fit_map(
        self,
        prior: Prior | None = None,
        *,
        n_starts: int | None = None,
        rng: Seed = None,
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str = "posterior",
        progress: bool | None = None,
    ) -> FitResults:
        """Find the posterior mode under the constraints; it is finite where ML is not.

        Parameters
        ----------
        prior : Prior, optional
            One of :mod:`ordcat.priors`. The default is ``Jeffreys()``;
            ``CloggEliason()`` where estimated scores multiply; and
            ``MarginPreserving()`` for latent classes.
        n_starts, rng, maxiter, tol, progress
            As in :meth:`fit`.
        cov_type : {"posterior", "information"}
            Whether standard errors come from the curvature of the log posterior, or
            from that of the likelihood alone, as is usual for Firth's estimate.

        Returns
        -------
        Results
            Its tests and bootstraps refit with the same prior.

        Examples
        --------
        >>> table = oc.datasets.load("death_penalty")
        >>> res = oc.LogitModel(table, "defendant * victim").fit_map()
        >>> res.prior, round(float(res.params["Intercept"]), 3)
        (Jeffreys(), -1.916)
        """
        prior = self._family.default_prior(False) if prior is None else prior
        self._family.check_prior(prior, False)
        check_choice("cov_type", cov_type, ("posterior", "information"))
        estimator = _estimator(n_starts, rng, maxiter, tol)
        return self._fitted(
            replace(estimator, prior=prior, cov_type=cov_type), progress
        )

    def fit_eap(
        self,
        prior: Prior | None = None,
        *,
        draws: int = 500,
        chains: int | None = None,
        rng: Seed = None,
        method: str | None = None,
        progress: bool | None = None,
    ) -> DrawResults:
        """Draw from the posterior, truncated to the constraints, and take its mean.

        Parameters
        ----------
        prior : Prior, optional
            As in :meth:`fit_map`, but ``Dirichlet(1)`` for latent classes.
        draws : int
            The draws that are kept of each chain, after its warm-up.
        chains : int, optional
            They run as one batch, so many cost little more than a few; 16 by default.
        rng : int or Generator, optional
        method : str, optional
            ``"hmc"``, Hamiltonian steps that reflect at the constraints, or
            ``"metropolis"``, a random walk. Latent classes have ``"gibbs"``.
        progress : bool, optional
            Whether to show a progress bar; by default only in long runs.

        Returns
        -------
        PosteriorResults

        Examples
        --------
        >>> res = oc.ProbabilityModel([6, 2]).fit_eap(oc.priors.Dirichlet(1), rng=1)
        >>> res.params.round(1).tolist()
        [0.7, 0.3]
        """
        self._family.refuse_unknown_peak("Posterior draws")
        self._family.sampling.require_likelihood(
            "Posterior draws", "Use fit() or fit_map(), with bootstrap()."
        )
        prior = self._family.default_prior(True) if prior is None else prior
        self._family.check_prior(prior, True)
        posterior = posterior_of(self)
        method = posterior.samplers[0] if method is None else method
        check_choice("method", method, posterior.samplers)
        draws = check_count("draws", draws, 8)
        chains = _DEFAULT_CHAINS if chains is None else check_count("chains", chains)
        size = float(draws) * chains * len(self._family.data.names)
        cure = "Ask for fewer draws."
        MAX_DENSE_ENTRIES.check(size, "Draws times chains times parameters", cure)
        generator = np.random.default_rng(entropy_of(rng))
        with _progress.showing("sampling", progress, draws):
            found = posterior.draw(prior, method, draws, chains, generator)
        found = np.ascontiguousarray(found.transpose(1, 0, 2))
        return announced(self._posterior_class(self, prior, method, found))


def _estimator(
    n_starts: int | None, rng: Seed, maxiter: int | None, tol: float | None
) -> Estimator:
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < 1):
        raise SpecificationError(f"tol must be a small positive number, not {tol!r}.")
    if n_starts is not None:
        n_starts = check_count("n_starts", n_starts)
        Limit(100_000).check(n_starts, "Starts", "Ask for fewer.")
    seed = 0 if rng is None else entropy_of(rng)
    maxiter = None if maxiter is None else check_count("maxiter", maxiter)
    return Estimator(None, n_starts, seed, maxiter, tol)


def announced(results: FitResults) -> FitResults:
    """Warn of all that the user must know about fresh results."""
    for warning in results._warnings:
        warn(str(warning), type(warning))
    return results

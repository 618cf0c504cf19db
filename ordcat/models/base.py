"""What every model shares: its estimators, and its place in statsmodels."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ordcat._common import (
    MAX_DENSE_ENTRIES,
    Array,
    Seed,
    check_choice,
    check_count,
    check_limit,
    listing,
)
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Constraint, joined
from ordcat.exceptions import DataWarning, SpecificationError, _warn
from ordcat.inference.protocol import Estimates
from ordcat.inference.replicates import entropy_of, progress_bar
from ordcat.models.chart import Chart, Estimator
from ordcat.models.fit import ONLY, Fit
from ordcat.priors import Prior
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import WeightedSum
from ordcat.storage import Stored
from ordcat.tables.table import Sample, Table


class Model(Stored, LikelihoodModel):
    """A table, constraints and options; all else is derived from these."""

    _fit_class: ClassVar[type[Fit]]
    _results_class: ClassVar[Any]
    _posterior_class: ClassVar[Any]
    _methods: ClassVar[tuple[str, ...]] = ()
    _samplers: ClassVar[tuple[str, ...]] = ("hmc", "metropolis")
    _default_chains: ClassVar[int] = 16

    _fixed: tuple[str, ...]  # the variables whose joint margin is fixed by design
    _counts: Array  # (1, outcomes)
    _names: pd.Index  # of the parameters
    _numeric: Sequence[str] = ()  # the variables that enter as numbers

    def _start_up(self, table: Table, constraints: Any, **options: Any) -> None:
        """Build from the user's input, and object to what is wrong with it."""
        self._build(table, joined(constraints), options)
        rows = self._chart.rows
        table.require_order(self._ordered)
        self._check_constraints()
        if rows.undefined:
            _warn(
                "These constraints rest on cells that cannot occur, and were left out: "
                f"{listing(map(repr, rows.undefined), 4)}. Restrict the others with "
                ".sel() to avoid this.",
                DataWarning,
            )

    def _build(
        self, table: Table, constraint: Constraint, options: dict[str, Any]
    ) -> None:
        self._table, self._constraint, self._options = table, constraint, options
        self._penalties: dict[Any, Penalty] = {}
        self._prepare(**options)
        LikelihoodModel.__init__(self, self._counts[0].copy())
        self.data.xnames, self.data.ynames = list(self._names), "count"

    def _prepare(self, *args: Any, **options: Any) -> None:
        """Set ``_fixed``, ``_counts`` and ``_names``."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        return {"table": self._table, "constraint": self._constraint, **self._options}

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        model = cls.__new__(cls)
        model._build(state.pop("table"), state.pop("constraint"), state)
        return model

    def _changed(self, **changes: Any) -> Self:
        return self._from_state(**self._state() | changes)

    def _variant(self, name: str) -> Self:
        model = self._changed(constraint=Constraint(name, (self._constraint,)))
        model._check_constraints()
        return model

    def _check_constraints(self) -> None:
        self._chart.check_consistent()

    def _lifted(self, table: Table) -> Self:
        """This model on a table with more covariates, where that is the same model."""
        return self

    @cached_property
    def _chart(self) -> Chart:
        raise NotImplementedError

    @cached_property
    def _public_chart(self) -> Chart:
        """The chart whose x is the public parameters."""
        raise NotImplementedError

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _formula(self) -> str:
        return ""

    @property
    def _ordered(self) -> frozenset[str]:
        """The variables whose order of levels matters."""
        return self._chart.rows.ordered

    @property
    def _description(self) -> str:
        name = f"{self._title} {self._formula}".strip()
        if len(self._chart.rows):
            return f"{name} with {self._constraint!r}"
        return name + (", unconstrained" if self._constraint._op != "all" else "")

    def __repr__(self) -> str:
        levels = self._table.levels
        shape = listing((f"{name} ({len(levels[name])})" for name in levels), 6)
        return f"<{type(self).__name__}: {self._description}; variables {shape}>"

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each variable, in the order that is used."""
        return {name: labels.tolist() for name, labels in self._table.levels.items()}

    @property
    def nobs(self) -> float:
        """The number of cases that are used."""
        total = float(self._table.counts.sum())
        return int(total) if total.is_integer() else total

    def _estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        """Fit each member of a stack; ``warm`` is the fit to the user's data."""
        raise NotImplementedError

    def _default_prior(self, sampling: bool) -> Prior:
        raise NotImplementedError

    def _setting(self, exact: bool) -> Any:
        raise NotImplementedError

    def _draw(
        self, prior: Prior, method: str, draws: int, chains: int, seed: int, bar: Any
    ) -> Array:
        """Posterior draws of the parameters, as (draws, chains, parameters)."""
        raise NotImplementedError

    def _penalty(
        self, prior: Prior | None, sampling: bool = False, exact: bool = False
    ) -> Penalty | None:
        if prior is None:
            return None
        if not isinstance(prior, Prior):
            raise SpecificationError(
                "prior must be one of oc.priors, as in oc.priors.Jeffreys(), not "
                f"{prior!r}."
            )
        if (key := (prior, sampling, exact)) not in self._penalties:
            self._penalties[key] = prior._penalty(self._setting(exact), sampling)
        return self._penalties[key]

    def _fitted(self, estimator: Estimator) -> Fit:
        estimates = self._estimate(self._table.sample, estimator, None)
        return self._fit_class(self, estimator, estimates)

    def _results(
        self,
        prior: Prior | None,
        method: str | None,
        n_starts: int | None,
        rng: Seed,
        maxiter: int | None,
        tol: float | None,
        cov_type: str = "posterior",
    ) -> Any:
        check_choice("cov_type", cov_type, ("posterior", "information"))
        if method is not None:
            check_choice("method", method, (None, *self._methods))
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < 1):
            raise SpecificationError(
                f"tol must be a small positive number, not {tol!r}."
            )
        if n_starts is not None:
            n_starts = check_count("n_starts", n_starts)
            check_limit(n_starts, 100_000, "Starts", "Ask for fewer.")
        estimator = Estimator(
            method,
            n_starts,
            0 if rng is None else entropy_of(rng),
            None if maxiter is None else check_count("maxiter", maxiter),
            tol,
            prior,
            cov_type,
        )
        return self._results_class(self._fitted(estimator))._announced()

    def fit(
        self,
        *,
        method: str | None = None,
        n_starts: int | None = None,
        rng: Seed = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> Any:
        """Maximise the likelihood under the constraints.

        Parameters
        ----------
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
        return self._results(None, method, n_starts, rng, maxiter, tol)

    def fit_map(
        self,
        prior: Prior | None = None,
        *,
        n_starts: int | None = None,
        rng: Seed = None,
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str = "posterior",
    ) -> Any:
        """Find the posterior mode under the constraints; it is finite where ML is not.

        Parameters
        ----------
        prior : Prior, optional
            One of :mod:`ordcat.priors`. The default is ``Jeffreys()``;
            ``CloggEliason()`` where estimated scores multiply; and
            ``MarginPreserving()`` for latent classes.
        n_starts, rng, maxiter, tol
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
        prior = self._default_prior(False) if prior is None else prior
        return self._results(prior, None, n_starts, rng, maxiter, tol, cov_type)

    def fit_eap(
        self,
        prior: Prior | None = None,
        *,
        draws: int = 500,
        chains: int | None = None,
        rng: Seed = None,
        method: str | None = None,
        progress: bool | None = None,
    ) -> Any:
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
        prior = self._default_prior(True) if prior is None else prior
        method = self._samplers[0] if method is None else method
        check_choice("method", method, self._samplers)
        draws = check_count("draws", draws, 8)
        chains = (
            self._default_chains if chains is None else check_count("chains", chains)
        )
        check_limit(
            float(draws) * chains * len(self._names),
            MAX_DENSE_ENTRIES,
            "Draws times chains times parameters",
            "Ask for fewer draws.",
        )
        with progress_bar(draws, progress, "sampling") as bar:
            found = self._draw(prior, method, draws, chains, entropy_of(rng), bar)
        found = np.ascontiguousarray(found.transpose(1, 0, 2))
        return self._posterior_class(self, prior, method, found)._announced()

    def _point(self, params: Any) -> Point:
        if isinstance(params, pd.Series) and set(params.index) == set(self._names):
            params = params[self._names]
        values = np.array(params, dtype=float)
        if values.shape != (len(self._names),):
            raise SpecificationError(
                f"params has shape {values.shape}, but the model has "
                f"{len(self._names)} parameters: {listing(self._names)}."
            )
        return Point(np.where(np.isnan(values), 0.0, values)[None])

    @cached_property
    def _public_energy(self) -> WeightedSum:
        return WeightedSum(self._public_chart.likelihood(self._counts))

    # Poisson likelihoods are shifted by this, to equal the multinomial one at the fit.
    _llf_shift = 0.0

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without the multinomial coefficient."""
        return self._llf_shift - float(
            self._public_energy.value(self._point(params), ONLY)[0]
        )

    def score(self, params: Any) -> Array:
        """The gradient of :meth:`loglike`."""
        return -self._public_energy.gradient(self._point(params), ONLY)[0]

    def hessian(self, params: Any) -> Array:
        """The matrix of second derivatives of :meth:`loglike`."""
        terms = self._public_energy.curvature(self._point(params), ONLY)
        return -assemble(terms, 1, len(self._names))[0]

    def information(self, params: Any) -> Array:
        """The observed information: minus :meth:`hessian`."""
        return -self.hessian(params)


def unique_names(names: Iterable[str]) -> pd.Index:
    """Parameter names; labels with commas or brackets could make two alike."""
    index = pd.Index(list(names))
    if index.is_unique:
        return index
    repeat = pd.Series(0, index).groupby(level=0).cumcount()
    return pd.Index([f"{name}.{k}" if k else name for name, k in repeat.items()])

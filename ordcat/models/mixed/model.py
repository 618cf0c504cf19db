"""Ordinal regression with normal random effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from statsmodels.tools import numdiff

from ordcat._common import Array, Limit, check_count
from ordcat.exceptions import SpecificationError
from ordcat.families.mixed.family import MixedFamily
from ordcat.families.mixed.nodes import settled_fit
from ordcat.families.mixed.posterior import MixedPosterior
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.specification import Estimator
from ordcat.models.base import Model
from ordcat.models.logit.predictions import predicted_levels
from ordcat.models.logit.reading import Reading
from ordcat.models.mixed.reading import read_mixed
from ordcat.models.mixed.results import MixedLogitPosterior, MixedLogitResults
from ordcat.models.specified import parameter_point
from ordcat.priors import BoundaryAvoiding, Prior
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import dense
from ordcat.solvers.problem import ONLY
from ordcat.tables.read import read_table
from ordcat.tables.survey.design import SurveyDesign

_MOST_POINTS = Limit(20_000)


class MixedLogitModel(Model[MixedLogitResults, MixedLogitPosterior]):
    """A logit model for an ordinal or binary response in clustered or repeated data.

    Each cluster shifts the logits of its cases by normal random effects. Slopes
    compare cases within one cluster; quantities and predictions are averaged over the
    clusters. Cases with missing values or cluster labels are dropped and counted.

    Parameters
    ----------
    table : DataFrame or Series
        A crosstab or a Series of counts, with the clusters among its variables. For a
        row a case, use :meth:`from_formula`.
    formula : str
        With random terms as in lme4: ``(1 | a)``; a slope, ``(1 + x | a)``; without
        their correlation, ``(1 + x || a)``; nested, ``(1 | a/b)``; or crossed,
        ``(1 | a) + (1 | b)``.
    link : {"cumulative", "adjacent", "continuation", "baseline"}
        As in :class:`LogitModel`; the last is for two levels.
    distr, nonparallel, constraints, levels
        As in :class:`LogitModel`.

    Examples
    --------
    >>> data = oc.datasets.load("pain_trial", long=True)
    >>> model = oc.MixedLogitModel.from_formula(
    ...     "pain ~ C(dose) + week + (1 | patient)", data,
    ...     constraints=oc.coef("C(dose)").decreasing())
    >>> model.fit().converged
    True
    """

    _family: MixedFamily
    _results_class = MixedLogitResults
    _posterior_class = MixedLogitPosterior
    _posterior_kind = MixedPosterior

    def __init__(
        self,
        table: Any,
        formula: str,
        *,
        link: str = "cumulative",
        distr: str = "logit",
        nonparallel: str | None = None,
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        read = read_table(table, levels)
        frame = read.index(read.codes).to_frame(index=False)
        options = {
            "link": link,
            "distr": distr,
            "nonparallel": nonparallel,
            "constraints": constraints,
        }
        found = read_mixed(formula, frame, Reading(read.counts), options)
        doubts = {
            v: doubt for v, doubt in read.doubts.items() if v in found.table.levels
        }
        self._specify(replace(found, table=replace(found.table, doubts=doubts)))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        freq_weights: Any = None,
        subset: Any = None,
        survey: SurveyDesign | None = None,
        trials: Any = None,
        offset: Any = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from long data.

        Parameters
        ----------
        formula : str
            As in ``"pain ~ C(dose) + week + (1 | patient)"``.
        data, freq_weights, subset, trials, offset, eval_env
            As in :meth:`LogitModel.from_formula`. Counts are cases of one cluster.
        survey : None
            A design is refused: its weights do not say how clusters were sampled.
        **options
            As for the class.
        """
        reading = Reading(freq_weights, subset, survey, trials, offset, eval_env)
        return cls._specified(read_mixed(formula, data, reading, options))

    def _fit_for(self, estimator: Estimator) -> Fit:
        if self._family.specification.nodes is None:
            return settled_fit(self._family, estimator)
        return super()._fit_for(estimator)

    def _with_nodes(self, nodes: int | None) -> Self:
        if nodes is None:
            return self
        sizes = self._family.data.sizes
        if (nodes := check_count("nodes", nodes)) > 1 and len(sizes) > 1:
            raise SpecificationError(
                "With several grouping factors the integral does not split by "
                "cluster, so only Laplace's method applies. Leave nodes out."
            )
        Limit(200).check(nodes, "Nodes", "Ask for fewer.")
        _MOST_POINTS.check(
            nodes ** sizes[0], "Nodes for all effects of a cluster", "Ask for fewer."
        )
        return self._holding(self._family.changed(nodes=nodes))

    def fit(
        self, start_params: Any = None, *, nodes: int | None = None, **options: Any
    ) -> MixedLogitResults:
        """Maximise the likelihood, with the random effects integrated out.

        Parameters
        ----------
        start_params : array_like, optional
        nodes : int, optional
            Of adaptive Gauss-Hermite quadrature, for each effect; 1 is Laplace's
            method. By default they are raised until the estimates settle. With several
            grouping factors there is only Laplace's method.
        **options
            As in :meth:`LogitModel.fit`, but for the sandwich.

        Returns
        -------
        MixedLogitResults
        """
        if "cov_kwds" in options or options.get("cov_type") == "cluster":
            raise SpecificationError(
                "A mixed model allows for clusters by its random terms. Add one for "
                "these, as in (1 | site), or use the sandwich in LogitModel."
            )
        model = self._with_nodes(nodes)
        return super(MixedLogitModel, model).fit(start_params, **options)

    def fit_map(
        self, prior: Prior | None = None, *, nodes: int | None = None, **options: Any
    ) -> MixedLogitResults:
        """Find the posterior mode; by default no variance is 0, and no slope infinite.

        Parameters
        ----------
        prior : Prior, optional
            ``BoundaryAvoiding()``, the default, or ``Normal(variance)`` for the fixed
            effects beside it.
        nodes : int, optional
            As in :meth:`fit`.
        **options
            As in :meth:`LogitModel.fit_map`.

        Returns
        -------
        MixedLogitResults
        """
        return super(MixedLogitModel, self._with_nodes(nodes)).fit_map(prior, **options)

    def fit_eap(
        self, prior: Prior | None = None, *, nodes: int | None = None, **options: Any
    ) -> MixedLogitPosterior:
        """Draw the fixed effects and covariances from their posterior.

        Parameters
        ----------
        prior, nodes
            As in :meth:`fit_map`.
        **options
            As in :meth:`LogitModel.fit_eap`.

        Returns
        -------
        PosteriorResults
            With all that :class:`MixedLogitResults` has.
        """
        MixedPosterior(self._family).check_grouping()
        model = self._with_nodes(nodes) if nodes else self._settled
        return super(MixedLogitModel, model).fit_eap(prior, **options)

    @cached_property
    def _settled(self) -> Self:
        """With as many nodes as these data need."""
        mode = self._fit_for(Estimator(prior=BoundaryAvoiding()))
        return self._with_nodes(cast(MixedFamily, mode.family).specification.nodes)

    def _integrated(self, params: Any) -> tuple[float, Array]:
        """The log-likelihood and its gradient in the reported parameters."""
        parameterization = self._settled._family.parameterization
        x = parameterization.working(parameter_point(params, self._family.data.names).x)
        llf, gradient = parameterization.of_data(x, ONLY)
        slopes = dense(Point(x).jacobian(parameterization.params).single())
        return float(llf[0]), np.linalg.lstsq(slopes.T, gradient[0], rcond=None)[0]

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with the random effects integrated out."""
        return self._integrated(params)[0]

    def score(self, params: Any) -> Array:
        """The gradient of :meth:`loglike`."""
        return self._integrated(params)[1]

    def hessian(self, params: Any) -> Array:
        """The second derivatives of :meth:`loglike`, by differences of its gradient."""
        values = parameter_point(params, self._family.data.names).x[0]
        found = numdiff.approx_fprime(values, self.score, 1e-5, centered=True)
        return (found + found.T) / 2

    def predict(self, params: Any, exog: Any = None) -> Any:
        """The probabilities at given parameters, averaged over the clusters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            New data; by default the model's own.
        """
        at = parameter_point(params, self._family.data.names)
        return predicted_levels(self._family, at.x, exog)

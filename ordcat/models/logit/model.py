"""Logit models for binary, nominal and ordinal responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from ordcat._common import Seed, check_choice
from ordcat.exceptions import SpecificationError
from ordcat.families.logit.family import LogitFamily
from ordcat.models.cells.model import CellModel
from ordcat.models.logit.predictions import predicted_levels
from ordcat.models.logit.reading import Reading, read_regression, specification_of
from ordcat.models.logit.results import LogitPosterior, LogitResults
from ordcat.models.specified import parameter_point
from ordcat.tables.covariates import Evaluated
from ordcat.tables.formula import (
    Formula,
    caller_names,
    parse_formula,
    quoted,
)
from ordcat.tables.read import read_table
from ordcat.tables.survey import sandwich
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import Table


class LogitModel(CellModel[LogitResults, LogitPosterior]):
    """A logit model for a binary, nominal or ordinal response.

    A positive slope goes with higher levels of the response; a binary model gives
    the log odds of the last level. Cases with missing values are dropped and counted.

    Parameters
    ----------
    table : DataFrame, Series or array_like
        A crosstab, a Series of counts or an array.
    formula : str, optional
        As in ``"y ~ C(x1, Sum) + age"``. Numbers are covariates unless they stand in
        ``C()``. The default response is the last variable, and the default terms are
        the main effects of the others, as factors.
    link : {"baseline", "adjacent", "cumulative", "continuation", "stereotype"}
        Each level against the first, with its own slopes; or, with common slopes,
        level j + 1 against j, above j against at most j (proportional odds:
        ``logit P(y <= j) = threshold - x @ slopes``), or above j against j. The
        stereotype model multiplies common slopes by an estimated score for each level.
    distr : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        For binary, cumulative and continuation models.
    nonparallel : str, optional
        Terms of the formula that get a slope at each threshold, as in ``"age + C(g)"``.
    scale : str, optional
        Terms for the logarithm of the latent scale, by which logits are divided.
    constraints : Constraint, str or list, optional
    levels : dict, optional
        The labels of variables, from low to high.
    structural_zeros : array_like or DataFrame of bool, optional
        Patterns of the predictors that cannot occur: all their cells are True.

    Examples
    --------
    >>> table = oc.datasets.load("siblings_happiness")
    >>> rising = oc.coef("siblings").increasing()
    >>> res = oc.LogitModel(table, link="cumulative", constraints=rising).fit()
    >>> res.active_constraints["label"].tolist()
    ['siblings[6-7] <= siblings[8+]']
    """

    _family: LogitFamily
    _results_class = LogitResults
    _posterior_class = LogitPosterior

    def __init__(
        self,
        table: Any,
        formula: str | None = None,
        *,
        link: str = "baseline",
        distr: str = "logit",
        nonparallel: str | None = None,
        scale: str | None = None,
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        structural_zeros: Any = None,
    ) -> None:
        read = read_table(table, levels)
        response, parsed = _response_and_terms(read, formula)
        evaluated = Evaluated(caller_names(f"{parsed.terms} + {scale or 1}"), {})
        self._specify(
            specification_of(
                read,
                table,
                response,
                parsed,
                evaluated,
                link=link,
                distr=distr,
                nonparallel=nonparallel,
                scale=scale,
                constraints=constraints,
                structural_zeros=structural_zeros,
            )
        )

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
            As in ``"y ~ C(dose) + age"``.
        data : DataFrame
            A row for each case, or for each pattern of answers.
        freq_weights : str or array_like, optional
            The count of each row, or the name of its column.
        subset : array_like, optional
            A mask or index labels of the rows to use.
        survey : SurveyDesign, optional
            Makes errors and tests design-based, and ``subset`` a domain.
        trials : str, int or array_like, optional
            The number of trials in each row; the response then counts the successes.
            Under a survey design without clusters, each row is a cluster.
        offset : str or array_like, optional
            A column, or an expression such as ``"np.log(time)"``, with a slope of 1.
        eval_env : patsy.EvalEnvironment, dict or int, optional
            Where the formula finds names that are no columns; by default the caller.
        **options
            As for the class.

        Examples
        --------
        >>> data = oc.datasets.load("death_penalty", long=True)
        >>> model = oc.LogitModel.from_formula("penalty ~ victim", data,
        ...                                    freq_weights="count")
        >>> model.fit().params.round(2).tolist()
        [-1.81, -1.06]
        """
        reading = Reading(freq_weights, subset, survey, trials, offset, eval_env)
        return cls._specified(read_regression(formula, data, reading, options)[0])

    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        method: str | None = None,
        n_starts: int | None = None,
        rng: Seed = None,
        maxiter: int | None = None,
        tol: float | None = None,
        use_t: bool | None = None,
        disp: Any = None,
        full_output: Any = None,
        progress: bool | None = None,
    ) -> LogitResults:
        """Maximise the likelihood under the constraints.

        Parameters
        ----------
        start_params : array_like, optional
            Where there may be local maxima, one more start beside the model's own.
        cov_type : {"nonrobust", "cluster", "HC0", "HC1"}
            The model's own errors, or sandwich errors by cluster or by case. Intervals
            and tests of order follow them, on the df that the clusters leave to each
            estimate. Slopes are then averages over the population; for effects within
            clusters, use :class:`MixedLogitModel`.
        cov_kwds : dict, optional
            ``{"groups": data["id"]}`` for clusters. With ``"use_correction": False``
            the errors lose statsmodels' factor for small samples.
        method, n_starts, rng, maxiter, tol, use_t, disp, full_output, progress
            As in :meth:`ProbabilityModel.fit`.

        Returns
        -------
        LogitResults

        Examples
        --------
        >>> data = oc.datasets.load("pain_trial", long=True)
        >>> model = oc.LogitModel.from_formula("pain ~ week", data, link="cumulative")
        >>> clusters = {"groups": data["patient"]}
        >>> model.fit(cov_type="cluster", cov_kwds=clusters).df_design
        119
        """
        model = self._with_errors(cov_type, cov_kwds or {})
        results = super(LogitModel, model).fit(
            start_params,
            method=method,
            n_starts=n_starts,
            rng=rng,
            maxiter=maxiter,
            tol=tol,
            use_t=use_t,
            progress=progress,
        )
        results.model = self
        return results

    def _with_errors(self, cov_type: str, options: Mapping[str, Any]) -> Self:
        check_choice("cov_type", cov_type, sandwich.KINDS)
        family = self._family
        table = family.table
        if options and cov_type != "cluster":
            raise SpecificationError("cov_kwds= goes with cov_type='cluster'.")
        if table.survey and not table.survey.sandwich and cov_type != "nonrobust":
            raise SpecificationError(
                "A survey design has its own sandwich errors. Leave cov_type out, and "
                "name the clusters in SurveyDesign."
            )
        if cov_type == "nonrobust" and not (table.survey and table.survey.sandwich):
            return self
        units = None
        if cov_type != "nonrobust":
            units = sandwich.sandwich_units(
                table,
                family.data.response,
                family.specification.trials,
                family.parameterization.n,
                cov_type,
                options,
            )
        return self._holding(family.changed(table=replace(table, survey=units)))

    def predict(self, params: Any, exog: Any = None) -> Any:  # type: ignore[override]
        """The probability of each level, or of the last of two, at given parameters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            New data; by default the model's own.
        """
        at = parameter_point(params, self._family.data.names)
        return predicted_levels(self._family, at.x, exog)


def _response_and_terms(table: Table, formula: str | None) -> tuple[str, Formula]:
    if formula is None:
        names = [
            quoted(v) if table.levels[v].dtype.kind not in "iuf" else f"C({quoted(v)})"
            for v in table.variables[:-1]
        ]
        terms = parse_formula(" + ".join(names) or "1", table.variables)
        return table.variables[-1], terms
    parsed = parse_formula(formula, table.variables)
    response = parsed.left or [v for v in table.variables if v not in parsed.right][-1:]
    if len(response) != 1:
        raise SpecificationError(f"{formula!r} must name one response, as in 'y ~ x'.")
    return response[0], parsed

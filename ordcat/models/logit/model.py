"""Logit models for binary, nominal and ordinal responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ordcat._common import check_choice, listing
from ordcat.constraints.algebra import joined
from ordcat.exceptions import DataError, SpecificationError
from ordcat.families.logit.family import LogitFamily
from ordcat.families.logit.specification import LINKS, LogitSpecification
from ordcat.models.cells.model import CellModel
from ordcat.models.logit.predictions import predicted_levels
from ordcat.models.logit.results import LogitPosterior, LogitResults
from ordcat.models.specified import parameter_point
from ordcat.solvers.distributions import DISTRIBUTIONS
from ordcat.tables.covariates import Covariates, Evaluated, read_with_covariates
from ordcat.tables.formula import (
    Formula,
    caller_names,
    described,
    names_in,
    parse_formula,
    quoted,
)
from ordcat.tables.order import is_no_and_yes
from ordcat.tables.read import read_table
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import Table
from ordcat.tables.trials import with_original_rows
from ordcat.tables.zeros import read_structural_zeros, settle_counts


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
            _specification(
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
        check_choice("missing", options.pop("missing", "drop"), ("drop",))
        levels = options.pop("levels", None)
        scale = _right_side("scale", options.get("scale"))
        table, parsed, evaluated = read_with_covariates(
            data, formula, freq_weights, subset, levels, eval_env, survey, scale, trials
        )
        response = _response(formula, parsed)
        labels = table.levels[response]
        # Alphabetical categories are what is left when a merge loses value labels.
        doubtful = table.doubts.get(response) == "alphabetical"
        if doubtful and len(labels) == 2 and not is_no_and_yes(labels):
            table.require_order([response])
        found = _specification(table, table, response, parsed, evaluated, **options)
        if trials is not None:
            rows = with_original_rows(found.table)
            found = replace(found, table=rows, trials=evaluated.trials)
        return cls._specified(found)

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


def _response(text: str, formula: Formula) -> str:
    if len(formula.left) != 1:
        raise SpecificationError(
            f"{text!r} must name one response, as in 'y ~ x'. Pass counts as "
            "freq_weights=, or successes with trials=."
        )
    return formula.left[0]


def _right_side(option: str, terms: Any) -> str | None:
    if isinstance(terms, list | tuple) and all(isinstance(t, str) for t in terms):
        terms = " + ".join(terms)
    if terms is not None and not isinstance(terms, str):
        raise SpecificationError(f"{option}= must name terms, as in 'age + C(group)'.")
    return (terms or "").strip().lstrip("~") or None


def _nonparallel_terms(
    text: str | None, covariates: Covariates, known: Sequence[str]
) -> tuple[str, ...]:
    if text is None:
        return ()
    design = covariates.design
    found = []
    parsed = parse_formula(text, known, lambda _: True)
    for term in described(parsed.terms).rhs_termlist:
        if not term.factors:
            continue
        if (effects := design.term(term.name())) is None:
            raise SpecificationError(
                f"nonparallel= names {term.name()!r}, which is no term of the formula "
                f"({design.terms}). Add it there too."
            )
        found.append(":".join(effects.factors))
    return tuple(dict.fromkeys(found))


def _check_options(link: str, distr: str, scale: Any, nonparallel: Any) -> None:
    latent = ("cumulative", "continuation")
    for option, given, links in (
        ("distr", distr != "logit", latent),
        ("scale", scale, latent),
        ("nonparallel", nonparallel, (*latent, "adjacent")),
    ):
        if given and link not in links:
            choices = listing(map(repr, links), 3, " or ")
            raise SpecificationError(f"{option}= needs link={choices}, not {link!r}.")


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


def _specification(
    table: Table,
    source: Any,
    response: str,
    formula: Formula,
    evaluated: Evaluated,
    *,
    link: str = "baseline",
    distr: str = "logit",
    nonparallel: str | None = None,
    scale: str | None = None,
    constraints: Any = None,
    structural_zeros: Any = None,
) -> LogitSpecification:
    check_choice("link", link, LINKS)
    check_choice("distr", distr, DISTRIBUTIONS)
    impossible = read_structural_zeros(table, structural_zeros, source)
    table = settle_counts(table, impossible, [response]).complete()
    if len(impossible):
        others = np.delete(impossible, table.axis(response), axis=1)
        cells = len(np.unique(others, axis=0)) * len(table.levels[response])
        if cells > len(impossible):
            raise DataError(
                "In a logit model every response is possible, so structural zeros "
                "must cover whole patterns of the predictors. Use LogLinearModel."
            )
    predictors = [name for name in table.variables if name != response]
    seen = np.flatnonzero(table.margin(table.axis(response)))
    outcomes = seen if len(seen) > 1 else np.arange(len(table.levels[response]))
    covariates = Covariates.of(table, predictors, formula, evaluated)
    if link != "baseline" and len(outcomes) == 2 and not covariates.spans_constant:
        # As with more levels, "0 +" does not take the threshold away.
        formula = formula._replace(terms=f"{formula.terms} + 1")
        covariates = Covariates.of(table, predictors, formula, evaluated)
    if len(outcomes) > 2:
        _check_options(link, distr, scale, nonparallel)
    known = [*table.variables, *formula.right]
    spread = None
    if text := _right_side("scale", scale):
        known += [name for code in evaluated.on_rows for name in names_in(code)]
        parsed = parse_formula(text, known)
        if response in parsed.right + parsed.left:
            raise SpecificationError(
                f"scale= must not name the response, {response!r}."
            )
        if parsed.factors:
            spread = Covariates.of(table, predictors, parsed, evaluated)
    nonparallel = _right_side("nonparallel", nonparallel)
    freed = _nonparallel_terms(nonparallel, covariates, known) * (len(outcomes) > 2)
    if link == "stereotype" and covariates.design.columns == ["Intercept"]:
        raise SpecificationError(
            "Without predictors there are no scores to estimate. Use link='baseline'."
        )
    return LogitSpecification(
        table,
        joined(constraints),
        response,
        outcomes,
        link,
        covariates,
        impossible,
        distr,
        freed,
        spread,
    )

"""Latent class models, ordered or not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ordcat._common import MAX_DENSE_PARAMETERS, Limit, check_choice, check_count
from ordcat.constraints.algebra import joined
from ordcat.exceptions import DataError, SpecificationError
from ordcat.families.latent.data import CLASS, LatentSpecification
from ordcat.families.latent.direct import DirectEffect
from ordcat.families.latent.family import LatentFamily
from ordcat.families.latent.posterior import LatentPosterior
from ordcat.families.latent.scores import KINDS
from ordcat.models.base import Model
from ordcat.models.latent.membership import WithCases, modal_class
from ordcat.models.latent.results import LatentClassPosterior, LatentClassResults
from ordcat.models.specified import parameter_point
from ordcat.tables.answers import read_answers
from ordcat.tables.covariates import Covariates, Evaluated, read_with_covariates
from ordcat.tables.formula import Formula, names_in, parse_formula, right_side
from ordcat.tables.frames import as_frame
from ordcat.tables.long import chosen_rows
from ordcat.tables.monotone import refuse_mono
from ordcat.tables.outcomes import Source
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import Table
from ordcat.tables.zeros import settle_counts


class LatentClassModel(WithCases, Model[LatentClassResults, LatentClassPosterior]):
    """Items that are independent within classes, which constraints can put in order.

    The latent variable is ``"class"``, with levels 1 to K in order of rising mean
    response, unless constraints set another order. ``fit(method="em")`` runs EM to
    the end, without the Newton steps that finish it by default.

    Parameters
    ----------
    table : DataFrame or Series
        A frame with a row of answers for each case (or for each pattern, with a
        column ``count``), a Series of pattern counts, or a crosstab.
    n_classes : int
    constraints : Constraint, str or list, optional
        Such as ``stochastic_order(items, by="class")``.
    levels : dict, optional
        The labels of items, from low to high.
    missing : {"keep", "drop"}
        Whether cases with missing answers are kept, as missing at random. Those that
        lack a covariate are always dropped.
    coding : {"dummy", "effect"}
        Of the logit parameters; the first level and class are the ones left out.
    association : {"U", "R", "C", "RC"}, optional
        Ties each item to the classes by a product of scores, which are equally spaced
        but for those of the classes ("R"), of the item's levels ("C"), or both.

    Examples
    --------
    >>> res = oc.LatentClassModel(oc.datasets.load("gender_roles"), n_classes=2).fit()
    >>> round(res.deviance, 2), res.df_resid
    (53.78, 20)
    """

    _family: LatentFamily
    _posterior_kind = LatentPosterior
    _results_class = LatentClassResults
    _posterior_class = LatentClassPosterior

    def __init__(
        self,
        table: Any,
        *,
        n_classes: int = 2,
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        missing: str = "keep",
        coding: str = "dummy",
        association: str | None = None,
    ) -> None:
        read = read_answers(table, levels)
        items = list(read.variables)
        formula = parse_formula("1", ())
        self._specify(
            _specification(
                read,
                items,
                formula,
                Evaluated({}, {}),
                n_classes,
                constraints,
                missing,
                coding,
                association,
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
        direct: Mapping[str, Any] | None = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from long data.

        Parameters
        ----------
        formula : str
            ``"y1 + y2 + y3 ~ 1"``, or with covariates of the class on the right.
        data : DataFrame
            A row for each case, or for each pattern of answers.
        freq_weights : str or array_like, optional
            The count of each row, or the name of its column.
        subset : array_like, optional
            A mask or index labels of the rows to use.
        survey : SurveyDesign, optional
            Makes errors and tests design-based, and ``subset`` a domain.
        direct : dict, optional
            Items, and the terms that also act on each directly, as ``{"y1": "sex"}``.
            They shift the logit of each of its levels, alike in all classes.
            Probabilities given the class alone are then at the mean of those terms.
        eval_env : patsy.EvalEnvironment, dict or int, optional
            Where the formula finds names that are no columns; by default the caller.
        **options
            As for the class.

        Examples
        --------
        >>> data = oc.datasets.load("gender_roles", long=True)
        >>> model = oc.LatentClassModel.from_formula(
        ...     "y1 + y2 + y3 + y4 ~ y5", data, freq_weights="count", n_classes=2
        ... )
        >>> model.fit().class_sizes.index.tolist()
        [1, 2]
        """
        levels = options.pop("levels", None)
        if direct is not None and not isinstance(direct, Mapping):
            raise SpecificationError(
                "direct= must map items to terms, as in {'y1': 'sex'}."
            )
        terms = {
            str(item): right_side("direct", text) or "1"
            for item, text in (direct or {}).items()
        }
        more = " + ".join(text for text in terms.values() if text != "1")
        refuse_mono(more, "a direct effect")
        table, parsed, evaluated = read_with_covariates(
            data, formula, freq_weights, subset, levels, eval_env, survey, more
        )
        if not parsed.left:
            raise SpecificationError(
                f"{formula!r} must have the items on the left, as in 'y1 + y2 + y3 ~ "
                "1'."
            )
        found = _specification(table, parsed.left, parsed, evaluated, **options)
        effects = tuple(
            _direct_effect(found, item, text, evaluated) for item, text in terms.items()
        )
        model = cls._specified(replace(found, direct=effects))
        frame = as_frame(data).copy(deep=False)
        rows = np.arange(len(frame))[chosen_rows(frame, subset)]
        model._source = Source(frame, rows, survey)
        return model

    @property
    def n_classes(self) -> int:
        """The number of classes."""
        return self._family.data.n_classes

    def predict(self, params: Any, exog: Any = None) -> pd.Series:
        """The most probable class of each case, at given parameters.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, optional
            New cases; by default the model's own.
        """
        at = parameter_point(params, self._family.data.names)
        return modal_class(
            self._family, self._family.parameterization.working(at.x), exog
        )


def _direct_effect(
    specification: LatentSpecification, item: str, terms: str, evaluated: Evaluated
) -> DirectEffect:
    check_choice("direct", item, specification.items)
    table = specification.table
    known = [
        *table.variables,
        *(n for code in evaluated.on_rows for n in names_in(code)),
    ]
    parsed = parse_formula(terms, known)
    if both := set(parsed.right) & set(specification.items):
        raise SpecificationError(
            f"direct= takes covariates, and {min(both)!r} is an item. For two items "
            "that depend on each other, join them into one."
        )
    covariates = Covariates.of(table, specification.covariates.names, parsed, evaluated)
    return DirectEffect.of(
        item, covariates, np.ones(len(covariates.design.columns), bool)
    )


def _specification(
    table: Table,
    items: list[str],
    formula: Formula,
    evaluated: Evaluated,
    n_classes: int = 2,
    constraints: Any = None,
    missing: str = "keep",
    coding: str = "dummy",
    association: str | None = None,
) -> LatentSpecification:
    check_choice("missing", missing, ("keep", "drop"))
    check_choice("coding", coding, ("dummy", "effect"))
    check_choice("association", association, (None, *KINDS))
    refuse_mono(formula.terms, "the logits of classes")
    if CLASS in items:
        raise DataError(
            "An item is named 'class', as the latent variable is. Rename it."
        )
    others = [name for name in table.variables if name not in items]
    table = settle_counts(table, np.zeros((0, 0)), items)
    table = table.complete(None if missing == "drop" else others)
    n_classes = check_count("n_classes", n_classes)
    Limit(MAX_DENSE_PARAMETERS * 4).check(
        n_classes * sum(len(table.levels[name]) for name in items),
        "Classes times the levels of all items",
        "Use fewer classes, and check that no item is continuous.",
    )
    covariates = Covariates.of(table, others, formula, evaluated)
    return LatentSpecification(
        table,
        joined(constraints),
        items,
        n_classes,
        coding,
        covariates,
        association if n_classes > 1 else None,
    )

"""From a formula, data and options to a regression's specification."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import check_choice, listing
from ordcat.constraints.algebra import joined
from ordcat.constraints.curves import monotone_curve
from ordcat.exceptions import DataError, SpecificationError
from ordcat.families.logit.specification import LINKS, LogitSpecification
from ordcat.solvers.distributions import DISTRIBUTIONS
from ordcat.tables.covariates import Covariates, Evaluated, read_with_covariates
from ordcat.tables.formula import (
    Formula,
    described,
    names_in,
    parse_formula,
    quoted,
    right_side,
)
from ordcat.tables.frames import as_frame, matched
from ordcat.tables.monotone import direction_of, is_mono, refuse_mono
from ordcat.tables.order import is_no_and_yes
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import Table
from ordcat.tables.trials import with_original_rows
from ordcat.tables.zeros import read_structural_zeros, settle_counts


class Reading(NamedTuple):
    """The user's options for long data."""

    freq_weights: Any = None
    subset: Any = None
    survey: SurveyDesign | None = None
    trials: Any = None
    offset: Any = None
    eval_env: Any = None


def _with_offset(frame: pd.DataFrame, offset: Any) -> tuple[pd.DataFrame, str | None]:
    """The offset as a term, and the frame with any column that this needs."""
    if offset is None or isinstance(offset, str):
        return frame, quoted(offset) if offset and offset in frame.columns else offset
    values = matched(offset, frame.index) if isinstance(offset, pd.Series) else offset
    if values is None or np.shape(values) != (len(frame),):
        raise DataError("offset= must name a column, or have a number for each row.")
    name = "offset"
    while name in frame.columns:
        name += "_"
    return frame.assign(**{name: np.asarray(values)}), name


def read_regression(
    formula: str,
    data: Any,
    reading: Reading,
    options: dict[str, Any],
    more: Sequence[str] = (),
    groupings: Sequence[str] = (),
) -> tuple[LogitSpecification, Evaluated]:
    """``more`` terms are read too, and ``groupings`` are columns but no predictors."""
    check_choice("missing", options.pop("missing", "drop"), ("drop",))
    levels = options.pop("levels", None)
    frame, offset = _with_offset(as_frame(data), reading.offset)
    others = [
        right_side("scale", options.get("scale")),
        offset,
        *more,
        *map(quoted, groupings),
    ]
    refuse_mono(" + ".join(filter(None, others)), "a scale, an offset or a random term")
    table, parsed, evaluated = read_with_covariates(
        frame,
        formula,
        reading.freq_weights,
        reading.subset,
        levels,
        reading.eval_env,
        reading.survey,
        " + ".join(filter(None, others)) or None,
        reading.trials,
    )
    response = _response(formula, parsed)
    labels = table.levels[response]
    # Alphabetical categories are what is left when a merge loses value labels.
    doubtful = table.doubts.get(response) == "alphabetical"
    if doubtful and len(labels) == 2 and not is_no_and_yes(labels):
        table.require_order([response])
    found = specification_of(
        table, table, response, parsed, evaluated, groupings, **options
    )
    if offset is not None:
        design = further_design(found, f"0 + {offset}", evaluated)
        if len(design.design.columns) != 1 or found.link == "stereotype":
            raise SpecificationError(
                "offset= must be one column of numbers, and does not go with "
                "link='stereotype'."
            )
        found = replace(found, offset=design)
    if reading.trials is not None:
        found = replace(
            found, table=with_original_rows(found.table), trials=evaluated.trials
        )
    return found, evaluated


def further_design(
    specification: LogitSpecification, terms: str, evaluated: Evaluated
) -> Covariates:
    """Of more terms that were read with the formula, at the same patterns."""
    table = specification.table
    known = [
        *table.variables,
        *(n for code in evaluated.on_rows for n in names_in(code)),
    ]
    return Covariates.of(
        table, specification.covariates.names, parse_formula(terms, known), evaluated
    )


def _response(text: str, formula: Formula) -> str:
    if len(formula.left) != 1:
        raise SpecificationError(
            f"{text!r} must name one response, as in 'y ~ x'. Pass counts as "
            "freq_weights=, or successes with trials=."
        )
    return formula.left[0]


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


def specification_of(
    table: Table,
    source: Any,
    response: str,
    formula: Formula,
    evaluated: Evaluated,
    groupings: Sequence[str] = (),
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
    predictors = [
        name for name in table.variables if name not in (response, *groupings)
    ]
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
    if text := right_side("scale", scale):
        known += [name for code in evaluated.on_rows for name in names_in(code)]
        parsed = parse_formula(text, known)
        if response in parsed.right + parsed.left:
            raise SpecificationError(
                f"scale= must not name the response, {response!r}."
            )
        if parsed.factors:
            spread = Covariates.of(table, predictors, parsed, evaluated)
    nonparallel = right_side("nonparallel", nonparallel)
    freed = _nonparallel_terms(nonparallel, covariates, known) * (len(outcomes) > 2)
    if link == "stereotype" and covariates.design.columns == ["Intercept"]:
        raise SpecificationError(
            "Without predictors there are no scores to estimate. Use link='baseline'."
        )
    curves = [
        monotone_curve(code, direction_of(code, evaluated.names))
        for code in formula.factors
        if is_mono(code)
    ]
    return LogitSpecification(
        table,
        joined([curves, joined(constraints)]),
        response,
        outcomes,
        link,
        covariates,
        impossible,
        distr,
        freed,
        spread,
    )

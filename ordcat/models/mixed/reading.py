"""From a formula with random terms to a mixed model's specification."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ordcat._common import check_choice
from ordcat.exceptions import SpecificationError
from ordcat.families.mixed.data import MixedSpecification, RandomTerm
from ordcat.models.logit.reading import Reading, further_design, read_regression
from ordcat.tables.frames import as_frame
from ordcat.tables.random_terms import numbered_clusters, split_random
from ordcat.tables.survey.design import SurveyDesign


def _check_options(options: Mapping[str, Any], survey: SurveyDesign | None) -> None:
    if survey is not None:
        raise SpecificationError(
            "A mixed model under a survey design needs a weight at each level, which "
            "a design's weights do not give. For design-based effects, leave the "
            "random terms out and use LogitModel with this survey=."
        )
    check_choice(
        "link", options["link"], ("cumulative", "adjacent", "continuation", "baseline")
    )
    if options.get("scale"):
        raise SpecificationError(
            "scale= is for LogitModel. To let the clusters of groups vary "
            "differently, write (0 + C(group) || id)."
        )


def read_mixed(
    formula: str, data: Any, reading: Reading, options: dict[str, Any]
) -> MixedSpecification:
    options = {"link": "cumulative", **options}
    _check_options(options, reading.survey)
    fixed_part, bars = split_random(formula)
    frame = as_frame(data)
    # The first spelling of a grouping names it: a:b is b:a.
    groupings = {frozenset(bar.grouping): bar.grouping for bar in reversed(bars)}
    clusters = {
        grouping: numbered_clusters(frame, grouping)
        for grouping in dict.fromkeys(
            groupings[frozenset(bar.grouping)] for bar in bars
        )
    }
    # Numbers stand for the labels, so that there may be any number of clusters.
    variables = {grouping: f"cluster of {':'.join(grouping)}" for grouping in clusters}
    frame = frame.assign(
        **{variables[key]: places for key, (places, _) in clusters.items()}
    )
    slopes = [bar.terms for bar in bars]
    fixed, evaluated = read_regression(
        fixed_part, frame, reading, options, slopes, list(variables.values())
    )
    if fixed.link == "baseline" and len(fixed.outcomes) > 2:
        raise SpecificationError(
            "With more than two levels, link='baseline' would need an effect of each "
            "cluster on each level. Use 'cumulative', 'adjacent' or 'continuation'."
        )
    terms = []
    for grouping, (_, labels) in clusters.items():
        own = [bar for bar in bars if set(bar.grouping) == set(grouping)]
        designs = [further_design(fixed, bar.terms, evaluated) for bar in own]
        term = RandomTerm(
            ":".join(grouping),
            list(grouping),
            variables[grouping],
            labels,
            designs,
            [bar.correlated for bar in own],
        )
        if len(set(term.columns)) < len(term.columns):
            raise SpecificationError(
                f"{term.written} has an effect twice. Each term has an intercept "
                f"unless it starts with 0, as in (0 + x | {term.name})."
            )
        terms.append(term)
    terms.sort(
        key=lambda term: -len(term.columns) * len(fixed.table.levels[term.variable])
    )
    kept = {each.name: getattr(fixed, each.name) for each in fields(fixed)}
    return MixedSpecification(**kept, random=tuple(terms))

"""The terms of a formula that patsy or formulaic has coded for another library."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ordcat._common import Array
from ordcat.tables.contrasts import CodedTerm
from ordcat.tables.design import Design, effects_of
from ordcat.tables.expressions import Values
from ordcat.tables.formula import names_in
from ordcat.tables.order import as_levels, is_in_doubt


def model_spec(model: Any) -> Any:
    """patsy's DesignInfo or formulaic's ModelSpec, if the model has one."""
    data = getattr(model, "data", None)
    owners = (data, getattr(data, "orig_exog", None))
    found = (
        getattr(each, name, None)
        for each in owners
        for name in ("model_spec", "design_info")
    )
    return next((each for each in found if hasattr(each, "column_names")), None)


def design_matrix(spec: Any, frame: pd.DataFrame) -> Array:
    if isinstance(spec, patsy.DesignInfo):
        return np.asarray(patsy.build_design_matrices([spec], frame)[0])
    return np.asarray(spec.get_model_matrix(frame), dtype=float)


def _of_patsy(spec: patsy.DesignInfo) -> tuple[list[CodedTerm], dict[str, Values]]:
    factors = {
        factor.name(): Values(
            np.zeros((0, info.num_columns or 0)),
            info.categories and list(info.categories),
        )
        for factor, info in spec.factor_infos.items()
    }
    terms = []
    for term, parts in spec.term_codings.items():
        codes = [factor.name() for factor in term.factors]
        used = [
            {f.name(): c.matrix for f, c in part.contrast_matrices.items()}
            for part in parts
        ]
        codings = [
            [each.get(code, _uncoded(factors[code])) for code in codes] for each in used
        ]
        terms.append(
            CodedTerm(codes, spec.column_names[spec.term_slices[term]], codings)
        )
    return terms, factors


def _uncoded(factor: Values) -> Array:
    """Numbers stand as they are; a factor that is left out counts as 1."""
    return (
        np.ones((len(factor.levels), 1))
        if factor.levels
        else np.eye(factor.data.shape[1])
    )


def _of_formulaic(spec: Any) -> tuple[list[CodedTerm], dict[str, Values]]:
    contrasts = {str(factor): state for factor, state in spec.factor_contrasts.items()}
    factors = {
        code: Values(np.zeros(0), list(state.levels))
        for code, state in contrasts.items()
    }
    terms = []
    for term, parts, columns in spec.structure:
        codes = [str(factor) for factor in term.factors if str(factor) != "1"]
        for code in set(codes) - set(contrasts):
            pattern = rf"{re.escape(code)}\[[^]]*\]"
            pieces = {piece for name in columns for piece in re.findall(pattern, name)}
            factors[code] = Values(np.zeros((0, max(len(pieces), 1))))
        used = [
            {
                code: np.asarray(
                    contrasts[code].get_coding_matrix(reduced_rank=each.reduced), float
                )
                for each in part.factors
                if (code := str(each.factor)) in contrasts
            }
            for part in parts
        ]
        codings = [
            [each.get(code, _uncoded(factors[code])) for code in codes] for each in used
        ]
        terms.append(CodedTerm(codes, list(columns), codings))
    return terms, factors


def foreign_design(spec: Any, frame: Any) -> Design:
    """The effects of each term by level. It has no rows, so it cannot predict."""
    coded, factors = (
        _of_patsy if isinstance(spec, patsy.DesignInfo) else _of_formulaic
    )(spec)
    read = {name for code in factors for name in names_in(code)}
    effects = effects_of(coded, factors, read if frame is None else read & set(frame))
    columns = [name for term in coded for name in term.columns]
    return Design("", np.zeros((0, len(columns))), columns, effects, [])


def factor_levels(
    design: Design, frame: Any
) -> tuple[dict[str, pd.Index], dict[str, str]]:
    """The levels of each factor, and which of them only the alphabet has ordered."""
    levels, doubts = {}, {}
    for term in design.effects:
        for code in set(term.factors) - set(term.bases):
            if (name := term.axis_of(code)) is None:
                continue
            levels[name] = labels = as_levels(term.axes[name])
            column = frame[name] if frame is not None and name in frame else None
            is_set = "levels" in code or getattr(
                getattr(column, "dtype", None), "ordered", False
            )
            if not is_set and is_in_doubt(labels.tolist()):
                doubts[name] = "as fitted"
    return levels, doubts

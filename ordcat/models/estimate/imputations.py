"""Put the fits to several imputations into the terms of the first."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, listing
from ordcat.exceptions import DataError
from ordcat.families.estimate.data import EstimateSpecification, whitening_root
from ordcat.families.estimate.family import linearised
from ordcat.families.logit.data import LogitData
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.parameters import Parameters
from ordcat.models.estimate.formulas import design_matrix, model_spec
from ordcat.models.estimate.reading import of_own_fit, read_estimate
from ordcat.models.results import Results
from ordcat.models.testing import fit_for_testing
from ordcat.solvers.matrices import column_lengths
from ordcat.tables.table import distinct_rows


def _unlike(number: int, cause: str) -> DataError:
    return DataError(
        f"Fit {number + 1} is not of the same model as the first: {cause}. Pool the "
        "fits of one model, to imputations with the same categories."
    )


def _mapped(estimate: EstimateSpecification, matrix: Array) -> tuple[Array, Array]:
    return matrix @ estimate.values[0], matrix @ estimate.covariance @ matrix.T


def _recoding(first: Array, own: Array, size: int) -> Array | None:
    """From the slopes of one design to those of another, on the same cases.

    Reference levels, centres and knots may differ between imputations.
    """
    matrix = np.eye(size)
    if first.shape != own.shape:
        return None
    if not np.allclose(first, own):
        solved, _, found_rank, _ = np.linalg.lstsq(first, own, rcond=None)
        gaps = np.linalg.norm(first @ solved - own, axis=0) / column_lengths(own)
        if found_rank < np.linalg.matrix_rank(own) or gaps.max() > 0.3:
            return None
        matrix[: len(solved), : len(solved)] = solved
    return matrix


def _foreign_recoding(first: Any, other: Any, size: int) -> Array | None:
    specs = [model_spec(getattr(each, "model", None)) for each in (first, other)]
    if (
        None in specs
        or np.ndim(first.params) > 1
        or not hasattr(other.model.data, "frame")
    ):
        return None
    if len(specs[0].column_names) != len(specs[1].column_names):
        return None
    try:
        designs = [design_matrix(spec, other.model.data.frame) for spec in specs]
    except Exception:  # either library has its own errors for a level that is new to it
        return None
    return _recoding(designs[0], designs[1], size)


def _regression_recoding(first: LogitData, other: LogitData) -> Array | None:
    response = first.response
    if first.table.labels[response] != other.table.labels[response]:
        return None
    frame = other.covariates.frame(other.table)
    for name in {*first.numeric} & {*other.numeric}:  # a spline ends at its knots
        seen = first.table.levels[name]
        frame[name] = frame[name].clip(seen.min(), seen.max())
    try:
        rows, own = (each.rows_for(frame)[0] for each in (first, other))
    except DataError:
        return None
    if rows.shape == own.shape and np.allclose(rows, own):
        return np.eye(len(first.names))
    if not first.predictor.is_linear:
        return None
    return _recoding(
        first.predictor.tangent(rows), other.predictor.tangent(own), len(first.names)
    )


def _in_order_of(first: Fit, other: Fit) -> Fit:
    """A table's fit, made anew if its variables or levels stand in another order."""
    ours, theirs = first.table.labels, other.table.labels
    alike = set(ours) == set(theirs) and all(
        set(ours[v]) == set(theirs[v]) for v in ours
    )
    if (
        list(ours.items()) == list(theirs.items())
        or not alike
        or other.table.survey
        or first.data.numeric
    ):
        return other
    table = other.table

    def recoded(variable: str, levels: pd.Index) -> Array:
        places = np.append(levels.get_indexer(table.levels[variable]), -1)
        return places[table.codes[:, table.axis(variable)]]

    codes = np.column_stack([recoded(*each) for each in first.table.levels.items()])
    order = distinct_rows(codes.T)[1]
    table = replace(
        first.table, codes=codes[order], counts=table.counts[order], cases=None
    )
    return Fit.of(first.family.changed(table=table), other.estimator)


def _turned(first: Fit, values: Array, covariance: Array) -> tuple[Array, Array]:
    """With the signs of scores and the numbers of classes as in the first fit."""
    parameters = first.parameters
    if type(parameters).aligned is Parameters.aligned:
        return values, covariance

    def aligned(params: Array) -> Array:
        return parameters.stored(
            parameters.aligned(first.parameterization.working(params))
        )

    values, root = linearised(aligned, values, whitening_root(covariance)[0])
    return values, root @ root.T


def _like_first(
    first: Any, model: EstimateSpecification, other: Any, number: int
) -> tuple[Array, Array]:
    """The values and covariance of one fit."""
    ours = fit_for_testing(first) if isinstance(first, Results) else None
    estimate = read_estimate(other)
    for part in ("origin", "formula", "constraint"):
        words = [
            re.sub(r"\s", "", str(getattr(each, part))) for each in (estimate, model)
        ]
        if words[0] != words[1]:
            raise _unlike(
                number,
                f"it has {getattr(estimate, part) or 'none'} for "
                f"{getattr(model, part) or 'none'}",
            )
    if len(estimate.values) > 1:
        raise _unlike(number, "it is pooled already")
    matrix = None
    if ours is None:
        matrix = _foreign_recoding(first, other, len(model.names))
    elif isinstance(ours.data, LogitData) and isinstance(
        theirs := fit_for_testing(other).data, LogitData
    ):
        if (matrix := _regression_recoding(ours.data, theirs)) is None:
            cause = "the levels of its response or of a factor differ"
            if not ours.data.predictor.is_linear:
                cause += ", or a centre or knots do, which must be given as numbers"
            raise _unlike(number, cause)
    elif model.source and (
        fit := _in_order_of(ours, fit_for_testing(other))
    ) is not fit_for_testing(other):
        estimate = of_own_fit(fit)
    if matrix is None or matrix.shape[1] != len(estimate.names):
        if odd := set(estimate.names) ^ set(model.names):
            raise _unlike(number, f"only one of them has {listing(sorted(odd), 4)}")
        matrix = np.eye(len(model.names))[
            pd.Index(estimate.names).get_indexer(model.names)
        ]
    found = _mapped(estimate, matrix)
    return _turned(ours, *found) if ours else found


def pooled_estimate(fits: Sequence[Any]) -> EstimateSpecification:
    model = read_estimate(fits[0])
    values, covariances = zip(
        *(_like_first(fits[0], model, fit, k) for k, fit in enumerate(fits)),
        strict=True,
    )
    left = model.table.counts[0] - len(model.names)
    return replace(
        model,
        values=np.array(values),
        covariance=np.mean(covariances, axis=0),
        df=min(model.df, left) if left > 0 else model.df,
        least_squares_llf=None,
    )

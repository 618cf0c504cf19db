"""Read replicate weights as agencies publish them, and check their scale."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import sparse

from ordcat._common import Array, warn
from ordcat._tolerances import LEAST_POSITIVE, SLIGHT, SOLVED_ZERO
from ordcat.exceptions import DataError, DataWarning, SpecificationError
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.survey.units import Clusters, Units
from ordcat.tables.survey.values import numbers_in
from ordcat.tables.table import distinct_rows

_CHECKED_ROWS = 2000
# How far the scale may be off before it is doubted; calibration moves it a little.
_SCALE_SLACK = 1.4
_MOST_CLUSTERS = 1000


def _names(frame: pd.DataFrame, design: SurveyDesign) -> list[str]:
    given = design.replicate_weights
    if isinstance(given, str):
        others = (c for c in map(str, frame.columns) if c != design.weights)
        given = list(filter(re.compile(given).fullmatch, others))
    if len(names := list(given or ())) < 2:
        raise DataError(
            f"replicate_weights={design.replicate_weights!r} gives {len(names)} "
            "columns. List two or more, or give a pattern for whole names, such as "
            "'rep[0-9]+'."
        )
    return names


def _check_full_weights(design: SurveyDesign, columns: Array, weights: Array) -> None:
    """Over the replicates, a row's weights centre on its full one."""
    centres = columns.mean(axis=0)
    from_one, from_weights = (np.mean(abs(centres - each)) for each in (1, weights))
    if from_one < from_weights / 2 or not 0.25 < centres.sum() / weights.sum() < 4:
        cure = (
            "Leave multipliers= out."
            if design.multipliers
            else "If they are multipliers, pass multipliers=True."
        )
        raise DataError(
            f"The replicate weights are on another scale than {design.weights!r}. "
            f"{cure}"
        )


def _default_scale(method: str, ratios: Array) -> float:
    """``ratios`` (replicates, rows) are the replicate weights over the full ones."""
    count = len(ratios)
    if method == "fay":
        changes = abs(ratios - 1)  # the ratios are rho and 2 - rho
        shrunk = np.median(changes)
        if not shrunk or np.median(abs(changes - shrunk)) > 1e-3:
            raise SpecificationError(
                "Fay's coefficient does not show in these weights. Pass scale=1 / (R * "
                "(1 - rho) ** 2), for R replicates."
            )
        return float(1 / (count * shrunk**2))
    if method in ("jackknife", "jkn"):
        kept = np.ma.masked_less(ratios, 1e-6)
        is_even = np.ptp(kept, axis=1).max() < 1e-3
        if (abs(ratios - 1) < SLIGHT).mean() > 0.2 or (method == "jkn" and not is_even):
            raise SpecificationError(
                "These jackknife weights are by stratum, so each replicate needs its "
                "own scale=: (n - 1) / n, for the n clusters of its stratum. With one "
                "replicate for each pair of clusters, use replicate_method='JK2'."
            )
        return (count - 1) / count
    scales = {"jk2": 1, "brr": 1 / count, "bootstrap": 1 / (count - 1)}
    return scales.get(method, 4 / count)


def _factors(design: SurveyDesign, ratios: Array) -> Array:
    count = len(ratios)
    if design.scale is not None:
        factors = np.array(design.scale, dtype=float)
        positive = (factors >= 0).all() and factors.any()
        if factors.shape not in ((), (count,)) or not positive:
            raise SpecificationError(
                f"scale= must be a positive number, or one for each of the {count} "
                "replicates."
            )
        return factors * np.ones(count)
    scale = _default_scale(design.method, ratios)
    # Under the right scale, the variance of one row's weight is the square of it.
    squares = ((ratios - 1) ** 2).sum(axis=0)
    fitting = 1 / np.median(squares[squares > 1e-3]) if squares.max() > 1e-3 else scale
    if not 1 / _SCALE_SLACK < scale / fitting < _SCALE_SLACK:
        warn(
            f"replicate_method={design.replicate_method!r} has scale={scale:.4g}, but "
            f"these weights vary as for a scale of about {fitting:.3g}, so standard "
            f"errors may be {np.sqrt(scale / fitting):.2g} times what they should be. "
            "Pass the scale= that the survey's documentation gives.",
            DataWarning,
        )
    return np.full(count, scale)


def _clusters(
    ratios: Array, weights: Array, patterns: Array, size: int
) -> Clusters | None:
    """Rows that the same replicates raise and lower were sampled together."""
    moves = np.digitize(ratios, [0.75, 1.25])
    numbers, example = distinct_rows(moves)
    if len(example) > _MOST_CLUSTERS:
        return None
    totals = sparse.csr_array((weights, (numbers, patterns)), (len(example), size))
    sums = np.array([np.bincount(numbers, each * weights) for each in ratios])
    return Clusters(totals, sums / np.bincount(numbers, weights))


def replicated_units(
    frame: pd.DataFrame,
    design: SurveyDesign,
    weights: Array,
    rows: Array,
    patterns: Array,
    size: int,
    counts: Array,
) -> Units:
    """``weights`` are of the whole frame; see ``SurveyRows.units`` for the rest."""
    names = _names(frame, design)
    sampled = np.flatnonzero(weights > 0)
    checked = sampled[
        np.unique(np.linspace(0, len(sampled) - 1, _CHECKED_ROWS).astype(int))
    ]
    columns = np.empty((len(names), len(rows)))
    seen = np.empty((len(names), len(checked)))
    for number, name in enumerate(names):
        whole = numbers_in(frame, name, "replicate weight", signed=True)
        whole = whole * weights if design.multipliers else whole
        columns[number] = whole[rows]
        seen[number] = whole[checked]
    _check_full_weights(design, seen, weights[checked])
    factors = _factors(design, seen / weights[checked])
    squares = np.linalg.eigvalsh(columns @ columns.T)
    own = weights[rows] * counts
    return Units(
        totals=np.array(
            [np.bincount(patterns, each * counts, size) for each in columns]
        ),
        strata=np.zeros(len(names), dtype=int),
        factors=factors,
        n_primary=0,
        replicate_df=int((squares > SOLVED_ZERO * squares[-1]).sum()) - 1,
        weights=np.bincount(patterns, own, size),
        cases=np.bincount(patterns, counts, size),
        clustered=False,
        mse=design.method == "jk2" if design.mse is None else design.mse,
        clusters=_clusters(
            columns / weights[rows], own + LEAST_POSITIVE, patterns, size
        ),
    )

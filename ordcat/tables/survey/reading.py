"""Read a survey design from the columns of a frame, and object to bad ones."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ordcat._common import Array, as_tuple, listing, written
from ordcat.exceptions import DataError, SpecificationError
from ordcat.tables.frames import column_of
from ordcat.tables.order import is_blank
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.survey.units import Units
from ordcat.tables.table import distinct_rows


def _first_row(frame: pd.DataFrame, bad: Array) -> str:
    first = written(frame.index[int(bad.argmax())])
    return f"{int(bad.sum())} rows, such as row {first}"


def _numbers(frame: pd.DataFrame, name: str, role: str) -> Array:
    column = column_of(frame, name)
    if column.dtype.kind not in "iuf":
        column = pd.to_numeric(column.astype(object), errors="coerce")
    values = column.to_numpy(float, na_value=np.nan)
    for bad, what in (
        (~np.isfinite(values), "missing or no number"),
        (values < 0, "negative"),
    ):
        if bad.any():
            raise DataError(
                f"The {role} {name!r} is {what} in {_first_row(frame, bad)}. Correct "
                "it; cases outside the survey's population take a weight of 0."
            )
    return values


def _codes(frame: pd.DataFrame, name: str, role: str) -> Array:
    codes, labels = pd.factorize(column_of(frame, name))
    texts = () if labels.dtype.kind in "iuf" else labels
    blank = [k for k, label in enumerate(texts) if is_blank(label)]
    if (bad := np.isin(codes, [-1, *blank])).any():
        raise DataError(
            f"The {role} {name!r} is missing in {_first_row(frame, bad)}. Fill it in, "
            "or drop those rows if they are no part of the sample."
        )
    return codes


class _Stage(NamedTuple):
    units: Array  # of each row
    strata: Array  # of each unit: a stratum, or a unit of the stage before
    shares: Array  # sampled, by stratum; 0 without fpc


def _stages(frame: pd.DataFrame, design: SurveyDesign) -> list[_Stage]:
    parent = np.zeros(len(frame), dtype=int)
    if design.strata:
        parent = _codes(frame, design.strata, "stratum")
    ids = [_codes(frame, name, "cluster") for name in as_tuple(design.clusters)]
    ids = ids or [np.arange(len(frame))]
    stages, corrections = [], as_tuple(design.fpc)
    for number, stage_ids in enumerate(ids[: max(len(corrections), 1)]):
        units, example = distinct_rows([parent, stage_ids])
        sampled = np.bincount(parent[example])
        shares = np.zeros(len(sampled))
        if corrections:
            name = corrections[number]
            values = _numbers(frame, name, "fpc")
            shares[parent] = values
            if (bad := ~np.isclose(shares[parent], values)).any():
                raise DataError(
                    f"The fpc {name!r} varies within a stratum or cluster, in "
                    f"{_first_row(frame, bad)}. Give one value for each, or leave fpc= "
                    "out."
                )
            if values.max() > 1:
                if (bad := values < sampled[parent]).any():
                    raise DataError(
                        f"The fpc {name!r} is below the number of units sampled, in "
                        f"{_first_row(frame, bad)}. Give the units in the population, "
                        "or the sampled share throughout."
                    )
                shares = sampled / shares
        stages.append(_Stage(units, parent[example], shares))
        parent = units
    return stages


def _stage_factors(
    frame: pd.DataFrame, design: SurveyDesign, stage: _Stage, first: bool
) -> Array:
    """``(1 - share) * n / (n - 1)`` for each unit."""
    sizes = np.bincount(stage.strata)
    factors = (1 - stage.shares) * sizes / np.maximum(sizes - 1, 1)
    lonely = (sizes == 1) & (stage.shares < 1)
    hopeless = first and lonely.all() and design.lonely != "adjust"
    if lonely.any() and (design.lonely in (None, "fail") or hopeless):
        name = design.strata if first else as_tuple(design.clusters)[0]
        rows = lonely[stage.strata[stage.units]]
        where = "the sample"
        if name:
            labels = map(written, column_of(frame, name)[rows].unique())
            where = f"{name!r} = {listing(labels, 5)}"
        raise DataError(
            f"There is only one cluster in {where}, which shows no variance. Merge it "
            "with a similar stratum, or pass lonely='adjust', 'average' or 'certainty' "
            "to SurveyDesign."
        )
    if design.lonely != "adjust":
        factors[lonely] = 0
    if design.lonely == "average" and not lonely.all():
        factors /= 1 - lonely.mean()
    return factors[stage.strata]


def _replicate_columns(frame: pd.DataFrame, design: SurveyDesign) -> list[str]:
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


def _replicate_factors(design: SurveyDesign, count: int, ratios: Array) -> Array:
    """``ratios`` are one replicate's weights over the full ones."""
    scale: Any = design.scale
    if scale is None and design.method == "fay":
        shrunk = np.median(abs(ratios - 1))  # the ratios are rho and 2 - rho
        if not shrunk or np.median(abs(abs(ratios - 1) - shrunk)) > 1e-3:
            raise SpecificationError(
                "Fay's coefficient does not show in these weights. Pass scale=1 / (R * "
                "(1 - rho) ** 2), for R replicates."
            )
        scale = 1 / (count * shrunk**2)
    elif scale is None and design.method == "jackknife":
        if (abs(ratios - 1) < 1e-6).any():
            raise SpecificationError(
                "These jackknife weights leave some strata as they are, so each "
                "replicate needs its own scale=: (n - 1) / n, for the n clusters of "
                "its stratum."
            )
        scale = (count - 1) / count
    elif scale is None:
        scales = {"brr": 1 / count, "bootstrap": 1 / (count - 1)}
        scale = scales.get(design.method, 4 / count)
    factors = np.array(scale, dtype=float)
    positive = (factors >= 0).all() and factors.any()
    if factors.shape not in ((), (count,)) or not positive:
        raise SpecificationError(
            f"scale= must be a positive number, or one for each of the {count} "
            "replicates."
        )
    return factors * np.ones(count)


class SurveyRows:
    """A design on all rows of a frame, whatever the domain."""

    def __init__(self, frame: pd.DataFrame, design: Any) -> None:
        if not isinstance(design, SurveyDesign):
            raise SpecificationError(
                "survey= must be an oc.SurveyDesign, as in "
                f"oc.SurveyDesign(weights='w'), not {design!r}."
            )
        self.frame, self.design = frame, design
        self.stages = [] if design.replicate_weights else _stages(frame, design)
        self.weights = np.ones(len(frame))
        if design.weights:
            self.weights = _numbers(frame, design.weights, "weight")
        elif design.fpc:
            for stage in self.stages:
                self.weights /= stage.shares[stage.strata[stage.units]]

    def units(self, rows: Array, patterns: Array, size: int) -> Units:
        """``rows`` are in the domain, each with one of ``size`` patterns."""
        weights = self.weights[rows]
        by_pattern = (
            np.bincount(patterns, weights, size),
            np.bincount(patterns, None, size),
        )
        if not self.stages:
            return Units(*self._replicates(rows, patterns, size), *by_pattern, False)
        totals, strata, factors = [], [], []
        reached, offset = np.ones(len(self.stages[0].shares)), 0
        for number, stage in enumerate(self.stages):
            places, shape = (stage.units[rows], patterns), (len(stage.strata), size)
            totals.append(sparse.csr_array((weights, places), shape))
            strata.append(stage.strata + offset)
            own = _stage_factors(self.frame, self.design, stage, not number)
            factors.append(own * reached[stage.strata])
            reached = (reached * stage.shares)[stage.strata]
            offset = offset + len(stage.shares)
        return Units(
            sparse.csr_array(sparse.vstack(totals)),
            np.concatenate(strata),
            np.concatenate(factors),
            len(strata[0]),
            0,
            *by_pattern,
            bool(self.design.clusters),
        )

    def _replicates(
        self, rows: Array, patterns: Array, size: int
    ) -> tuple[Array, Array, Array, int, int]:
        names = _replicate_columns(self.frame, self.design)
        columns = np.empty((len(names), len(rows)))
        for number, name in enumerate(names):
            whole = _numbers(self.frame, name, "replicate weight")
            columns[number] = whole[rows]
            if not 0.25 < whole.sum() / self.weights.sum() < 4:
                raise DataError(
                    f"The replicate weight {name!r} is on another scale than "
                    f"{self.design.weights!r}. If it is a multiplier, multiply it by "
                    "the weights first."
                )
        used = self.weights > 0
        ratios = whole[used] / self.weights[used]
        factors = _replicate_factors(self.design, len(names), ratios)
        squares = np.linalg.eigvalsh(columns @ columns.T)
        totals = np.array([np.bincount(patterns, each, size) for each in columns])
        df = int((squares > 1e-10 * squares[-1]).sum()) - 1
        return totals, np.zeros(len(names), dtype=int), factors, 0, df

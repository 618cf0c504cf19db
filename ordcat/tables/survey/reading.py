"""Read a survey design from the columns of a frame, and object to bad ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ordcat._common import Array, as_tuple, listing, written
from ordcat.exceptions import DataError, SpecificationError
from ordcat.tables.columns import column_of
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.survey.replicates import replicated_units
from ordcat.tables.survey.units import Units
from ordcat.tables.survey.values import codes_in, first_row, numbers_in
from ordcat.tables.table import distinct_rows


class _Stage(NamedTuple):
    units: Array  # of each row
    strata: Array  # of each unit: a stratum, or a unit of the stage before
    shares: Array  # sampled, by stratum; 0 without fpc


def _stages(frame: pd.DataFrame, design: SurveyDesign) -> list[_Stage]:
    parent = np.zeros(len(frame), dtype=int)
    if design.strata:
        parent = codes_in(frame, design.strata, "stratum")
    ids = [codes_in(frame, name, "cluster") for name in as_tuple(design.clusters)]
    ids = ids or [np.arange(len(frame))]
    stages = []
    corrections = as_tuple(design.fpc)
    for number, stage_ids in enumerate(ids[: max(len(corrections), 1)]):
        units, example = distinct_rows([parent, stage_ids])
        sampled = np.bincount(parent[example])
        shares = np.zeros(len(sampled))
        if corrections:
            name = corrections[number]
            values = numbers_in(frame, name, "fpc")
            shares[parent] = values
            if (bad := ~np.isclose(shares[parent], values)).any():
                raise DataError(
                    f"The fpc {name!r} varies within a stratum or cluster, in "
                    f"{first_row(frame, bad)}. Give one value for each, or leave fpc= "
                    "out."
                )
            if values.max() > 1:
                if (bad := values < sampled[parent]).any():
                    raise DataError(
                        f"The fpc {name!r} is below the number of units sampled, in "
                        f"{first_row(frame, bad)}. Give the units in the population, "
                        "or the sampled share throughout."
                    )
                shares = sampled / shares
        stages.append(_Stage(units, parent[example], shares))
        parent = units
    return stages


def _stage_factors(
    frame: pd.DataFrame, design: SurveyDesign, stage: _Stage, first: bool, domain: Array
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
    reached = lonely[np.unique(stage.strata[stage.units[domain]])]
    if design.lonely == "average" and not reached.all():
        factors /= 1 - reached.mean()
    return factors[stage.strata]


class SurveyRows:
    """A design on all rows of a frame, whatever the domain."""

    def __init__(self, frame: pd.DataFrame, design: Any) -> None:
        if not isinstance(design, SurveyDesign):
            raise SpecificationError(
                "survey= must be an oc.SurveyDesign, as in "
                f"oc.SurveyDesign(weights='w'), not {design!r}."
            )
        self.frame = frame
        self.design = design
        self.stages = [] if design.replicate_weights else _stages(frame, design)
        self.weights = np.ones(len(frame))
        if design.weights:
            self.weights = numbers_in(frame, design.weights, "weight")
        elif design.fpc:
            for stage in self.stages:
                self.weights /= stage.shares[stage.strata[stage.units]]

    def units(
        self, rows: Array, patterns: Array, size: int, counts: Array | None
    ) -> Units:
        """``rows`` are in the domain, each with one of ``size`` patterns.

        ``counts`` are the trials that each stands for, if they are not single cases.
        """
        clustered = bool(self.design.clusters) or counts is not None
        counts = np.ones(len(rows)) if counts is None else counts
        if not self.stages:
            whole = self.frame, self.design, self.weights
            return replicated_units(*whole, rows, patterns, size, counts)
        weights = self.weights[rows] * counts
        totals = []
        strata = []
        factors = []
        reached = np.ones(len(self.stages[0].shares))
        offset = 0
        for number, stage in enumerate(self.stages):
            places = (stage.units[rows], patterns)
            shape = (len(stage.strata), size)
            totals.append(sparse.csr_array((weights, places), shape))
            strata.append(stage.strata + offset)
            own = _stage_factors(self.frame, self.design, stage, not number, rows)
            factors.append(own * reached[stage.strata])
            reached = (reached * stage.shares)[stage.strata]
            offset = offset + len(stage.shares)
        return Units(
            sparse.csr_array(sparse.vstack(totals)),
            np.concatenate(strata),
            np.concatenate(factors),
            len(strata[0]),
            0,
            np.bincount(patterns, weights, size),
            np.bincount(patterns, counts, size),
            clustered,
        )

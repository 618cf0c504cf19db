"""The data as a model reads them, with the names of its parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import ClassVar

import numpy as np

from ordcat._common import Array, cached_property, listing
from ordcat.likelihood.specification import Specification
from ordcat.tables.table import Sample, group_numbers


class ModelData:
    """What a specification lays out, before any constraint is bound."""

    model_name: ClassVar[str]  # the public class, for messages
    title: str
    formula = ""
    endog_name = "count"

    fixed: tuple[str, ...] = ()  # the variables whose joint margin is fixed by design
    numeric: Sequence[str] = ()  # the variables that enter as numbers
    groupings: Sequence[str] = ()  # those that only number clusters
    counts: Array  # (1, outcomes): the data, as the likelihood takes them
    names: list[str]  # of the parameters

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.table = specification.table
        self.constraint = specification.constraint

    @property
    def sample(self) -> Sample:
        """The user's data, in the form that replicates have."""
        return self.table.sample

    def cases_in(self, counts: Array) -> Array:
        """(batch,): the size of each data set, by which solvers divide."""
        return counts.sum(axis=1)

    @cached_property
    def cases(self) -> float:
        return float(self.cases_in(self.counts)[0])

    def listed(self, chosen: Array) -> str:
        """The names of some parameters, by a mask or by their positions."""
        return listing(np.array(self.names, dtype=object)[chosen])


def unique_names(names: Iterable[str]) -> list[str]:
    """Parameter names; labels with commas or brackets could make two alike."""
    found = list(names)
    repeats = dict[str, int]()
    for place, name in enumerate(found if len(set(found)) < len(found) else ()):
        k = repeats[name] = repeats.get(name, -1) + 1
        found[place] = f"{name}.{k}" if k else name
    return found


def margin_llf(data: ModelData, sample: Sample) -> Array:
    """What conditioning on the fixed margin took out of the log-likelihood."""
    if not data.fixed:
        return np.zeros(len(sample.counts))
    groups = group_numbers(sample.codes, [data.table.axis(v) for v in data.fixed])
    totals = np.stack([np.bincount(groups, counts) for counts in sample.counts])
    shares = totals / totals.sum(axis=1, keepdims=True)
    return (totals * np.log(np.where(totals > 0, shares, 1))).sum(axis=1)

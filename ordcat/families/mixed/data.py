"""The clusters of a mixed model, and the parameters of their covariances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ordcat._common import Array, listing, warn, written
from ordcat._tolerances import COLLINEAR
from ordcat.exceptions import DataWarning, SpecificationError
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.specification import LogitSpecification
from ordcat.likelihood.data import unique_names
from ordcat.solvers.bilinear.model import spans_of
from ordcat.solvers.matrices import column_lengths, rank
from ordcat.storage.codec import storable
from ordcat.tables.covariates import Covariates
from ordcat.tables.frames import as_new_rows
from ordcat.tables.random_terms import labels_in
from ordcat.tables.table import Sample, distinct_rows, locate


@storable
@dataclass(frozen=True, eq=False)
class RandomTerm:
    """The random effects of one grouping factor."""

    name: str
    sources: list[str]  # the user's columns, whose combinations are the clusters
    variable: str  # of the table; its levels are places in ``labels``
    labels: pd.Index
    designs: list[Covariates]
    correlated: list[bool]  # whether those of each design are, among themselves

    @property
    def columns(self) -> list[str]:
        return [name for each in self.designs for name in each.design.columns]

    @property
    def blocks(self) -> list[list[int]]:
        """The sets of effects that may be correlated."""
        spans = spans_of([len(each.design.columns) for each in self.designs])
        found: list[list[int]] = []
        for span, correlated in zip(spans, self.correlated, strict=True):
            own = list(range(span.start, span.stop))
            found += [own] if correlated else [[k] for k in own]
        return found

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of their covariance that are estimated, in its lower triangle."""
        return [(i, j) for block in self.blocks for i in block for j in block if j <= i]

    @property
    def written(self) -> str:
        """As in a formula."""
        return " + ".join(
            f"({each.design.terms} {'|' if correlated else '||'} {self.name})"
            for each, correlated in zip(self.designs, self.correlated, strict=True)
        )

    def parameter_names(self) -> list[str]:
        columns = self.columns
        if columns == ["Intercept"]:
            return [f"var[{self.name}]"]
        return [
            f"var[{self.name}: {columns[i]}]"
            if i == j
            else f"cov[{self.name}: {columns[j]}, {columns[i]}]"
            for i, j in self.pairs
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedSpecification(LogitSpecification):
    random: tuple[RandomTerm, ...]  # that with most effects comes first
    nodes: int | None = None  # for each effect; None until a fit has settled on some

    @property
    def designs(self) -> list[Covariates]:
        return super().designs + [each for term in self.random for each in term.designs]


class MixedData(LogitData):
    """A row is a distinct pair of a pattern of the predictors and of clusters."""

    specification: MixedSpecification
    model_name = "MixedLogitModel"

    def __init__(self, specification: MixedSpecification) -> None:
        super().__init__(specification)
        table = self.table
        self.random = specification.random
        self.n_fixed = len(self.names)
        self.names = unique_names(
            [*self.names, *(n for t in self.random for n in t.parameter_names())]
        )
        self.title = f"mixed {self.title}"
        self.formula = self.formula_with([term.written for term in self.random])
        self.groupings = [term.variable for term in self.random]
        self.fixed = (*self.fixed, *self.groupings)

        filled = table.counts > 0
        codes = table.codes[filled]
        pattern = self.covariates.pattern_of(table, table.codes)[filled]
        seen = [
            np.unique(codes[:, table.axis(t.variable)], return_inverse=True)
            for t in self.random
        ]
        self.cluster_codes = [each[0] for each in seen]
        row, example = distinct_rows([*(each[1] for each in seen), pattern])
        self.pattern = pattern[example]
        self.clusters = np.column_stack([each[1][example] for each in seen])
        self._row_codes = codes[example]
        size = len(specification.outcomes)
        level = np.searchsorted(
            specification.outcomes, codes[:, table.axis(self.response)]
        )
        self.counts = np.bincount(
            row * size + level, table.counts[filled], len(example) * size
        )[None]
        self.totals = self.counts.reshape(-1, size).sum(axis=1)

    @cached_property
    def codes(self) -> Array:
        """Of each level of the response at each row."""
        outcomes = self.specification.outcomes
        codes = self._row_codes.repeat(len(outcomes), axis=0)
        codes[:, self.table.axis(self.response)] = np.resize(outcomes, len(codes))
        return codes

    def counts_of(self, sample: Sample) -> Array:
        if sample.codes is self.table.codes and np.array_equal(
            sample.counts, self.table.sample.counts
        ):
            return self.counts
        if sample.codes is self.codes:
            return sample.counts
        padded = np.pad(sample.counts, ((0, 0), (0, 1)))
        return padded[:, locate(self.codes, sample.codes)]

    @property
    def sizes(self) -> list[int]:
        """The effects of each grouping factor."""
        return [len(term.columns) for term in self.random]

    @property
    def spans(self) -> list[slice]:
        """Of each factor, among the effects of all."""
        return spans_of(self.sizes)

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """Rows and columns of the estimated entries, among all factors' effects."""
        parts = zip(self.random, self.spans, strict=True)
        rows, columns = np.vstack([np.add(t.pairs, span.start) for t, span in parts]).T
        return rows, columns

    def random_columns(self, rows: Array) -> Array:
        return rows[:, -sum(self.sizes) :]

    @cached_property
    def whitening(self) -> Array:
        """T, such that correlated columns of ``z @ T`` are orthonormal."""
        weights = np.sqrt(self.outcomes.totals / self.outcomes.totals.sum())[:, None]
        found = []
        for term in self.random:
            for block in term.blocks:
                z = np.hstack([each.rows for each in term.designs])[:, block] * weights
                if rank(z / column_lengths(z), COLLINEAR) < z.shape[1]:
                    raise SpecificationError(
                        f"The random effects {term.written} cannot be told apart: "
                        "their columns are collinear or zero. Drop one."
                    )
                triangle = linalg.qr(z, mode="r")[0][: z.shape[1]]
                found.append(linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]))
        return linalg.block_diag(*found)

    def cluster_labels(self, factor: int) -> pd.Index:
        term = self.random[factor]
        places = self.table.levels[term.variable][self.cluster_codes[factor]]
        return term.labels[places.astype(int)]

    def clusters_for(self, data: Any, usable: Array) -> Array:
        """(rows, factors): the clusters of new rows or the cases; -1 if unknown."""
        table = self.table
        found = []
        for k, term in enumerate(self.random):
            if data is None and table.cases is not None:
                codes = table.codes[table.cases.patterns, table.axis(term.variable)]
                found.append(pd.Index(self.cluster_codes[k]).get_indexer(codes))
                continue
            labels = labels_in(as_new_rows(data, ()), term.sources)[0]
            found.append(self.cluster_labels(k).get_indexer(labels))
            if (new := usable & (found[-1] < 0)).any():
                warn(
                    "The fit has no cluster "
                    f"{listing(map(written, labels[new].unique()), 4)} of {term.name}, "
                    "so the predictions there are averaged over its clusters.",
                    DataWarning,
                )
        return np.column_stack(found)

"""Replicates of clustered data: new clusters, in the same design."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ordcat.families.mixed.data import MixedData, RandomTerm
from ordcat.families.mixed.parameterization import MixedParameterization
from ordcat.solvers.problem import Estimates
from ordcat.solvers.regression import by_row
from ordcat.tables.sampling import Multinomial, Sampling
from ordcat.tables.table import Sample, Table, distinct_rows


@dataclass
class NewClusters(Sampling):
    parameterization: MixedParameterization

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        parameterization = self.parameterization
        data = parameterization.data
        structure = parameterization.structure
        of_clusters = rng.standard_normal((size, structure.columns.max() + 1))
        u = of_clusters[:, structure.columns]
        roots = structure.roots(source.x)
        # The signs of its columns are arbitrary, and a saved fit has them positive.
        roots = roots * np.copysign(1, np.einsum("bii->bi", roots))[:, None]
        loadings = structure.design[data.pattern] @ roots
        logits = structure.logits.at(source.x).values[:, :, data.pattern]
        log_prob = parameterization.given_shifts(logits, (loadings * u).sum(axis=2))
        rows = np.arange(len(data.totals)).repeat(parameterization.size)
        within = Multinomial(data.codes, rows, data.totals, lambda _: by_row(log_prob))
        return within.draw(source, rng, size)


def with_more_clusters(
    data: MixedData, cases: float
) -> tuple[Table, tuple[RandomTerm, ...]]:
    """The design, with whole clusters copied or left out until it has so many cases.

    They are those of the outermost factor in which that with most effects is nested.
    """
    table = data.table
    codes = table.codes[table.counts > 0]
    counts = table.counts[table.counts > 0]
    axes = [table.axis(term.variable) for term in data.random]

    def is_within(inner: int, outer: int) -> bool:
        return len(distinct_rows(codes[:, [inner, outer]].T)[1]) == len(
            np.unique(codes[:, inner])
        )

    outer = min(
        (k for k in axes if is_within(axes[0], k)), key=lambda k: table.shape[k]
    )
    cluster, example = distinct_rows([codes[:, outer]])
    # Taken evenly from the clusters in the order of their predictors, arms keep their
    # shares.
    order = np.argsort(data.covariates.pattern_of(table, codes[example]), kind="stable")
    wanted = max(round(len(example) * cases / counts.sum()), 2)
    chosen = order[((np.arange(wanted) + 0.5) * len(order) / wanted).astype(int)]
    members = np.split(
        np.argsort(cluster, kind="stable"), np.bincount(cluster).cumsum()[:-1]
    )
    rows = np.concatenate([members[k] for k in chosen])
    copy = np.repeat(np.arange(wanted), [len(members[k]) for k in chosen])
    copied = codes[rows].astype(np.int64)
    levels = dict(table.levels)
    terms = list(data.random)
    for number, (term, axis) in enumerate(zip(data.random, axes, strict=True)):
        if is_within(axis, outer):
            copied[:, axis], distinct = distinct_rows([copy, codes[rows, axis]])
            levels[term.variable] = pd.RangeIndex(len(distinct))
            terms[number] = replace(term, labels=levels[term.variable])
    return replace(
        table, levels=levels, codes=copied, counts=counts[rows], cases=None
    ), tuple(terms)

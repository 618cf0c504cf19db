"""Observed against fitted patterns of answers, where the table may be huge."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.families.latent.fit import LatentPart
from ordcat.likelihood.data import margin_llf
from ordcat.likelihood.table_fit import TableFit
from ordcat.solvers.mixture.saturated import saturated_fit
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample, distinct_rows


class LatentTableFit(LatentPart, TableFit):
    @property
    def n_saturated(self) -> int:
        return self.data.n_saturated

    @property
    def cells(self) -> Array:
        """The full table if it is small, else the patterns that occur."""
        return self.data.outcomes.cells if self.data.outcomes else self.data.codes

    @cached_property
    def observed(self) -> Array:
        return (
            self.data.outcomes.observed if self.data.outcomes else self.data.counts[0]
        )

    @cached_property
    def fitted(self) -> Array:
        return self.expected(self.estimates).counts[0]

    def expected(self, source: Estimates) -> Sample:
        if outcomes := self.data.outcomes:
            sizes = outcomes.totals_by_cell
        else:
            keys = [self.data.patterns.groups, *(self.cells < 0).T]
            strata = distinct_rows(keys)[0]
            sizes = np.bincount(strata, self.data.counts[0])[strata]
        log_prob = self.parameterization.log_prob_of(source.x, self.cells)
        return Sample(self.cells, sizes * np.exp(log_prob))

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        if sample is None:
            return self.parameterization.evaluated(x, self.data.counts)
        patterns = self.data.patterns_of(sample.codes)
        return self.parameterization.evaluated(x, sample.counts, patterns)

    def saturated_llf(self, sample: Sample) -> Array:
        gaps = (self.data.codes < 0).any()
        if self.data.outcomes and gaps:
            return self.data.outcomes.saturated_llf(sample)
        joint = [saturated_fit(sample.codes, counts)[2] for counts in sample.counts]
        return np.array(joint) - margin_llf(self.data, sample)

    @cached_property
    def pearson(self) -> float:
        """``sum(observed² / fitted) - cases``, for each set of missing answers."""
        data = self.data
        if outcomes := data.outcomes:
            return outcomes.pearson(
                self.parameterization.log_prob_of(self.estimates.x, outcomes.cells)
            )
        cells, masses, _ = saturated_fit(data.codes, self.data.counts[0])
        groups = data.covariates.pattern_of(self.data.table, cells)
        masses = masses / np.bincount(groups, masses)[groups]
        masks, example = distinct_rows((data.codes < 0).T)
        total = -self.data.counts.sum()
        for mask, gaps in enumerate(data.codes[example] < 0):
            counts = self.data.counts[0] * (masks == mask)
            sizes = np.bincount(data.patterns.groups, counts)
            shown = np.where(gaps, -1, cells)
            numbers, first = distinct_rows(shown.T)
            x = self.estimates.x
            log_prob = self.parameterization.log_prob_of(x, shown[first])[0]
            with np.errstate(all="ignore"):  # with hundreds of items it may be infinite
                ratios = np.bincount(numbers, masses) ** 2 * np.exp(-log_prob)
            total += sizes[groups[first]] @ ratios
        return float(total)

    def lay_out(self, sample: Sample) -> list[Any]:
        if self.data.outcomes:
            return super().lay_out(sample)
        kept = (Sample(sample.codes[n > 0], n[None, n > 0]) for n in sample.counts)
        return [TableFit.lay_out(self, member)[0] for member in kept]

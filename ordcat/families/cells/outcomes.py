"""The cells of a model and the partial answers in its data, with their sampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ordcat._common import MAX_DENSE_ENTRIES, Array, Limit, cached_property, slices
from ordcat._tolerances import LEAST_POSITIVE, TRACE_SHARE
from ordcat.exceptions import DataError, InferenceError
from ordcat.solvers import functions, general
from ordcat.solvers.matrices import Constant, selection
from ordcat.solvers.problem import Estimates, Problem, WeightedSum
from ordcat.tables.sampling import Multinomial, Sampling
from ordcat.tables.table import Sample, Table, distinct_rows, group_numbers, locate


class Known(NamedTuple):
    """What a family can tell of its cells without sorting them."""

    groups: Array  # of each cell
    table_rows: Array  # the cell of each pattern of the table


class Outcomes:
    """What a case can show: a cell, or a set of cells if some answers are missing.

    Cells form groups by their fixed variables. Outcomes form strata, each a
    multinomial, by their group and by which answers are missing.
    """

    def __init__(
        self,
        table: Table,
        cells: Array,
        fixed: Sequence[str],
        known: Known | None = None,
    ) -> None:
        self.table = table
        self.cells = cells
        self.size = len(cells)
        if known:
            self.groups, self.table_rows = known
        else:
            self.groups = group_numbers(cells, [table.axis(name) for name in fixed])
        self.n_groups = int(self.groups.max()) + 1
        self.codes = cells
        self.strata = self.groups
        self.members: Constant | None = None
        if table.codes.min() < 0 and (gaps := table.codes[table.counts > 0] < 0).any():
            self._add_partial(np.unique(gaps[gaps.any(axis=1)], axis=0))
        try:
            self.counts = self.counts_of(table.sample)
        except InferenceError as error:
            raise DataError(str(error)) from None
        self.totals = np.bincount(self.strata % self.n_groups, self.counts[0])

    def _add_partial(self, masks: Array) -> None:
        what = "Cells times patterns of missing answers"
        cure = "Use fewer variables, or missing='drop'."
        Limit(MAX_DENSE_ENTRIES // 20).check(float(len(masks)) * self.size, what, cure)
        codes = [self.cells]
        strata = [self.groups]
        blocks = []
        for k, mask in enumerate(masks, 1):
            hidden = np.where(mask, -1, self.cells)
            numbers, example = distinct_rows(hidden.T)
            codes.append(hidden[example])
            strata.append(self.groups[example] + k * self.n_groups)
            blocks.append(sparse.csr_array(selection(numbers, len(example)).T))
        self.codes = np.vstack(codes)
        self.strata = np.concatenate(strata)
        self.members = Constant(sparse.vstack(blocks, "csr"))

    @cached_property
    def by_group(self) -> Constant:
        return Constant(selection(self.strata % self.n_groups, self.n_groups).T)

    @cached_property
    def stratum_sizes(self) -> Array:
        return np.bincount(self.strata, self.counts[0])

    @cached_property
    def cell_sums(self) -> Constant:
        return Constant(selection(self.groups, self.n_groups).T)

    @property
    def totals_by_cell(self) -> Array:
        """The cases in each cell's group."""
        return self.totals[self.groups]

    @cached_property
    def shares(self) -> Array:
        """Each cell's group as a share of all cases; an empty one keeps a trace.

        That is too small for a solver to notice, but not taken for a structural zero.
        """
        return np.maximum(self.totals / self.totals.sum(), TRACE_SHARE)[self.groups]

    @cached_property
    def unobserved(self) -> Array:
        """The cells with a level, or in a group, that no case has."""
        empty = self.totals_by_cell == 0
        for axis, column in enumerate(self.cells.T):
            empty |= self.table.margin(axis)[column] == 0
        return empty

    @cached_property
    def table_rows(self) -> Array:
        return locate(self.table.codes, self.codes)

    def counts_of(self, sample: Sample) -> Array:
        """(batch, outcomes)."""
        if sample.codes is self.codes or np.array_equal(sample.codes, self.codes):
            return sample.counts
        is_table = sample.codes is self.table.codes
        where = self.table_rows if is_table else locate(sample.codes, self.codes)
        if (stray := (where < 0) & sample.counts.any(axis=0)).any():
            raise InferenceError(
                f"There are cases at {self.table.name_cells(sample.codes[stray])}, "
                "which the model rules out. Check structural_zeros=."
            )
        counts = np.zeros((len(sample.counts), len(self.codes)))
        # Patterns share an outcome where they differ only in their cluster.
        np.add.at(counts.T, where[where >= 0], sample.counts.T[where >= 0])
        return counts

    def log_chances(self, log_prob: Array) -> Array:
        """Of each outcome within its stratum."""
        if self.members is None:
            return log_prob
        partial = np.maximum(self.members.dot(np.exp(log_prob)), LEAST_POSITIVE)
        return np.hstack([log_prob, np.log(partial)])

    def expected(self, log_prob: Array) -> Array:
        return self.stratum_sizes[self.strata] * np.exp(self.log_chances(log_prob))

    def expected_cells(self, log_prob: Array) -> Sample:
        """The count of each cell, had all cases answered."""
        return Sample(self.cells, np.exp(log_prob) * self.totals_by_cell)

    def completed(self, counts: Array, log_prob: Array) -> Array:
        """The counts of the cells, with partial answers shared out: the E step."""
        if self.members is None:
            return counts
        whole, partial = np.hsplit(counts, [self.size])
        rates = partial / np.exp(self.log_chances(log_prob)[:, self.size :])
        return whole + self.members.transposed.dot(rates) * np.exp(log_prob)

    def smoothed(self, counts: Array) -> Array:
        """Positive probabilities near the observed ones, to start from."""
        cells = counts[:, : self.size]
        padded = (
            cells + np.minimum(0.5, cells.max(axis=1, keepdims=True) / 2) + TRACE_SHARE
        )
        return padded / self.cell_sums.dot(padded)[:, self.groups]

    def shared_evenly(self, counts: Array) -> Array:
        """The cells' counts, with partial answers spread as the complete ones are."""
        return self.completed(counts, np.log(self.smoothed(counts)))

    def sampling(self, log_prob: Callable[[Estimates], Array]) -> Sampling:
        """``log_prob`` gives the cells' log probabilities under some estimates."""
        strata = self.codes, self.strata, self.stratum_sizes
        return Multinomial(*strata, lambda source: self.log_chances(log_prob(source)))

    def saturated(self, counts: Array) -> Array:
        """The log probabilities of the model without any restriction."""
        if self.members is None:
            totals = self.by_group.dot(counts)[:, self.groups]
            return np.log(
                np.maximum(counts, LEAST_POSITIVE) / np.maximum(totals, LEAST_POSITIVE)
            )
        p = functions.variables(self.size)
        weights = -counts / counts.sum(axis=1, keepdims=True)
        parts = [
            (functions.log(p), weights[:, : self.size]),
            (functions.log(p.mapped(self.members.matrix)), weights[:, self.size :]),
        ]
        sums = p.mapped(self.cell_sums.matrix) - 1.0
        equality = np.ones(sums.size, bool)
        problem = Problem(WeightedSum(parts), sums, equality, True, self.size)
        return np.log(general.solve(problem, self.smoothed(counts)).x)

    def llf(self, counts: Array, log_prob: Array) -> Array:
        """``sum(n log p)`` for counts (batch, outcomes) and log p (batch, cells)."""
        return (counts * np.maximum(self.log_chances(log_prob), -1e4)).sum(axis=1)

    def saturated_llf(self, sample: Sample) -> Array:
        counts = self.counts_of(sample)
        if np.array_equal(counts, self.counts):
            return self.llf(counts, self.observed_log_prob)
        parts = (counts[part] for part in slices(len(counts), counts.shape[1]))
        return np.concatenate([self.llf(part, self.saturated(part)) for part in parts])

    @cached_property
    def observed_log_prob(self) -> Array:
        return self.saturated(self.counts)

    @property
    def observed(self) -> Array:
        """The count of each cell; with missing answers, the saturated model's."""
        if self.members is None:
            return self.counts[0]
        return np.exp(self.observed_log_prob[0]) * self.totals_by_cell

    def pearson(self, log_prob: Array) -> float:
        """X², with the saturated fit in place of incomplete data."""
        observed = self.expected(self.observed_log_prob)
        fitted = self.expected(log_prob)
        return float(((observed - fitted) ** 2 / np.maximum(fitted, TRACE_SHARE)).sum())

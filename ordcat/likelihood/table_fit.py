"""Observed against fitted counts, for the models that have a table of cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.likelihood.dimensions import Dimensions
from ordcat.likelihood.solved import Part, Solved
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample


class TableFit(Part, ABC):
    def __init__(
        self, solved: Solved, dimensions: Dimensions, lost_df: Callable[[], int]
    ) -> None:
        super().__init__(solved)
        self.dimensions = dimensions
        self._lost_df = lost_df

    @property
    @abstractmethod
    def n_saturated(self) -> int:
        """The free probabilities of the table."""

    @cached_property
    def df(self) -> int:
        return self.n_saturated - self.dimensions.n_free

    @cached_property
    def df_of_fit(self) -> int:
        """The df of a test of fit, to which cells that are fitted as zero add none."""
        return self.df - self._lost_df()

    @property
    def cases_per_cell(self) -> float:
        return float(self.data.table.counts.sum()) / min(self.n_saturated + 1, 10**300)

    @property
    @abstractmethod
    def cells(self) -> Array:
        """The codes of the cells that the next two properties have counts for."""

    @cached_property
    @abstractmethod
    def observed(self) -> Array: ...

    @cached_property
    @abstractmethod
    def fitted(self) -> Array: ...

    @property
    @abstractmethod
    def pearson(self) -> float: ...

    @abstractmethod
    def saturated_llf(self, sample: Sample) -> Array: ...

    @abstractmethod
    def at(self, x: Array, sample: Sample | None = None) -> Estimates: ...

    @abstractmethod
    def expected(self, source: Estimates) -> Sample: ...

    @cached_property
    def deviance(self) -> float:
        """G² = 2 (saturated log-likelihood - log-likelihood)."""
        gap = self.saturated_llf(self.data.table.sample) - self.estimates.llf
        return max(2 * float(gap[0]), 0.0)

    @property
    def dissimilarity(self) -> float:
        surplus = np.maximum(self.observed - self.fitted, 0)
        return float(surplus.sum() / self.data.table.counts.sum())

    @property
    def residuals(self) -> Array:
        """Pearson's, (observed - fitted) / sqrt(fitted); 0 where nothing is fitted."""
        fitted = self.fitted
        excess = self.observed - self.fitted
        return np.where(fitted > 0, excess, 0) / np.sqrt(fitted + (fitted == 0))

    def lay_out(self, sample: Sample) -> list[Any]:
        whole = not (sample.counts % 1).any()
        counts = sample.counts.astype(np.int64) if whole else sample.counts
        return [self.data.table.lay_out(sample.codes, row, "count") for row in counts]

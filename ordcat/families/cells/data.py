"""The cells of a model, and the counts in them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE
from ordcat.families.cells.outcomes import Known, Outcomes
from ordcat.likelihood.data import ModelData
from ordcat.tables.table import possible_cells

DEEP_LOG_PROB = -12.0  # a cell below this may be on its way to zero


class CellData(ModelData):
    has_product_of_scores = False

    def use_cells(
        self, cells: Array, fixed: Sequence[str], known: Known | None = None
    ) -> None:
        self.fixed = tuple(fixed)
        self.outcomes = Outcomes(self.table, cells, fixed, known)
        self.counts = self.outcomes.counts

    def use_grid(self, impossible: Array, fixed: Sequence[str]) -> None:
        self.use_cells(possible_cells(self.table, impossible), fixed)

    @cached_property
    def leverages(self) -> Array:
        """Of each group of cells in the design of its predictors."""
        return np.ones(self.outcomes.n_groups)

    @property
    def speck(self) -> float:
        """A fitted count under this is zero, as far as a solver can tell."""
        return float(np.clip(NEGLIGIBLE * self.counts.sum(), 1e-6, 1e-2))

    def vanishing(self, log_prob: Array) -> Array:
        """The empty cells that some log probabilities (cells,) fit as zero."""
        outcomes = self.outcomes
        if not (empty := self.counts[0, : outcomes.size] == 0).any():
            return empty
        tiny = np.exp(log_prob) * outcomes.totals_by_cell < self.speck
        return empty & tiny & ((log_prob < DEEP_LOG_PROB) | outcomes.unobserved)

    def counted(self, vanishing: Array) -> Array:
        """The cells that count in the df: all but those of unobserved levels."""
        return ~(self.outcomes.unobserved & vanishing)

"""The items of a latent class model, with their levels laid end to end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import TINY_SQUARE
from ordcat.solvers.mixture.likelihood import Mixture, Patterns, Tilt
from ordcat.tables.covariates import Covariates
from ordcat.tables.table import Table

LEAST_LOG = -36.0  # stands for the log of a probability of zero


class Items:
    """Only the levels that some case has get a probability."""

    def __init__(
        self, table: Table, names: Sequence[str], covariates: Covariates
    ) -> None:
        self.table = table
        self.names = list(names)
        self.covariates = covariates
        self.axes = [table.axis(name) for name in names]
        margins = [table.margin(axis) for axis in self.axes]
        self.seen = [np.flatnonzero(margin) for margin in margins]
        self.sizes = np.array([len(seen) for seen in self.seen])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.width = int(self.sizes.sum())
        self.item_of = np.repeat(np.arange(len(names)), self.sizes)
        self.shares = np.concatenate([m[m > 0] / m.sum() for m in margins])
        self.codes = np.concatenate(self.seen)

    def places(self, item: int) -> Array:
        """Where each level of an item stands; -1 for one that no case has."""
        places = np.full(self.table.shape[self.axes[item]], -1, dtype=np.int32)
        places[self.seen[item]] = self.starts[item] + np.arange(self.sizes[item])
        return places

    def numbered(self, columns: Sequence[Array]) -> Array:
        levels = np.empty((len(columns[0]), len(columns)), dtype=np.int32)
        for item, column in enumerate(columns):
            levels[:, item] = np.append(self.places(item), -1)[column]
        return levels

    def patterns(self, codes: Array, tilts: Sequence[Tilt] = ()) -> Patterns:
        levels = self.numbered([codes[:, axis] for axis in self.axes])
        groups = self.covariates.pattern_of(self.table, codes)
        return Patterns(levels, self.width, self.covariates.rows, groups, tilts)

    @cached_property
    def _same_item(self) -> Array:
        return 1.0 * (self.item_of[:, None] == self.item_of)

    def totals(self, counts: Array) -> Array:
        """For each entry of (..., levels), the total of its item."""
        if self.width > 100:
            return np.add.reduceat(counts, self.starts, axis=-1)[..., self.item_of]
        return (counts.reshape(-1, self.width) @ self._same_item).reshape(counts.shape)

    def log_shares(self, counts: Array) -> Array:
        """Counts (..., levels) as log probabilities within each item."""
        counts = counts + TINY_SQUARE
        return np.maximum(np.log(counts / self.totals(counts)), LEAST_LOG)

    def mean_response(self, mixture: Mixture) -> Array:
        return np.exp(mixture.log_theta) @ self.codes

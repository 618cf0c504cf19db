"""Sampling with both margins fixed, within strata: the scheme of exact tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat._tolerances import LEAST_POSITIVE
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, group_numbers


@dataclass
class BothMargins(Sampling):
    """``cells`` gives each pattern's place in ``observed`` (strata, rows, columns)."""

    codes: Array
    cells: tuple[Array, Array, Array]
    observed: Array

    @classmethod
    def of(cls, codes: Array, counts: Array, rows: int, cols: int) -> BothMargins:
        others = [k for k in range(codes.shape[1]) if k not in (rows, cols)]
        cells = group_numbers(codes, others), codes[:, rows], codes[:, cols]
        observed = np.zeros([int(part.max()) + 1 for part in cells])
        observed[cells] = counts
        return cls(codes, cells, observed)

    @property
    def independent(self) -> Array:
        """The expected counts within each stratum."""
        table = self.observed
        totals = table.sum((1, 2))[:, None, None] + LEAST_POSITIVE
        return table.sum(2)[:, :, None] * table.sum(1)[:, None] / totals

    def _sample(self, tables: Array) -> Sample:
        return Sample(self.codes, tables[:, *self.cells].astype(float))

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        """Row by row, each cell from its hypergeometric distribution."""
        table = self.observed.astype(np.int64)
        tables = np.zeros((size, *table.shape), dtype=np.int64)
        left = np.tile(table.sum(axis=1), (size, 1, 1))
        for row in range(table.shape[1]):
            wanted = np.tile(table[:, row].sum(axis=1), (size, 1))
            rest = left.sum(axis=2)
            for col in range(table.shape[2]):
                rest -= left[:, :, col]
                drawn = rng.hypergeometric(left[:, :, col], rest, wanted)
                tables[:, :, row, col] = drawn
                wanted -= drawn
                left[:, :, col] -= drawn
        return self._sample(tables)

    def enumerated(self, most: int) -> tuple[Sample, Array] | None:
        """Every table with its probability; None if there are more than so many."""
        table = self.observed.astype(np.int64)
        tables = np.zeros((1, *table.shape), dtype=np.int64)
        for stratum, row, col in np.ndindex(table.shape):
            filled = tables[:, stratum]
            wanted = table[stratum, row].sum() - filled[:, row].sum(axis=1)
            left = table[stratum].sum(axis=0) - filled.sum(axis=1)
            low = np.maximum(wanted - left[:, col + 1 :].sum(axis=1), 0)
            choices = np.minimum(wanted, left[:, col]) - low + 1
            if choices.sum() > most:
                return None
            tables = np.repeat(tables, choices, axis=0)
            offsets = np.repeat(low - np.cumsum(choices) + choices, choices)
            tables[:, stratum, row, col] = np.arange(len(tables)) + offsets
        log_chances = -special.gammaln(tables + 1).sum(axis=(1, 2, 3))
        return self._sample(tables), special.softmax(log_chances)

"""Replicates of latent class data whose full table would be too large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, distinct_rows


@dataclass
class CaseByCase(Sampling):
    parameterization: LatentParameterization

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        x = source.x
        drawn = [self._answers(x[[member % len(x)]], rng) for member in range(size)]
        codes = np.vstack([codes for codes, _ in drawn])
        numbers, example = distinct_rows(codes.T)
        pieces = zip(np.split(numbers, size), drawn, strict=True)
        counts = [np.bincount(n, w, len(example)) for n, (_, w) in pieces]
        return Sample(codes[example], np.array(counts))

    def _answers(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each case keeps its covariates, its weight and its missing answers."""
        data = self.parameterization.data
        items = data.items
        patterns = data.patterns
        mixture = self.parameterization.mixture(x)
        copies = np.maximum(np.round(data.counts[0]), 1).astype(np.int64)
        source = np.repeat(np.arange(len(copies)), copies)
        codes = data.codes[source]

        def pick(chances: Array, row: Array) -> Array:
            below = chances.cumsum(axis=1)[row, :-1]
            return (rng.random(len(row))[:, None] > below).sum(axis=1)

        sizes = np.exp(patterns.log_sizes(mixture.gamma)[0].T)
        classes = pick(sizes, patterns.groups[source])
        for item, axis in enumerate(items.axes):
            chances = patterns.item_chances(mixture, item, items.item_of == item)
            levels = pick(chances[classes, source], np.arange(len(source)))
            codes[:, axis] = np.where(codes[:, axis] < 0, -1, items.seen[item][levels])
        return codes, (data.counts[0] / copies)[source]

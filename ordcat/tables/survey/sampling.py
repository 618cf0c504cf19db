"""A survey design as a sampling scheme."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ordcat._common import Array, Matrix, slices
from ordcat.exceptions import DataError, InferenceError
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Multinomial, Sampling
from ordcat.tables.survey.units import Units
from ordcat.tables.table import Sample, locate


@dataclass
class SurveySampling(Sampling):
    units: Units
    data: Sample
    model_based: Sampling

    def __post_init__(self) -> None:
        if self.units.df < 1:
            raise DataError(
                "The design has no degrees of freedom here: no stratum has cases in "
                "two clusters. Widen the subset, or merge strata."
            )

    @property
    def df(self) -> int:
        return self.units.df

    def critical_value(self, alpha: float) -> float:
        return float(special.stdtrit(self.df, 1 - alpha / 2))

    def tail(self, statistics: Array) -> Array:
        return 2 * special.stdtr(self.df, -abs(statistics))

    def require_likelihood(self, what: str, cure: str) -> None:
        raise InferenceError(
            f"{what} have no design-based meaning: a weighted likelihood is not that "
            f"of the sample. {cure}"
        )

    def total_covariance(self, scores: Array) -> Array:
        """Of the weighted total of scores (patterns, k), by linearisation."""
        units = self.units
        totals = units.totals @ scores
        if not units.n_primary:  # estimates rest on each replicate's shares
            totals *= units.weights.sum() / units.totals.sum(axis=1)[:, None]
        deviations = units.deviations(totals) * units.scale
        return deviations.T @ deviations

    def covariance_root(self, root: Array, scores: Callable[[], Matrix]) -> Array:
        covariance = self.total_covariance(np.nan_to_num(scores() @ root))
        values, vectors = np.linalg.eigh(covariance)
        return root @ vectors * np.sqrt(np.maximum(values, 0))

    def supplied_replicates(self) -> tuple[Sample, Callable[[Array], Array]] | None:
        if self.units.n_primary:
            return None
        counts = self.units.totals * self.units.scale
        return Sample(self.data.codes, counts), self.units.deviations

    def _changes(self, rng: np.random.Generator, size: int) -> Array:
        """Of the counts, by Rao and Wu's n - 1 draws from each stratum of n units.

        Supplied replicates and lonely units enter with random signs instead.
        """
        units = self.units
        sizes, count = units.sizes[units.strata], len(units.strata)
        first = (np.cumsum(units.sizes) - units.sizes)[units.strata]
        drawing = (np.arange(count) > first) & bool(units.n_primary)
        resampled = (sizes > 1) & bool(units.n_primary)
        changes = []
        for part in slices(size, 4 * count):
            batch = part.stop - part.start
            picks = rng.integers(sizes[drawing], size=(batch, drawing.sum()))
            picks += first[drawing] + count * np.arange(batch)[:, None]
            times = np.bincount(picks.ravel(), None, batch * count).reshape(batch, -1)
            moves = (times * sizes / np.maximum(sizes - 1, 1) - 1) * np.sqrt(
                1 - 1 / sizes
            )
            moves[:, ~resampled] = rng.choice([-1.0, 1.0], (batch, (~resampled).sum()))
            moves *= np.sqrt(units.factors)
            if not units.n_primary:
                moves -= moves.mean(axis=1, keepdims=True)
            changes.append(moves @ units.totals)
        return np.vstack(changes) * units.scale

    def resample(
        self, source: Estimates, rng: np.random.Generator, size: int
    ) -> Sample:
        counts = self.data.counts + self._changes(rng, size)
        return Sample(self.data.codes, np.where(counts > 1e-9, counts, 0))

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        """The fit's expected counts, plus the resampled changes on the same scale."""
        sparse = np.median(self.units.cases) < 3
        if sparse or not isinstance(self.model_based, Multinomial):
            raise InferenceError(
                "A design-based bootstrap test needs a table with several cases in "
                "most cells. Use the default method, or fewer variables or categories."
            )
        codes = self.model_based.codes
        counts = self.model_based.expected(source) * np.ones((size, 1))
        rows, observed = locate(self.data.codes, codes), self.data.counts[0]
        scale = np.sqrt(counts[:, rows] / observed)
        counts[:, rows] += self._changes(rng, size) * scale
        return Sample(codes, np.maximum(counts, 0))

    def studentized(self, statistics: Array, rng: np.random.Generator) -> Array:
        return statistics * self.df / rng.chisquare(self.df, statistics.shape)

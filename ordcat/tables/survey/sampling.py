"""A survey design as a sampling scheme."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ordcat._common import Array, cached_property, slices
from ordcat._tolerances import NEGLIGIBLE
from ordcat.exceptions import DataError, InferenceError
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Multinomial, Sampling, SandwichSampling
from ordcat.tables.survey.units import Units
from ordcat.tables.table import Sample, locate


@dataclass
class SurveySampling(SandwichSampling):
    units: Units
    data: Sample
    model_based: Sampling
    groups: Array  # of each pattern, by the variables on which the model conditions

    def __post_init__(self) -> None:
        if self.units.df < 1:
            raise DataError(
                "The design has no degrees of freedom here: no stratum has cases in "
                "two clusters. Widen the subset, or merge strata."
            )

    @property
    def df(self) -> int:
        return self.units.df

    def require_likelihood(self, what: str, cure: str) -> None:
        if self.units.sandwich:
            raise InferenceError(
                f"{what} rest on the likelihood, which sandwich errors do not trust. "
                "Fit without cov_type=, or use MixedLogitModel for clusters."
            )
        raise InferenceError(
            f"{what} have no design-based meaning: a weighted likelihood is not that "
            f"of the sample. {cure}"
        )

    def total_covariance(self, scores: Array) -> Array:
        """B (k, k): of the weighted total of scores (patterns, k); Binder 1983."""
        units = self.units
        totals = units.totals @ scores
        full = units.weights @ scores
        if not units.n_primary:  # estimates rest on each replicate's shares
            sizes = units.totals.sum(axis=1, keepdims=True) / units.weights.sum()
            # One without the domain has no estimate, and so no deviation.
            totals = np.where(
                sizes > NEGLIGIBLE, totals / np.maximum(sizes, NEGLIGIBLE), full
            )
        deviations = units.deviations(totals, full) * units.scale
        return deviations.T @ deviations

    def supplied_replicates(
        self,
    ) -> tuple[Sample, Callable[[Array, Array], Array]] | None:
        """None too if some replicate cannot be fitted as the data were."""
        if self.units.n_primary or (self.units.totals < 0).any():
            return None
        counts = self.units.totals * self.units.scale
        return Sample(self.data.codes, counts), self.units.deviations

    def _changes(self, rng: np.random.Generator, size: int) -> Array:
        """Of the counts, by Rao and Wu's n - 1 draws from each stratum of n units.

        Supplied replicates and lonely units enter with random signs instead.
        """
        units = self.units
        sizes = units.sizes[units.strata]
        count = len(units.strata)
        first = (np.cumsum(units.sizes) - units.sizes)[units.strata]
        drawing = (np.arange(count) > first) & bool(units.n_primary)
        resampled = (sizes > 1) & bool(units.n_primary)
        changes = []
        for part in slices(size, 4 * count):
            batch = part.stop - part.start
            picks = rng.integers(sizes[drawing], size=(batch, drawing.sum()))
            picks += first[drawing] + count * np.arange(batch)[:, None]
            times = np.bincount(picks.ravel(), None, batch * count).reshape(batch, -1)
            moves = times * sizes / np.maximum(sizes - 1, 1) - 1
            moves = moves * np.sqrt(1 - 1 / sizes)
            moves[:, ~resampled] = rng.choice([-1.0, 1.0], (batch, (~resampled).sum()))
            moves *= np.sqrt(units.factors)
            if not (units.n_primary or units.mse):
                moves -= moves.mean(axis=1, keepdims=True)
            centre = (
                0 if units.n_primary else np.outer(moves.sum(axis=1), units.weights)
            )
            changes.append(moves @ units.totals - centre)
        return np.vstack(changes) * units.scale

    def resample(
        self, source: Estimates, rng: np.random.Generator, size: int
    ) -> Sample:
        counts = self.data.counts + self._changes(rng, size)
        return Sample(self.data.codes, np.where(counts > NEGLIGIBLE, counts, 0))

    @cached_property
    def _cases_by_cell(self) -> Array:
        assert isinstance(self.model_based, Multinomial)
        codes = self.model_based.codes
        return np.bincount(
            locate(self.data.codes, codes) + 1, self.units.cases, len(codes) + 1
        )[1:]

    @cached_property
    def has_filled_table(self) -> bool:
        """Whether nearly all cells have the several cases that :meth:`draw` needs.

        An empty cell would be the same in every replicate.
        """
        return (
            isinstance(self.model_based, Multinomial)
            and np.quantile(self._cases_by_cell, 0.1) >= 3
        )

    @cached_property
    def _independent(self) -> Sampling:
        """Each group has its own number of cases, at their mean weight."""
        scheme = self.model_based
        if not isinstance(scheme, Multinomial):
            return scheme
        return replace(scheme, cases=np.bincount(scheme.strata, self._cases_by_cell))

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        """The fit's expected counts, plus the resampled changes on the same scale.

        Without a filled table the cases are drawn independently; see
        ``drawn_covariance``.
        """
        if not self.has_filled_table:
            return self._independent.draw(source, rng, size)
        assert isinstance(self.model_based, Multinomial)
        codes = self.model_based.codes
        counts = self.model_based.expected(source) * np.ones((size, 1))
        rows = locate(self.data.codes, codes)
        observed = self.data.counts[0]
        scale = np.sqrt(counts[:, rows] / observed)
        counts[:, rows] += self._changes(rng, size) * scale
        return Sample(codes, np.maximum(counts, 0))

    def drawn_covariance(self, scores: Array) -> Array:
        """Of the total of scores (patterns, k) over the data sets from :meth:`draw`."""
        if self.has_filled_table:
            return self.total_covariance(scores)
        counts = self.data.counts[0]
        totals = np.bincount(self.groups, counts)
        cases = (
            np.bincount(self.groups, self.units.cases)
            if isinstance(self.model_based, Multinomial)
            else totals
        )
        weights = totals / np.maximum(np.round(cases), 1)  # of a drawn case
        return (scores.T * (counts * weights[self.groups])) @ scores

"""How the data were sampled: the source of every replicate and every covariance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array, Matrix, cached_property
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample


class Calibration(NamedTuple):
    """For each estimate: it varies as t on ``df``, times ``factor`` standard errors."""

    df: Array | float = np.inf
    factor: Array | float = 1.0

    def critical_value(self, alpha: float) -> Array:
        """The standard errors that a two-sided interval reaches."""
        normal = special.ndtri(1 - alpha / 2)
        student = special.stdtrit(np.minimum(self.df, 1e9), 1 - alpha / 2)
        return self.factor * np.where(np.isinf(self.df), normal, student)

    def tail(self, statistics: Array) -> Array:
        """The two-sided p values of estimates over their standard errors."""
        lower = -abs(statistics) / self.factor
        student = special.stdtr(np.minimum(self.df, 1e9), lower)
        return 2 * np.where(np.isinf(self.df), special.ndtr(lower), student)


class Sampling(ABC):
    """A sampling scheme; as it stands, one with independent cases."""

    @abstractmethod
    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        """Replicates of the data: all from one fit, or one from each of ``size``."""

    def resample(
        self, source: Estimates, rng: np.random.Generator, size: int
    ) -> Sample:
        """Replicates for the spread of estimates, which need not follow the model."""
        return self.draw(source, rng, size)

    def supplied_replicates(
        self,
    ) -> tuple[Sample, Callable[[Array, Array], Array]] | None:
        """Data sets to refit for standard errors, and what makes their deviations."""
        return None

    def covariance_root(self, root: Array, scores: Callable[[], Matrix]) -> Array:
        """A root of the sandwich ``inv(H) @ cov(total score) @ inv(H)``.

        ``root`` (n, k) is a root of the inverse of the information H. ``scores`` gives
        the gradient of one case's log-likelihood at each pattern of the table,
        (patterns, n). For independent cases the covariance of their total is H.
        """
        return root

    @property
    def df(self) -> float:
        """Those of its covariances; infinite where the model gives them."""
        return np.inf

    def require_likelihood(self, what: str, cure: str) -> None:
        """Refuse what needs the likelihood to be that of the sample, if it is not."""
        return


class SandwichSampling(Sampling):
    """A scheme under which the scores vary otherwise than the likelihood has it."""

    @abstractmethod
    def total_covariance(self, scores: Array) -> Array:
        """B (k, k): of the total of some scores (patterns, k)."""

    def drawn_covariance(self, scores: Array) -> Array:
        """The same, over the data sets from :meth:`draw`."""
        return self.total_covariance(scores)

    def df_along(self, scores: Array) -> float:
        """Those on which B is estimated."""
        return self.df

    def covariance_root(self, root: Array, scores: Callable[[], Matrix]) -> Array:
        covariance = self.total_covariance(np.nan_to_num(scores() @ root))
        values, vectors = np.linalg.eigh(covariance)
        return root @ vectors * np.sqrt(np.maximum(values, 0))


@dataclass
class Multinomial(Sampling):
    """Strata of outcomes with fixed totals: by fixed margin, and by missing answers."""

    codes: Array  # (outcomes, variables)
    strata: Array  # of each outcome
    totals: Array  # of each stratum
    log_chances: Callable[[Estimates], Array]  # of each outcome within its stratum
    cases: Array | None = field(default=None, kw_only=True)  # if the totals are weights

    @cached_property
    def _slots(self) -> Array:
        """The outcomes of each stratum in a row, padded in front with -1."""
        order = np.argsort(self.strata, kind="stable")
        sizes = np.bincount(self.strata)
        slots = np.full((len(sizes), sizes.max()), -1)
        slots[np.arange(sizes.max()) >= (sizes.max() - sizes)[:, None]] = order
        return slots

    def expected(self, source: Estimates) -> Array:
        return self.totals[self.strata] * np.exp(self.log_chances(source))

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        """A fractional total is rounded, and the counts are scaled back."""
        filled = self._slots >= 0
        cases = np.maximum(
            np.round(self.totals if self.cases is None else self.cases), 1
        )
        by_slot = np.exp(self.log_chances(source)).take(self._slots.T, 1) * filled.T
        by_slot /= by_slot.sum(axis=1, keepdims=True)
        if cases.max() == 1:  # as with continuous predictors; this is far quicker
            luck = rng.random((size, len(cases)))
            below = 0
            places = np.zeros(luck.shape, int) + filled.shape[1] * np.arange(len(cases))
            for chance in by_slot.swapaxes(0, 1)[:-1]:
                places += luck >= (below := below + chance)
            counts = np.zeros((size, len(self.codes)))
            np.put_along_axis(counts, self._slots.take(places), self.totals, 1)
            return Sample(self.codes, counts)
        chances = by_slot.swapaxes(1, 2)
        drawn = rng.multinomial(cases.astype(np.int64), chances, (size, len(cases)))
        counts = np.empty((size, len(self.codes)))
        scaled = drawn * (self.totals / cases)[:, None]
        counts[:, self._slots[filled]] = scaled[:, filled]
        return Sample(self.codes, counts)

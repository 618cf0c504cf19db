"""How an estimate varies: by its own covariance, and between imputations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import LEAST_POSITIVE
from ordcat.exceptions import InferenceError
from ordcat.families.estimate.data import EstimateData
from ordcat.normal.distance import DesignScale
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Sampling, SandwichSampling
from ordcat.tables.table import Sample


@dataclass
class NormalSampling(Sampling):
    """In whitened coordinates; t if the covariance has few df."""

    data: EstimateData

    @property
    def df(self) -> float:
        return self.data.specification.df

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        noise = rng.standard_normal((size, source.x.shape[1]))
        scale = np.sqrt(DesignScale(1, self.df).applied(np.ones((size, 1)), rng))
        return Sample(self.data.table.codes, source.x + noise * scale)

    def require_likelihood(self, what: str, cure: str) -> None:
        raise InferenceError(
            f"{what} need the data, and here is only an estimate with its covariance."
        )

    def df_of(self, slopes: Array) -> Array:
        """Of each function, from its slopes (elements, n)."""
        return np.full(len(slopes), self.df)


class Imputations(NormalSampling, SandwichSampling):
    """Rubin's rules: for m imputations, the total covariance is W + (1 + 1 / m) B."""

    @cached_property
    def between(self) -> Array:
        """(imputations, n): a root of (1 + 1 / m) B, where W is the identity."""
        data = self.data
        m = data.n_imputations
        deviations = (data.specification.values - data.centre) @ data.to_x.T
        return deviations * np.sqrt((1 + 1 / m) / (m - 1))

    def total_covariance(self, scores: Array) -> Array:
        deviations = self.between @ scores
        return scores.T @ scores + deviations.T @ deviations

    def missing_share(self, slopes: Array) -> Array:
        """Of each function's variance, the share that lies between the imputations."""
        between = ((slopes @ self.between.T) ** 2).sum(axis=1)
        return between / np.maximum(between + (slopes**2).sum(axis=1), LEAST_POSITIVE)

    def _barnard_rubin(self, share: Array, directions: int = 1) -> Array:
        """Each direction has its own m - 1 df; all share the complete data's."""
        inverse = share**2 / (self.data.n_imputations - 1)
        if np.isfinite(complete := self.data.specification.df):
            observed = (complete + 1) / (complete + 3) * complete * (1 - share)
            inverse = inverse + directions / observed
        with np.errstate(divide="ignore"):
            return 1 / inverse

    def df_of(self, slopes: Array) -> Array:
        return self._barnard_rubin(self.missing_share(slopes))

    def df_along(self, scores: Array) -> float:
        if not scores.size:
            return np.inf
        share = 1 - (scores**2).sum() / np.trace(self.total_covariance(scores))
        return min(float(self._barnard_rubin(share, scores.shape[1])), 1e9)

    @property
    def df(self) -> float:
        return self.df_along(np.eye(self.between.shape[1]))

    def draw(self, source: Estimates, rng: np.random.Generator, size: int) -> Sample:
        within = rng.standard_normal((size, source.x.shape[1]))
        between = rng.standard_normal((size, len(self.between))) @ self.between
        return Sample(self.data.table.codes, source.x + within + between)

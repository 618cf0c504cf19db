"""A design reduced to weighted totals by sampling unit and pattern."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordcat._common import Array, Matrix, cached_property
from ordcat.solvers.matrices import row_sums
from ordcat.storage.codec import storable


@storable
@dataclass(frozen=True, eq=False)
class Units:
    """The variance of a total is ``sum(factor * (total - its stratum's mean)²)``.

    The units are the clusters of every stage, or else the replicates, as one stratum.
    Units without cases in the domain stay, with totals of zero.
    """

    totals: Matrix  # (units, patterns)
    strata: Array  # of each unit, sorted
    factors: Array  # of each unit
    n_primary: int  # the units of the first stage come first; 0 for replicates
    replicate_df: int
    weights: Array  # the total of each pattern
    cases: Array  # the rows behind each pattern
    clustered: bool

    def keeping(self, kept: Array) -> Units:
        return replace(
            self,
            totals=self.totals[:, np.flatnonzero(kept)],
            weights=self.weights[kept],
            cases=self.cases[kept],
        )

    @property
    def scale(self) -> float:
        """Weights are multiplied by this, to add up to the number of cases."""
        return float(self.cases.sum() / self.weights.sum())

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.strata)

    @cached_property
    def in_domain(self) -> tuple[int, int]:
        """The strata and the primary units that have cases."""
        used = row_sums(self.totals)[: self.n_primary] > 0
        return len(np.unique(self.strata[: self.n_primary][used])), int(used.sum())

    @property
    def df(self) -> int:
        strata, clusters = self.in_domain
        return clusters - strata if self.n_primary else self.replicate_df

    def deviations(self, totals: Array) -> Array:
        """Of (units, k) totals; their cross products add up to the covariance."""
        sums = np.add.reduceat(totals, np.cumsum(self.sizes) - self.sizes)
        means = sums / self.sizes[:, None]
        means[self.sizes == 1] = 0  # a lonely unit is measured from the overall mean
        return (totals - means[self.strata]) * np.sqrt(self.factors)[:, None]

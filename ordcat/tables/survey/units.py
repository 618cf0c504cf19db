"""A design reduced to weighted totals by sampling unit and pattern."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ordcat._common import Array, Matrix, cached_property
from ordcat.solvers.matrices import row_sums, selection
from ordcat.storage.codec import storable

_SMALL_STRATUM = 100


@storable
class Clusters(NamedTuple):
    """The sampling units that show in replicate weights."""

    totals: Matrix  # (clusters, patterns)
    ratios: Array  # (replicates, clusters): a replicate's weights over the full ones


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
    mse: bool = False  # whether replicates deviate from the full sample, not their mean
    clusters: Clusters | None = None
    sandwich: str = ""  # the cov_type that this stands for, if it is no survey

    def keeping(self, kept: Array) -> Units:
        clusters = self.clusters
        if clusters is not None:
            clusters = clusters._replace(
                totals=clusters.totals[:, np.flatnonzero(kept)]
            )
        return replace(
            self,
            clusters=clusters,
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

    def deviations(self, totals: Array, full: Array) -> Array:
        """Of (units, k) totals; their cross products add up to the covariance.

        ``full`` is the same total in the whole sample.
        """
        sums = np.add.reduceat(totals, np.cumsum(self.sizes) - self.sizes)
        means = sums / self.sizes[:, None]
        means[self.sizes == 1] = 0  # a lonely unit is measured from the overall mean
        centres = full if self.mse else means[self.strata]
        return (totals - centres) * np.sqrt(self.factors)[:, None]

    @cached_property
    def quadratic_form(self) -> tuple[Matrix, Matrix] | None:
        """The primary units' totals, and M in the variance z' M z of their totals z."""
        if not self.n_primary:
            if self.clusters is None:
                return None
            moves = self.deviations(self.clusters.ratios, np.ones(1))
            return self.clusters.totals, sparse.csr_array(moves.T @ moves)
        strata = self.strata[: self.n_primary]
        factors = self.factors[: self.n_primary]
        sizes = self.sizes[strata]
        # In a large stratum, centring hardly ties one unit to another.
        is_small = (sizes > 1) & (sizes <= _SMALL_STRATUM)
        means = sparse.csr_array(
            selection(
                np.where(is_small, strata, -1),
                len(self.sizes),
                np.sqrt(factors / sizes),
            )
        )
        form = sparse.diags_array(factors) - means @ means.T
        return self.totals[: self.n_primary], sparse.csr_array(form)

"""The starts of a search while they climb, and their ranking.

Throughout the engine the batch is the last axis, which makes small tables fast.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ordcat._common import Array
from ordcat.solvers.problem import ranked

AT_LIMIT = 1e-5  # on the way to infinity, log-likelihoods this close are tied
_MET = 0.007  # the squared Hellinger distance, in cases, of two fits that have met


@dataclass
class Members:
    """Arrays that share their last axis."""

    def take(self, chosen: Array, axis: int = -1) -> Self:
        return type(self)(*(each.take(chosen, axis) for each in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(
                c[0].join(c) if isinstance(c[0], Members) else np.concatenate(c, -1)
                for c in columns
            )
        )

    def put(self, chosen: Array, other: Self) -> None:
        for name, values in vars(other).items():
            getattr(self, name)[..., chosen] = values

    def parted(self, going: Array) -> tuple[Self, Self]:
        return self.take(going.nonzero()[0]), self.take((~going).nonzero()[0])


@dataclass
class EngineRuns(Members):
    """One start on one table for each member."""

    source: Array  # the table
    cases: Array
    shares: Array  # (cells, batch), adding up to 1
    log_prob: Array
    values: Array  # (all vectors, batch)
    gain: Array  # of the log-likelihood per case in the last step, to second order
    starts: Array  # how many starts have met in this member
    converged: Array
    iterations: Array  # sweeps and Newton steps
    residual: Array  # of the KKT conditions; NaN if Newton's method was not needed

    def llf(self) -> Array:
        return poisson_llf(self.shares, self.log_prob)

    def leaders(self, llf: Array) -> Array:
        """The members, best first, that have not met the next better of their table.

        A leader takes over its followers' ``starts``.
        """
        order, ranks = ranked(self.source, llf)
        if not ranks.any():
            return order
        roots = np.exp(self.log_prob.astype("f").take(order, 1) / 2)
        steps = roots[:, 1:] - roots[:, :-1]
        distance = np.einsum("cb,cb->b", steps, steps) * self.cases[order[1:]]
        leads = np.append(True, (ranks[1:] == 0) | ~(distance < _MET))
        met = np.add.reduceat(self.starts[order], leads.nonzero()[0])
        self.starts[:] = 0
        self.starts[order[leads]] = met
        return order[leads]


def poisson_llf(shares: Array, log_prob: Array) -> Array:
    """Per case, sum(shares * log p - p); minus infinity for a start that broke down."""
    found = np.einsum("cb,cb->b", shares, log_prob) - np.exp(log_prob).sum(axis=0)
    return np.where(found < 0, found, -np.inf)

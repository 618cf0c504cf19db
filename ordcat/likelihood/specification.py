"""What is fitted and how, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Constraint
from ordcat.priors import Prior
from ordcat.solvers.problem import Estimates
from ordcat.storage import Stored
from ordcat.storage.codec import storable
from ordcat.tables.table import Table


@dataclass(frozen=True, eq=False)
class Specification(Stored):
    """A table, constraints and, in each subclass, a model's options.

    It is all that is saved of a model. A new field needs a default, for older files.
    """

    table: Table
    constraint: Constraint

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        return cls(**state)


@storable
@dataclass(frozen=True)
class Estimator:
    """How a model is fitted; replicates get the same."""

    method: str | None = None
    n_starts: int | None = None
    seed: int = 0
    maxiter: int | None = None
    tol: float | None = None
    prior: Prior | None = None
    cov_type: str = "posterior"
    use_t: bool = False

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class Fitting(Estimator):
    """An estimator at work on one family."""

    penalty: Penalty = Penalty()  # what its prior adds to that family's likelihood
    warm: Estimates | None = None  # for replicates, the fit to the user's data

    def at_most(self, steps: int) -> Self:
        """With no more steps than these, or than the user allows."""
        return replace(self, maxiter=min(self.maxiter or steps, steps))

    def tolerance(self, for_replicates: float, for_data: float = 1e-10) -> float:
        """A replicate gets the data's starts; only its last digits matter less."""
        return self.tol or (for_data if self.warm is None else for_replicates)

"""All that inference and the Bayesian tools know about a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.constraints.algebra import Quantity
from ordcat.constraints.bound import Bound
from ordcat.solvers.problem import Batch
from ordcat.tables.table import Sample, Table


@dataclass
class Estimates(Batch):
    """The fits to a stack of samples."""

    x: Array  # the model's working parameters
    log_prob: Array  # of each cell; unlike x, it is exact when a fit is at infinity
    llf: Array
    converged: Array
    n_starts: Array
    n_best: Array  # the starts that reached the best value
    multipliers: Array  # for one case
    residual: Array  # NaN if the solver gave neither this nor the multipliers

    @classmethod
    def at(cls, x: Array, log_prob: Array, llf: Array, n_rows: int) -> Estimates:
        """Without anything that a solver would add."""
        ones = np.ones(len(x), dtype=int)
        nothing = np.zeros((len(x), n_rows)), np.full(len(x), np.nan)
        return cls(x, log_prob, llf, ones > 0, ones, ones.copy(), *nothing)


class Cone(NamedTuple):
    """Inequalities near a fit: their estimates are ``values + root @ normal``."""

    values: Array
    root: Array
    active: Array


class Fitted(Protocol):
    """A model with its estimator, fitted to the user's data."""

    @property
    def table(self) -> Table: ...

    @property
    def estimates(self) -> Estimates: ...

    @property
    def description(self) -> str: ...

    @property
    def fixed(self) -> tuple[str, ...]:
        """The variables whose joint margin is fixed by design."""

    @property
    def n_free(self) -> int:
        """Parameters, less equalities."""

    @property
    def df(self) -> int: ...

    @property
    def n_inequalities(self) -> int: ...

    @property
    def n_active(self) -> int: ...

    @property
    def has_prior(self) -> bool: ...

    @property
    def batch_size(self) -> int:
        """How many replicates to fit at once."""

    def refit(self, sample: Sample) -> Estimates:
        """Apply the whole estimator to each member of a stack."""

    def simulate(
        self, rng: np.random.Generator, size: int, source: Estimates | None = None
    ) -> Sample:
        """Draw data sets from the fit, or one from each member of ``source``."""

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        """Evaluate the likelihood at given parameters."""

    def saturated_llf(self, sample: Sample) -> Array: ...

    def lay_out(self, sample: Sample) -> list[Any]:
        """Each member as the user's table came."""

    def expected(self, source: Estimates) -> Sample: ...

    def variant(self, name: str) -> Fitted:
        """The fit with inequalities dropped ("unconstrained") or held ("equality")."""

    def lifted(self, other: Fitted) -> Fitted:
        """This fit on the other's table, if that only adds covariates to its own."""

    def embedding(self, other: Fitted) -> Estimates | None:
        """The parameters, if any, at which this model gives the other's fit."""

    def binds_all(self, point: Estimates) -> bool: ...

    def singularity(self, point: Estimates) -> str | None:
        """Why the parameters are not identified at a point, if they are not."""

    def wishart_shape(self, null: Fitted) -> tuple[int, int] | None: ...

    def cone(self, least_favourable: bool) -> Cone: ...

    def aligned(self, x: Array) -> Array:
        """Replicates with their signs, axes or classes matched to this fit."""

    def params_at(self, x: Array) -> pd.DataFrame: ...

    def working(self, params: Array) -> Array:
        """The x behind each row of parameters."""

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]: ...

"""What each tool of inference needs to know of a fit."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.constraints.algebra import Constraint, Quantity
from ordcat.constraints.bound import Bound
from ordcat.constraints.words import Hypothesis
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, Table


class Cone(NamedTuple):
    """Inequalities near a fit: their estimates are ``values + root @ normal``."""

    values: Array
    root: Array
    active: Array


class Refittable(Protocol):
    """For any simulation: draw replicates, and fit them as the data were."""

    @property
    def estimates(self) -> Estimates: ...
    @property
    def description(self) -> str: ...
    def hypothesis(self, part: Constraint | None = None) -> Hypothesis: ...

    @property
    def sampling(self) -> Sampling: ...
    @property
    def batch_size(self) -> int:
        """How many replicates to fit at once."""

    def simulate(
        self, rng: np.random.Generator, size: int, source: Estimates | None = None
    ) -> Sample:
        """Draw data sets from the fit, or one from each member of ``source``."""

    def refit(self, sample: Sample) -> Estimates:
        """Apply the whole estimator to each member of a stack."""


class Bootstrappable(Refittable, Protocol):
    """For a bootstrap of parameters: label the replicates."""

    def resample(self, rng: np.random.Generator, size: int) -> Sample: ...

    def aligned(self, x: Array) -> Array:
        """Replicates with their signs, axes or classes matched to this fit."""

    def params_at(self, x: Array) -> pd.DataFrame: ...
    def stored_params(self, x: Array) -> Array: ...

    def limiting_params(self, x: Array) -> pd.DataFrame: ...
    def values_of(self, bound: Bound, x: Array) -> Array: ...
    def working(self, params: Array) -> Array:
        """The x behind each row of parameters."""

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]: ...


class Scorable(Refittable, Protocol):
    """For a deviance: the data, and their saturated likelihood."""

    @property
    def table(self) -> Table: ...
    def saturated_llf(self, sample: Sample) -> Array: ...
    def expected(self, source: Estimates) -> Sample: ...


class Predictive(Scorable, Protocol):
    """For a predictive check: tables at given parameters."""

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        """Evaluate the likelihood at given parameters."""

    def lay_out(self, sample: Sample) -> list[Any]:
        """Each member as the user's table came."""


class Whitened(Protocol):
    """For design effects: a fit in coordinates whose information is the identity."""

    @property
    def design_effects(self) -> Array: ...
    def whitened_scores(self, *, given_active: bool = False) -> Array: ...
    def whitened_normals(self) -> Array: ...


class Conic(Protocol):
    """For chi-bar-square: the inequalities, as a cone around the estimate."""

    @property
    def n_inequalities(self) -> int: ...
    @property
    def n_active(self) -> int: ...
    def cone(self, least_favourable: bool) -> Cone: ...
    def binding_at(self, fits: Estimates) -> Array:
        """(fits, inequalities): which hold with equality."""

    def normals_at(self, point: Estimates) -> Array:
        """(inequalities, n): their slopes, of length one, given the equalities."""

    def thinness(self) -> float:
        """How far the data are from the large sample that chi-square tests assume."""

    def binds_all(self, point: Estimates) -> bool: ...
    @property
    def searches_peak(self) -> bool:
        """Whether the constraints are a union of cones, not one."""

    def at_estimates(self, estimates: Estimates) -> Self: ...
    def inflation(self, active_only: bool) -> float:
        """By what factor few cases raise the mean of G² for the inequalities."""


class Nested(Scorable, Conic, Protocol):
    """For a likelihood ratio: how one model lies within another."""

    @property
    def fixed(self) -> tuple[str, ...]:
        """The variables whose joint margin is fixed by design."""

    @property
    def n_free(self) -> int:
        """Parameters, less equalities."""

    @property
    def df(self) -> int: ...
    @property
    def df_of_fit(self) -> int: ...
    @property
    def cases_per_cell(self) -> float: ...
    @property
    def has_prior(self) -> bool: ...
    @property
    def is_mixture(self) -> bool: ...
    def variant(self, name: str, only: Constraint | None = None) -> Self:
        """The fit with inequalities dropped ("unconstrained") or held ("equality")."""

    def lifted(self, other: Nested) -> Self:
        """This fit on the other's table, if that only adds covariates to its own."""

    def embedding(self, other: Nested) -> Estimates | None:
        """The parameters, if any, at which this model gives the other's fit."""

    def singularity(self, point: Estimates) -> str | None:
        """Why the parameters are not identified at a point, if they are not."""

    def wishart_shape(self, null: Nested) -> tuple[int, int] | None: ...

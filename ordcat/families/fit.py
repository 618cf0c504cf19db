"""A fitted model in arrays: what results wrap, and what inference works with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from ordcat._common import (
    BATCH_ENTRIES,
    MAX_DENSE_PARAMETERS,
    Array,
    Matrix,
    cached_property,
    warn,
)
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Constraint, Quantity, conditioning_sets
from ordcat.constraints.bound import Bound
from ordcat.constraints.doubts import quantity_doubts
from ordcat.constraints.quantities import bind_as_one, logged_parts
from ordcat.constraints.space import Space
from ordcat.constraints.words import Hypothesis, in_words
from ordcat.exceptions import ConstraintError, MeaningWarning
from ordcat.families.precision import Precision
from ordcat.families.specification import Estimator, Specification
from ordcat.inference.intervals import values_at
from ordcat.inference.protocols import Cone, Nested
from ordcat.priors import LeverageCounts
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.general import BINDING, certify, row_units
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.limits import with_limits
from ordcat.solvers.matrices import dense, null_space, row_sums, unit_rows
from ordcat.solvers.problem import ONLY, Estimates, WeightedSum
from ordcat.storage.codec import storable
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample

if TYPE_CHECKING:
    from ordcat.families.family import Family


@storable
class Fit(ABC):
    """A family, an estimator and its estimates; it meets ``inference.protocols``."""

    is_mixture = False

    def __init__(
        self, family: Family, estimator: Estimator, estimates: Estimates
    ) -> None:
        self.family, self.estimator, self.estimates = family, estimator, estimates
        self.parameterization, self.table = family.parameterization, family.table
        self.counts, self.fixed = family.counts, family.fixed
        self.has_prior = estimator.prior is not None
        self._variants: dict[tuple[str, Constraint | None], Self] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.family, self.estimator, self.estimates)

    def _state(self) -> dict[str, Any]:
        # Parameters mean the same in every version; x need not.
        found = asdict(self.estimates)
        found["params"] = self.stored_params(found.pop("x"))
        rows = len(self.parameterization.rows)
        found["multipliers"] = found["multipliers"][:, :rows]
        specification = self.family.specification
        return {"specification": specification, "estimator": self.estimator, **found}

    @staticmethod
    def _from_state(
        specification: Specification,
        estimator: Estimator,
        params: Array,
        **found: Array,
    ) -> Fit:
        family = specification.family()
        estimates = Estimates(family.parameterization.working(params), **found)
        if estimates.multipliers.shape[1] != len(rows := family.parameterization.rows):
            # Rows that say nothing may have been stored; the certificate is made anew.
            estimates.multipliers = np.zeros((1, len(rows)))
            estimates.residual = np.full(1, np.nan)
        return family.fit_at(estimator, estimates)

    @property
    def x(self) -> Array:
        return self.estimates.x[0]

    @cached_property
    def point(self) -> Point:
        return Point(self.estimates.x)

    @property
    def description(self) -> str:
        prior = self.estimator.prior
        return self.family.description + (f", under {prior!r}" if prior else "")

    def hypothesis(self, part: Constraint | None = None) -> Hypothesis:
        """The constraints, or a part of them, in words."""
        if part is None:
            return self.family.hypothesis
        return in_words(part, self.parameterization.space)

    @property
    def batch_size(self) -> int:
        entries = self.parameterization.entries * int(self.estimates.n_starts[0])
        return int(np.clip(BATCH_ENTRIES // entries, 10, 1000))

    @cached_property
    def n_free(self) -> int:
        return self.dimension(self.parameterization.equality)

    @cached_property
    def df(self) -> int:
        return self.n_saturated - self.n_free

    @cached_property
    def df_of_fit(self) -> int:
        """The df of a test of fit, to which cells that are fitted as zero add none."""
        return self.df

    @property
    def cases_per_cell(self) -> float:
        return float(self.table.counts.sum()) / min(self.n_saturated + 1, 10**300)

    @property
    def n_inequalities(self) -> int:
        return int((~self.parameterization.rows.equality).sum())

    @property
    def row_values(self) -> Array:
        return self.point.value(self.parameterization.rows.function)[0]

    @cached_property
    def binding(self) -> Array:
        """Which of the parameterization's constraints hold with equality."""
        values = self.point.value(self.parameterization.constraints)[0]
        units = row_units(self.parameterization.constraints)
        return self.parameterization.equality | (values < BINDING * units)

    @property
    def active(self) -> Array:
        rows = self.parameterization.rows
        return self.binding[: len(rows)] & ~rows.equality

    @cached_property
    def n_active(self) -> int:
        """Independent binding inequalities, less those that only empty cells bind."""
        if not self.active.any():
            return 0
        held = self.parameterization.equality.copy()
        held[: len(self.active)] |= self.active
        count = max(self.n_free - self.dimension(held), 0)
        small = self.parameterization.n <= MAX_DENSE_PARAMETERS // 5
        if self.has_empty_cells and small:
            return min(count, self.precision.directions_of(self.active).shape[1])
        return count

    @property
    def has_empty_cells(self) -> bool:
        return False

    @cached_property
    def information_without_order(self) -> Array:
        """One that stays positive in the directions that inequalities block."""
        return self.information_at_fit

    def inflation(self, active_only: bool) -> float:
        """By what factor few cases raise the mean of G² for the inequalities."""
        return 1.0

    @property
    @abstractmethod
    def n_saturated(self) -> int: ...

    @abstractmethod
    def dimension(self, held: Array) -> int:
        """Of the set of fitted tables, with some constraints held at zero."""

    @cached_property
    def certificate(self) -> tuple[Array, float]:
        """The multipliers of the user's constraints, for one case; the KKT residual."""
        multipliers = self.estimates.multipliers[0]
        residual = self.estimates.residual[0]
        if np.isnan(residual):
            penalty = self.family.penalty_for(self.estimator)
            with np.errstate(all="ignore"):
                problem = self.parameterization.problem(self.counts, penalty)
                multipliers, residual = certify(problem, self.x)
        rows = len(self.parameterization.rows)
        return multipliers[:rows] * self.binding[:rows], float(residual)

    def jacobian(
        self, function: Function, at: Point | None = None, rows: Array | None = None
    ) -> Matrix:
        """At the fit or another point, and for all rows or those of a mask."""
        with np.errstate(all="ignore"):
            slopes = (at or self.point).jacobian(function)
            return (
                slopes.single() if rows is None else slopes.chosen(np.flatnonzero(rows))
            )

    def units(self, at: Point) -> Array:
        return np.ones(self.parameterization.n)

    def information(self, at: Point, counts: Array, at_optimum: bool) -> Array:
        """The Hessian of minus the log posterior; at the optimum, of its Lagrangian."""
        n, rows = self.parameterization.n, self.parameterization.rows.function
        cure = "Merge categories, or use bootstrap()."
        MAX_DENSE_PARAMETERS.check(n, "Parameters for standard errors", cure)
        penalty = Penalty()
        if self.estimator.cov_type == "posterior":
            penalty = self.family.penalty_for(self.estimator, exact=True)
        with np.errstate(all="ignore"):
            energy = WeightedSum(self.parameterization.energy(counts, penalty))
            terms = energy.curvature(at, ONLY)
            if at_optimum and not rows.is_affine:
                terms += rows.curvature(at, self.certificate[0][None] * -counts.sum())
            return assemble(terms, 1, n)[0]

    @abstractmethod
    def scores(self, at: Point) -> Matrix:
        """The gradient of one case's log-likelihood at each pattern of the table."""

    @cached_property
    def information_at_fit(self) -> Array:
        return self.information(self.point, self.counts, True)

    @cached_property
    def precision(self) -> Precision:
        return Precision(self)

    def possible_scores(self, at: Point) -> tuple[Array, Array, Matrix]:
        """Codes, counts and scores of outcomes, whose squares are the information."""
        return self.table.codes, self.table.counts, self.scores(at)

    def scores_of_empty_cells(self) -> tuple[Array, Array]:
        """The codes of cells that could have cases and have none, and their scores."""
        size = self.precision.given_active.inverse_root.shape[1]
        return self.table.codes[:0], np.zeros((0, size))

    @cached_property
    def testable(self) -> Array:
        """The parameters that no inequality bears on, whose Wald tests are valid."""
        size = len(self.family.names)
        if not self.estimates.converged[0]:
            return np.zeros(size, dtype=bool)
        if not self.n_inequalities:
            return np.ones(size, dtype=bool)
        rows = self.family.as_reported.rows
        at = Point(np.nan_to_num(self.params_at(self.estimates.x).to_numpy()))
        slopes = abs(self.jacobian(rows.function[~rows.equality], at))
        return row_sums(slopes.T) < 1e-9

    def cone(self, least_favourable: bool) -> Cone:
        inequality = ~self.parameterization.rows.equality
        values = self.point.value(self.parameterization.rows.function)[0] * ~self.active
        root = self.root_of_inequalities(least_favourable)
        return Cone(values[inequality], root, self.active[inequality])

    @abstractmethod
    def root_of_inequalities(self, least_favourable: bool) -> Array: ...

    @property
    @abstractmethod
    def cells(self) -> Array:
        """The codes of the cells that the next two properties have counts for."""

    @cached_property
    @abstractmethod
    def observed(self) -> Array: ...

    @cached_property
    @abstractmethod
    def fitted(self) -> Array: ...

    @property
    @abstractmethod
    def pearson(self) -> float: ...

    @abstractmethod
    def saturated_llf(self, sample: Sample) -> Array: ...

    @abstractmethod
    def at(self, x: Array, sample: Sample | None = None) -> Estimates: ...

    @abstractmethod
    def expected(self, source: Estimates) -> Sample: ...

    @abstractmethod
    def embedding(self, other: Nested) -> Estimates | None: ...

    @cached_property
    def deviance(self) -> float:
        """G² = 2 (saturated log-likelihood - log-likelihood)."""
        gap = self.saturated_llf(self.table.sample) - self.estimates.llf
        return max(2 * float(gap[0]), 0.0)

    @property
    def dissimilarity(self) -> float:
        surplus = np.maximum(self.observed - self.fitted, 0)
        return float(surplus.sum() / self.table.counts.sum())

    @property
    def residuals(self) -> Array:
        """Pearson's, (observed - fitted) / sqrt(fitted); 0 where nothing is fitted."""
        fitted, excess = self.fitted, self.observed - self.fitted
        return np.where(fitted > 0, excess, 0) / np.sqrt(fitted + (fitted == 0))

    def lay_out(self, sample: Sample) -> list[Any]:
        whole = not (sample.counts % 1).any()
        counts = sample.counts.astype(np.int64) if whole else sample.counts
        return [self.table.lay_out(sample.codes, row, "count") for row in counts]

    def simulate(
        self, rng: np.random.Generator, size: int, source: Estimates | None = None
    ) -> Sample:
        return self.family.sampling.draw(source or self.estimates, rng, size)

    def resample(self, rng: np.random.Generator, size: int) -> Sample:
        return self.sampling.resample(self.estimates, rng, size)

    @property
    def sampling(self) -> Sampling:
        return self.family.sampling

    def refit(self, sample: Sample) -> Estimates:
        if self.family.rivals:
            return self.family.best_of_rivals(sample, self.estimator, self.estimates)[0]
        return self.family.estimate(sample, self.estimator, self.estimates)

    def _refitted(self, family: Family, estimator: Estimator) -> Self:
        return cast(Self, family.fit(estimator))

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        if (key := (name, only)) not in self._variants:
            estimator = self.estimator
            if estimator.method:
                estimator = Estimator(seed=estimator.seed, prior=estimator.prior)
            family = self.family.variant(name, only)
            self._variants[key] = self._refitted(family, estimator)
        return self._variants[key]

    def at_estimates(self, estimates: Estimates) -> Self:
        return type(self)(self.family, self.estimator, estimates)

    def at_size(self, cases: float) -> Self:
        """The same estimates, for data that are so many cases."""
        ratio = cases / self.table.counts.sum()
        table = replace(self.table, counts=self.table.counts * ratio, cases=None)
        estimates = replace(self.estimates, llf=self.estimates.llf * ratio)
        family = self.family.changed(table=table)
        return cast(Self, family.fit_at(self.estimator, estimates))

    @property
    def searches_peak(self) -> bool:
        return bool(self.parameterization.rows.peaks)

    def without_prior(self) -> Self:
        return self._refitted(self.family, replace(self.estimator, prior=None))

    def lifted(self, other: Nested) -> Self:
        table, ours, theirs = other.table, {*self.table.levels}, {*other.table.levels}
        same_responses = ours - set(self.fixed) == theirs - set(other.fixed)
        if same_responses and not (ours <= theirs or ours > theirs):
            table = self.table.joined(table) or table
        family = self.family.lifted(table)
        return self if family is self.family else self._refitted(family, self.estimator)

    def binding_at(self, fits: Estimates) -> Array:
        rows = self.parameterization.rows
        with np.errstate(all="ignore"):
            binding = rows.function(fits.x) < BINDING * row_units(rows.function)
        return binding[:, ~rows.equality]

    def normals_at(self, point: Estimates) -> Array:
        parameterization = self.parameterization
        slopes = dense(self.jacobian(parameterization.constraints, Point(point.x)))
        inequalities = np.flatnonzero(~parameterization.rows.equality)
        free = null_space(slopes[parameterization.equality])
        return dense(unit_rows(dense(unit_rows(slopes[inequalities])) @ free))

    def thinness(self) -> float:
        return 0.0

    def binds_all(self, point: Estimates) -> bool:
        rows = self.parameterization.rows.function
        return bool((abs(rows(point.x)) < 1e-5 * row_units(rows)).all())

    def singularity(self, point: Estimates) -> str | None:
        return None

    def wishart_shape(self, null: Nested) -> tuple[int, int] | None:
        return None

    def aligned(self, x: Array) -> Array:
        return x

    def stored_params(self, x: Array) -> Array:
        """With the values that reports leave out, so that they lead back to x."""
        with np.errstate(all="ignore"):
            return self.parameterization.params(x)

    def params_at(self, x: Array) -> pd.DataFrame:
        return pd.DataFrame(self.stored_params(x), columns=self.family.names)

    @abstractmethod
    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        """The model's log probabilities, and for each row of x those that vanish."""

    def limiting(self, values: Array, function: Function, x: Array) -> Array:
        """The values of a function at each row of x, with ±inf where it diverges."""
        parameterization = self.parameterization
        with np.errstate(all="ignore"):
            log_prob, vanishing = self.vanishing_at(x)
        rules = parameterization.constraints, parameterization.equality
        found = with_limits(values, function, x, log_prob, vanishing, *rules)
        return np.where(np.isnan(values), np.nan, found)

    @property
    def param_limits(self) -> tuple[Array, Array]:
        ends = np.full(len(self.family.names), np.inf)
        return -ends, ends

    @cached_property
    def reported_rows(self) -> Function:
        """The user's constraints, on the scale on which quantities are reported."""
        return self.parameterization.rows.function

    @cached_property
    def smoothed(self) -> Self:
        """With half a case added to each cell, where an estimate lies on an edge."""
        estimator = Estimator(seed=self.estimator.seed, prior=LeverageCounts(0.5))
        found = self._refitted(self.family, estimator)
        found.estimates.x = self.aligned(found.estimates.x)
        return found

    @property
    def unbounded(self) -> Array:
        """The parameters that can be infinite."""
        return np.ones(len(self.family.names), dtype=bool)

    def limiting_params(self, x: Array) -> pd.DataFrame:
        """As :meth:`params_at`, with ±inf in place of an arbitrary huge number."""
        values = self.params_at(x).to_numpy()
        if self.unbounded.any():
            found = self.limiting(values, self.parameterization.params, x)
            values = np.where(self.unbounded, found, values)
        return pd.DataFrame(values, columns=self.family.names)

    @cached_property
    def infinite(self) -> Array:
        """The parameters that run to infinity at this fit."""
        return np.isinf(self.limiting_params(self.estimates.x).to_numpy()[0])

    @cached_property
    def scaling_root(self) -> Array:
        """A root of the covariance that parameters get from a scaling by the data."""
        return np.zeros((len(self.family.names), 0))

    def widened(self, errors: Array, function: Function) -> Array:
        """The errors for intervals, where the delta method makes them too small."""
        return errors

    def values_of(self, bound: Bound, x: Array) -> Array:
        """A quantity for each row of x: NaN if undefined, and ±inf if it diverges."""
        values = values_at(bound, x)
        if np.isfinite(bound.limits).all():
            return values
        return self.limiting(values, bound.function, x).clip(*bound.limits)

    def working(self, params: Array) -> Array:
        return self.parameterization.working(params)

    @cached_property
    def reporting_space(self) -> Space:
        return self.parameterization.space

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]:
        bound, index = bind_as_one(quantity, self.reporting_space)
        for part in logged_parts(quantity):
            inner = bind_as_one(part, self.reporting_space)[0]
            if (values_at(inner, self.estimates.x) < -1e-9).any():
                raise ConstraintError(
                    f"{part!r} is negative here, so it has no logarithm."
                )
        self.table.require_order(bound.using_order().ordered - self.family.ordered)
        for doubt in quantity_doubts(quantity, self.reporting_space):
            warn(doubt, MeaningWarning)
        given = frozenset().union(*conditioning_sets(quantity))
        return replace(bound, given=given), index

    def observed_quantity(self, quantity: Quantity) -> Array | None:
        """A quantity in the data; None if only the model has it."""
        return None

    def troubles(self) -> list[Warning]:
        """What the user must know about this fit, besides whether it converged."""
        return []

"""A fitted model in arrays: what results wrap, and what inference works with."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ordcat._common import (
    BATCH_ENTRIES,
    MAX_DENSE_PARAMETERS,
    Array,
    Matrix,
    check_limit,
)
from ordcat.constraints.algebra import Quantity
from ordcat.constraints.bound import Bound
from ordcat.constraints.quantities import bind_as_one
from ordcat.constraints.space import Space
from ordcat.inference.protocol import Cone, Estimates
from ordcat.models.chart import Chart, Estimator
from ordcat.models.geometry import Geometry
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.general import BINDING, certify
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.matrices import dense
from ordcat.solvers.problem import WeightedSum
from ordcat.storage.codec import storable
from ordcat.tables.table import Sample, Table

ONLY = np.zeros(1, dtype=int)  # the members of a batch of one


@storable
class Fit:
    """Implements the shared part of ``inference.protocol.Fitted``."""

    def __init__(self, model: Any, estimator: Estimator, estimates: Estimates) -> None:
        self.model, self.estimator, self.estimates = model, estimator, estimates
        self._variants: dict[str, Self] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.estimator, self.estimates)

    def _state(self) -> dict[str, Any]:
        # Parameters mean the same in every version; x need not.
        found = asdict(self.estimates)
        found["params"] = self.params_at(found.pop("x")).to_numpy()
        found["multipliers"] = found["multipliers"][:, : len(self.chart.rows)]
        return {"model": self.model, "estimator": self.estimator, **found}

    @staticmethod
    def _from_state(
        model: Any, estimator: Estimator, params: Array, **found: Any
    ) -> Fit:
        estimates = Estimates(model._chart.working(params), **found)
        return model._fit_class(model, estimator, estimates)

    @property
    def chart(self) -> Chart:
        return self.model._chart

    @property
    def table(self) -> Table:
        return self.model._table

    @property
    def x(self) -> Array:
        return self.estimates.x[0]

    @cached_property
    def point(self) -> Point:
        return Point(self.estimates.x)

    @property
    def counts(self) -> Array:
        """The data, as the model's likelihood takes them."""
        return self.model._counts

    @property
    def description(self) -> str:
        prior = self.estimator.prior
        return self.model._description + (f", under {prior!r}" if prior else "")

    @property
    def fixed(self) -> tuple[str, ...]:
        return self.model._fixed

    @property
    def has_prior(self) -> bool:
        return self.estimator.prior is not None

    @property
    def batch_size(self) -> int:
        entries = self.chart.entries * int(self.estimates.n_starts[0])
        return int(np.clip(BATCH_ENTRIES // entries, 10, 1000))

    @cached_property
    def n_free(self) -> int:
        return self.dimension(self.chart.equality)

    @cached_property
    def df(self) -> int:
        return self.n_saturated - self.n_free

    @property
    def n_inequalities(self) -> int:
        return int((~self.chart.rows.equality).sum())

    @property
    def row_values(self) -> Array:
        return self.point.value(self.chart.rows.function)[0]

    @cached_property
    def binding(self) -> Array:
        """Which of the chart's constraints hold with equality."""
        values = self.point.value(self.chart.constraints)[0]
        return self.chart.equality | (values < BINDING)

    @property
    def active(self) -> Array:
        rows = self.chart.rows
        return self.binding[: len(rows)] & ~rows.equality

    @cached_property
    def n_active(self) -> int:
        if not self.active.any():
            return 0
        held = self.chart.equality.copy()
        held[: len(self.active)] |= self.active
        return max(self.n_free - self.dimension(held), 0)

    @property
    def n_saturated(self) -> int:
        raise NotImplementedError

    def dimension(self, held: Array) -> int:
        """Of the set of fitted tables, with some constraints held at zero."""
        raise NotImplementedError

    @cached_property
    def certificate(self) -> tuple[Array, float]:
        """The multipliers of the user's constraints, for one case; the KKT residual."""
        multipliers, residual = (
            self.estimates.multipliers[0],
            self.estimates.residual[0],
        )
        if np.isnan(residual):
            penalty = self.model._penalty(self.estimator.prior)
            with np.errstate(all="ignore"):
                problem = self.chart.problem(self.counts, penalty)
                multipliers, residual = certify(problem, self.x)
        rows = len(self.chart.rows)
        return multipliers[:rows] * self.binding[:rows], float(residual)

    def jacobian(self, function: Function, at: Point | None = None) -> Matrix:
        with np.errstate(all="ignore"):
            return (at or self.point).jacobian(function).single()

    def units(self, at: Point) -> Array:
        return np.ones(self.chart.n)

    def information(self, at: Point, counts: Array, at_optimum: bool) -> Array:
        """The Hessian of minus the log posterior; at the optimum, of its Lagrangian."""
        chart = self.chart
        check_limit(
            chart.n,
            MAX_DENSE_PARAMETERS,
            "Parameters for standard errors",
            "Merge categories, or use bootstrap().",
        )
        prior = self.estimator.prior if self.estimator.cov_type == "posterior" else None
        penalty = self.model._penalty(prior, exact=True)
        with np.errstate(all="ignore"):
            terms = WeightedSum(chart.energy(counts, penalty)).curvature(at, ONLY)
            if at_optimum and not chart.rows.function.is_affine:
                pressure = self.certificate[0][None] * -counts.sum()
                terms += chart.rows.function.curvature(at, pressure)
            return assemble(terms, 1, chart.n)[0]

    def geometry_at(self, at: Point, information: Array, held: Matrix) -> Geometry:
        return Geometry(
            information,
            self.units(at),
            dense(held),
            dense(self.jacobian(self.chart.conventions, at)),
            max(1e-5, 3e-10 * self.counts.sum()),
        )

    @cached_property
    def own_information(self) -> Array:
        return self.information(self.point, self.counts, True)

    @cached_property
    def geometry(self) -> Geometry:
        """At the fit, conditional on the binding constraints."""
        held = self.jacobian(self.chart.constraints)[np.flatnonzero(self.binding)]
        return self.geometry_at(self.point, self.own_information, held)

    def cone_root(
        self, at: Point, information: Array, also_held: Array | None = None
    ) -> Array:
        normals = dense(self.jacobian(self.chart.constraints, at))
        held = normals[self.chart.equality]
        if also_held is not None:
            held = np.vstack([held, also_held])
        geometry = self.geometry_at(at, information, held)
        return geometry.wide_root(normals[np.flatnonzero(~self.chart.rows.equality)])

    def cone(self, least_favourable: bool) -> Cone:
        inequality = ~self.chart.rows.equality
        values = self.point.value(self.chart.rows.function)[0] * ~self.active
        root = self.root_of_inequalities(least_favourable)
        return Cone(values[inequality], root, self.active[inequality])

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        raise NotImplementedError

    def lay_out(self, sample: Sample) -> list[Any]:
        whole = not (sample.counts % 1).any()
        counts = sample.counts.astype(np.int64) if whole else sample.counts
        return [self.table.lay_out(sample.codes, row, "count") for row in counts]

    def refit(self, sample: Sample) -> Estimates:
        return self.model._estimate(sample, self.estimator, self.estimates)

    def _refitted(self, model: Any, estimator: Estimator) -> Self:
        estimates = model._estimate(model._table.sample, estimator, None)
        return type(self)(model, estimator, estimates)

    def variant(self, name: str) -> Self:
        if name not in self._variants:
            estimator = self.estimator
            if estimator.method:
                estimator = Estimator(seed=estimator.seed, prior=estimator.prior)
            self._variants[name] = self._refitted(self.model._variant(name), estimator)
        return self._variants[name]

    def without_prior(self) -> Self:
        return self._refitted(self.model, replace(self.estimator, prior=None))

    def lifted(self, other: Any) -> Self:
        model = self.model._lifted(other.table)
        return self if model is self.model else self._refitted(model, self.estimator)

    def binds_all(self, point: Estimates) -> bool:
        return bool((abs(self.chart.rows.function(point.x)) < 1e-5).all())

    def singularity(self, point: Estimates) -> str | None:
        return None

    def wishart_shape(self, null: Any) -> tuple[int, int] | None:
        return None

    def aligned(self, x: Array) -> Array:
        return x

    def params_at(self, x: Array) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return pd.DataFrame(self.chart.params(x), columns=self.model._names)

    def working(self, params: Array) -> Array:
        return self.chart.working(params)

    @property
    def reporting_space(self) -> Space:
        return self.chart.space

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]:
        bound, index = bind_as_one(quantity, self.reporting_space)
        self.table.require_order(bound.using_order().ordered - self.model._ordered)
        return bound, index

    def observed_quantity(self, quantity: Quantity) -> Array | None:
        """A quantity in the data; None if only the model has it."""
        return None

    def troubles(self) -> list[tuple[str, type[Warning]]]:
        """What the user must know about this fit, besides whether it converged."""
        return []

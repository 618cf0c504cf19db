"""The likelihood of a normal estimate: a constrained fit is its projection."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ordcat._common import Array, Matrix, cached_property
from ordcat.constraints.algebra import Constraint, Quantity, conditioning_sets, mentions
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.rows import Rows, bind_constraints
from ordcat.constraints.space import FormulaSpace, Space
from ordcat.exceptions import InferenceError
from ordcat.families.estimate.data import EstimateData, EstimateSpecification
from ordcat.families.estimate.sampling import Imputations, NormalSampling
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.family import Family, family_for
from ordcat.likelihood.information import Information
from ordcat.likelihood.parameterization import Parameterization, Parts
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.parts import FitParts
from ordcat.likelihood.quantities import Quantities
from ordcat.likelihood.solved import Part
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense, row_sums
from ordcat.tables.sampling import Calibration

_STEP = 1e-5  # in standard errors


def linearised(
    function: Callable[[Array], Array], centre: Array, root: Array
) -> tuple[Array, Array]:
    """The value at a centre, and the slopes along each column of a root."""
    steps = _STEP * root.T
    values = function(centre + np.vstack([0 * centre, steps, -steps]))
    up, down = np.split(values[1:], 2)
    return values[0], (up - down).T / (2 * _STEP)


@dataclass
class ParameterSpace(FormulaSpace):
    mean_of: str | None

    def stated_mean(self, variable: object, given: object) -> BoundQuantity | None:
        if self.mean_of is None or variable != self.mean_of or given not in self.levels:
            return None
        bound = self.coef(str(given))
        words = [
            f"mean({variable} | {given}={label})" for label in bound.axes[0].labels
        ]
        return BoundQuantity.labelled(bound.function, bound.axes, words)


class Whitened(Parameterization):
    """Quantities are bound to the model behind the estimate, and then taken to x."""

    data: EstimateData

    def __init__(self, data: EstimateData) -> None:
        super().__init__(data, data.root.shape[1])
        source = data.specification.source
        self.source = source and family_for(source).as_reported
        centre, slopes = data.centre, data.root
        if self.source and not np.allclose(self.source.params(centre[None]), centre):
            centre, slopes = linearised(self.source.working, centre, slopes)
        self.to_source = functions.affine(slopes, centre)

    def in_x(self, function: Function) -> Function:
        return functions.composed(function, self.to_source)

    @cached_property
    def space(self) -> Space:
        if self.source:
            return self.source.space
        data = self.data
        params = functions.variables(len(data.names))
        model = "An estimate from elsewhere"
        return ParameterSpace(
            model,
            data.table.levels,
            data.names,
            lambda: params,
            data.terms,
            data.specification.mean_of,
            has_probabilities=False,
        )

    @cached_property
    def reporting_space(self) -> Space:
        return self.source.reporting_space if self.source else self.space

    @cached_property
    def params(self) -> Function:
        return functions.affine(self.data.root, self.data.centre)

    def working(self, params: Array) -> Array:
        return (params - self.data.centre) @ self.data.to_x.T

    def bound(self, constraint: Constraint) -> Rows:
        rows = bind_constraints(constraint, self.space, self.to_source.size)
        if self.source:  # its own equalities were in the fits
            own = self.source.rows
            held = set(own.take(own.equality).labels())
            rows = rows.take(
                np.array([each not in held for each in rows.labels()], bool)
            )
        return replace(rows, function=self.in_x(rows.function))

    @property
    def convex(self) -> bool:
        return self.rows.function.is_affine

    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        """Half the squared distance of x from each row."""
        return [
            (self.x, -counts),
            (functions.square(self.x), np.full(counts.shape, 0.5)),
            (
                functions.constant(self.n, np.ones(1)),
                (counts**2).sum(axis=1)[:, None] / 2,
            ),
        ]


class EstimatePart(Part):
    data: EstimateData
    parameterization: Whitened


class EstimateParameters(EstimatePart, Parameters):
    @cached_property
    def testable(self) -> Array:
        parameterization = self.parameterization
        rows = bind_constraints(
            self.data.constraint,
            parameterization.space,
            parameterization.to_source.size,
        )
        at = Point(parameterization.to_source(self.estimates.x))
        touched = row_sums(
            abs(self.solved.jacobian(rows.function[~rows.equality], at)).T
        )
        moved = abs(self.solved.jacobian(parameterization.space.params(), at)) @ touched
        return (moved == 0) & (self.limits[0] < 0)

    @property
    def limits(self) -> tuple[Array, Array]:
        limits = self.data.specification.limits
        return super().limits if limits is None else (limits[0], limits[1])


class EstimateInformation(Information):
    def scores(self, at: Point) -> Matrix:
        return np.eye(self.parameterization.n)


class EstimateCovariances(Covariances):
    sampling: NormalSampling

    def calibration(
        self, function: Function, given: Collection[str] = ()
    ) -> Calibration:
        return Calibration(self.sampling.df_of(dense(self.solved.jacobian(function))))


class EstimateQuantities(EstimatePart, Quantities):
    def as_one(self, quantity: Quantity) -> tuple[BoundQuantity, pd.Index]:
        bound, index = super().as_one(quantity)
        return replace(bound.changed(self.parameterization.in_x), exists=None), index


class EstimateFamily(Family, reads=EstimateSpecification):
    specification: EstimateSpecification
    data: EstimateData
    data_class = EstimateData
    parts = FitParts(
        information=EstimateInformation,
        parameters=EstimateParameters,
        covariances=EstimateCovariances,
        quantities=EstimateQuantities,
    )

    @cached_property
    def parameterization(self) -> Whitened:
        return Whitened(self.data)

    @cached_property
    def independent_sampling(self) -> NormalSampling:
        kind = Imputations if self.data.n_imputations > 1 else NormalSampling
        return kind(self.data)

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        source = self.specification.source
        tested = self.constraint if only is None else only
        is_about_classes = (
            source
            and family_for(source).is_mixture
            and frozenset(["class"]) in conditioning_sets(tested)
        )
        if name == "equality" and (is_about_classes or mentions(tested, "scores")):
            raise InferenceError(
                "Without a trend, scores and classes are not identified, so their "
                "estimates have no normal law to test by. Test for a violation with "
                "lr_test('unconstrained'), and for a trend in each fit with its "
                "order_test()."
            )
        return super().variant(name, only)

    def log_likelihood(self, distance: float) -> float:
        """At a squared distance from the estimate; for least squares, the data's."""
        own = self.specification
        if own.least_squares_llf is not None:
            return own.least_squares_llf - self.table.counts[0] / 2 * np.log1p(
                distance / own.df
            )
        return (
            -(distance + self.parameterization.n * np.log(2 * np.pi)) / 2
            - self.data.log_det
        )

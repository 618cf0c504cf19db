"""Goodman's association models, with ordered scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.constraints.algebra import conditioning_sets, mentions
from ordcat.constraints.vocabulary import scores
from ordcat.families.association import estimation, identification, published
from ordcat.families.association.data import AssociationData
from ordcat.families.association.fit import (
    AssociationAsymptotics,
    AssociationDiagnosis,
    AssociationLimits,
    AssociationParameters,
    AssociationQuantities,
)
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.products import Products
from ordcat.families.association.structure import (
    FIXED,
    AssociationSpecification,
)
from ordcat.families.cells.family import CellFamily
from ordcat.families.scored.family import ScoredFamily
from ordcat.families.scored.fit import ScoredDimensions
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.solvers.problem import Estimates
from ordcat.solvers.search import SolverRuns


class AssociationFamily(ScoredFamily, reads=AssociationSpecification):
    specification: AssociationSpecification
    data: AssociationData
    data_class = AssociationData
    parts = CellFamily.parts._replace(
        parameters=AssociationParameters,
        limits=AssociationLimits,
        dimensions=ScoredDimensions,
        quantities=AssociationQuantities,
        diagnosis=AssociationDiagnosis,
        asymptotics=AssociationAsymptotics,
    )
    methods = ("pav", "active-set", "ritov-gilula", "exhaustive")

    @property
    def ordered(self) -> frozenset[str]:
        structure = self.data.structure
        names = self.table.variables
        spaced = {names[k] for k in FIXED.get(structure.kind, ())}
        shared = set(names[:2]) if structure.homogeneous and super().ordered else set()
        return super().ordered | spaced | shared

    @cached_property
    def parameterization(self) -> AssociationParameterization:
        return AssociationParameterization(self.data)

    @cached_property
    def as_reported(self) -> AssociationParameterization:
        return AssociationParameterization(self.data, public=True)

    @cached_property
    def products(self) -> list[Products]:
        """One for each set of scores."""
        count = self.data.structure.n_score_sets if self.data.structure.factors else 1
        return [Products(self.parameterization, k) for k in range(count)]

    @property
    def engine_has_constraints(self) -> bool:
        taken = sum(each.cones.n_taken for each in self.products)
        return taken == len(self.parameterization.rows)

    def by_engine(self, cells: Array, fitting: Fitting) -> Estimates:
        return estimation.by_engine(self.products, cells, fitting)

    def canonical(self, x: Array) -> Array:
        return identification.canonical(self.parameterization, x)

    def starts(self, counts: Array, fitting: Fitting) -> Array:
        """Dependence of any kind is met, or nearly, where some scores are in order."""
        starts = super().starts(counts, fitting)
        structure = self.data.structure
        simple = structure.kind == "RC" and structure.dimensions == 1
        if simple and starts.shape[1] > 4 and conditioning_sets(self.constraint):
            rows, cols = (scores(name) for name in self.table.variables[:2])
            orders = [rows.increasing(), cols.increasing()]
            orders += [orders[0] & orders[1], orders[0] & cols.decreasing()]
            for k, order in enumerate(orders, 1):
                some = starts[:, k::7]  # three in seven stay as they are
                fewer = replace(fitting, n_starts=some.shape[1], seed=fitting.seed + k)
                some[:] = self.changed(constraint=order).starts(counts, fewer)
        return starts

    @cached_property
    def with_own_phi(self) -> AssociationFamily | None:
        """Scores that take up phi have no scale at phi = 0, yet some rows need one."""
        scaled = mentions(self.constraint, "scores", "text", "coef")
        one_side = self.data.structure.absorbed and self.data.structure.kind != "R+C"
        if scaled and one_side and not self.parameterization.rows.function.is_affine:
            other = AssociationFamily(self.specification)
            other.data = AssociationData(self.specification, absorb=False)
            return other
        return None

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        if (other := self.with_own_phi) is None:
            return super().maximise(counts, fitting)
        found = other.maximise(counts, replace(fitting, warm=None))
        with np.errstate(all="ignore"):
            params = other.parameterization.params(found.x)
        found.x = self.parameterization.working(params)
        return found

    def solved(self, counts: Array, starts: Array, fitting: Fitting) -> SolverRuns:
        """Few starts are best in every separate layer, so their best are joined."""
        found = super().solved(counts, starts, fitting)
        if self.data.has_product_of_scores and self.data.structure.n_score_sets > 1:
            x = found.x.reshape(starts.shape)
            joined = estimation.best_layers(self.parameterization, counts, x)
            last = self.finished(counts, joined, fitting)
            worst = found.value.reshape(len(x), -1).argmax(axis=1)
            found.update(worst + starts.shape[1] * np.arange(len(x)), last)
        return found

    def by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        return published.by_named_method(
            self.products,
            self.engine_has_constraints,
            lambda: self.variant("unconstrained").products,
            counts,
            self.fitting(estimator),
        )

    def batch_size(self, estimates: Estimates) -> int:
        if self.engine_has_constraints:
            return int(np.clip(100_000 // self.data.outcomes.size, 10, 1000))
        return super().batch_size(estimates)

    def further_starts(self, found: Estimates) -> int:
        """The engine's starts for one product in one table cover all its corners."""
        if self.data.structure.plain and self.engine_has_constraints:
            return 0
        return super().further_starts(found)

    def aligned_draws(self, x: Array, start: Array) -> Array:
        return identification.aligned(self.parameterization, self.canonical(x), start)

"""Fits of models with a probability for each cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import (
    BATCH_ENTRIES,
    MAX_DENSE_PARAMETERS,
    Array,
    Matrix,
    cached_property,
    slices,
)
from ordcat.constraints.algebra import Quantity, conditioning_sets
from ordcat.constraints.quantities import bind_as_one
from ordcat.constraints.space import CellSpace
from ordcat.exceptions import BoundaryWarning, ConstraintError, InferenceError
from ordcat.families.cells.outcomes import Outcomes
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.fit import Fit
from ordcat.families.specification import Estimator
from ordcat.inference.bartlett import bartlett_factor
from ordcat.inference.intervals import values_at
from ordcat.inference.protocols import Nested
from ordcat.solvers.functions import Function, Point, variables
from ordcat.solvers.matrices import rank, row_sums, stacked, unit_rows
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample

if TYPE_CHECKING:
    from ordcat.families.cells.family import CellFamily


class CellFit(Fit):
    family: CellFamily
    parameterization: CellParameterization

    @property
    def outcomes(self) -> Outcomes:
        return self.family.outcomes

    @property
    def cells(self) -> Array:
        return self.outcomes.cells

    @property
    def pearson(self) -> float:
        return self.outcomes.pearson(self.estimates.log_prob)

    def observed_quantity(self, quantity: Quantity) -> Array | None:
        if not conditioning_sets(quantity):
            return None
        cells = variables(self.outcomes.size)
        fields = self.parameterization.space_fields(cells=lambda: cells, fixed=())
        try:
            bound = bind_as_one(quantity, CellSpace(**fields))[0]
        except ConstraintError:  # it needs the model, as a standardized one does
            return None
        shares = self.observed[None] / self.observed.sum()
        # What depends on the size of a speck in the empty cells does not exist.
        first, second = (
            values_at(bound, shares + speck * np.linspace(1, k, cells.n))[0]
            for k, speck in ((1, 1e-12), (3, 1e-14))
        )
        return np.where(abs(first - second) < 1e-6, first, np.nan)

    @cached_property
    def fitted(self) -> Array:
        """The expected count of each cell, had all cases answered."""
        counts = self.expected(self.estimates).counts[0]
        return np.where(self.vanishing, 0.0, counts)

    @cached_property
    def observed(self) -> Array:
        return self.outcomes.observed

    @cached_property
    def vanishing(self) -> Array:
        """The empty cells whose fitted count is zero, as far as a solver can tell."""
        outcomes, log_prob = self.outcomes, self.estimates.log_prob[0]
        if not (empty := self.counts[0, : outcomes.size] == 0).any():
            return empty
        tiny = np.exp(log_prob) * outcomes.totals_by_cell < self._speck
        return empty & tiny & ((log_prob < -12) | outcomes.unobserved)

    @property
    def _speck(self) -> float:
        return float(np.clip(1e-9 * self.counts.sum(), 1e-6, 1e-2))

    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        log_prob, totals = self.parameterization.predictor, self.outcomes.totals_by_cell
        parts = slices(len(x), 8 * len(totals))
        values = np.vstack([log_prob(x[part]) for part in parts])
        tiny = (values < -12) & (np.exp(values) * totals < self._speck)
        return log_prob, tiny & (totals > 0)

    @cached_property
    def counted(self) -> Array:
        """The cells that count in the df: all but those of unobserved levels."""
        return ~(self.outcomes.unobserved & self.vanishing)

    def _saturated_dimension(self, kept: Array) -> int:
        return int(kept.sum()) - len(np.unique(self.outcomes.groups[kept]))

    @property
    def n_saturated(self) -> int:
        return self._saturated_dimension(self.counted)

    def generic_point(self, held: Array) -> Point:
        """A point where the held constraints hold, and nothing else is special."""
        curved = (self.parameterization.constraints.curved_rows() & held).any()
        only_equalities = not (held & ~self.parameterization.equality).any()
        if curved and self.vanishing.any() and only_equalities:
            padded = Sample(self.outcomes.codes, self.counts + 1)
            return Point(self.family.estimate(padded, Estimator(), None).x)
        return self.point

    def dimension(self, held: Array, kept: Array | None = None) -> int:
        kept, at = self.counted if kept is None else kept, self.generic_point(held)
        normals = self.jacobian(self.parameterization.constraints, at, held)
        with np.errstate(all="ignore"):
            image, excess = self.parameterization.image(at, kept)
        if self.parameterization.n_positive:  # cells left out cannot take up mass
            cells = self.jacobian(self.parameterization.prob, at, ~kept)
            normals = stacked([normals, cells])
        if not normals.shape[0]:
            return rank(unit_rows(unit_rows(image.T).T)) - excess
        both = unit_rows(unit_rows(stacked([unit_rows(normals), unit_rows(image)]).T).T)
        return rank(both) - rank(both[: normals.shape[0]]) - excess

    def units(self, at: Point) -> Array:
        slopes = self.jacobian(self.parameterization.predictor, at)
        sizes = np.sqrt(row_sums((slopes * slopes).T))
        return np.where(sizes > 1e-8, sizes, 1.0)

    def expected_information(self, at: Point, log_prob: Array) -> Array:
        return self.information(at, self.outcomes.expected(log_prob), False)

    @cached_property
    def information_at_fit(self) -> Array:
        if self.has_prior or self.outcomes.members is not None:
            return self.information(self.point, self.counts, True)
        return self.expected_information(self.point, self.estimates.log_prob)

    @cached_property
    def information_without_order(self) -> Array:
        if self.has_prior and self.parameterization.convex:
            return self.information_at_fit
        return self.expected_information(self.point, self.estimates.log_prob)

    @property
    def has_empty_cells(self) -> bool:
        return bool((self.vanishing & self.counted).any())

    def binding_at(self, fits: Estimates) -> Array:
        """A tie between cells that are empty costs nothing, and is left out."""
        binding, parameterization = super().binding_at(fits), self.parameterization
        rows = parameterization.rows.function[~parameterization.rows.equality]
        if rows.is_affine and not parameterization.n_positive:
            return binding
        edge = np.flatnonzero(fits.log_prob.min(axis=1) < -12)
        for part in slices(len(edge), 4 * rows.size * rows.n):
            x = fits.x[edge[part]]
            with np.errstate(all="ignore"):
                slopes = Point(x).jacobian(rows).stack()
            variance = (slopes**2).sum(axis=2)
            if parameterization.n_positive == rows.n == self.outcomes.size:
                means = (slopes * x[:, None]) @ self.outcomes.cell_sums.array.T
                variance = (slopes**2 @ x[..., None])[..., 0] - (means**2).sum(axis=2)
            binding[edge[part]] &= variance > 1e-8
        return binding

    def _leverages(self, rows: Array) -> tuple[Array, Array, int]:
        """Of one case in each cell: in all directions, and in those of some rows.

        Also how many the latter are.
        """
        root = self.precision.without_order.inverse_root
        tested = self.precision.directions_of(rows)
        with np.errstate(all="ignore"):
            jacobian = self.point.jacobian(self.parameterization.log_prob)
            found = np.zeros((2, self.outcomes.size))
            for part in slices(self.outcomes.size, 4 * len(root)):
                slopes = jacobian.chosen(np.arange(part.start, part.stop)) @ root
                found[:, part] = (
                    (slopes**2).sum(axis=1),
                    ((slopes @ tested) ** 2).sum(axis=1),
                )
        whole, part_tested = np.nan_to_num(found) * (self.fitted > 0)
        return whole, part_tested, tested.shape[1]

    @property
    def _is_large(self) -> bool:
        return self.parameterization.n > MAX_DENSE_PARAMETERS // 5

    def thinness(self) -> float:
        if self._is_large:
            return 0.0
        whole, tested, count = self._leverages(~self.parameterization.rows.equality)
        if not count:  # empty cells decide every inequality
            return np.inf
        return float(self.fitted @ (whole * tested) / np.sqrt(count))

    def inflation(self, active_only: bool) -> float:
        expected, sizes = self.fitted, self.outcomes.totals_by_cell
        if self.table.survey or self._is_large:
            return 1.0
        rows = self.active if active_only else ~self.parameterization.rows.equality
        shares = (expected * self._leverages(rows)[1]).clip(0, 1)
        return bartlett_factor(expected, sizes, shares)

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        source = (self.variant("equality") if least_favourable else self).estimates
        information = self.expected_information(at := Point(source.x), source.log_prob)
        return self.precision.cone_root(at, information)

    def scores(self, at: Point) -> Matrix:
        with np.errstate(all="ignore"):
            slopes = at.jacobian(self.parameterization.log_chances)
            return slopes.chosen(np.maximum(self.outcomes.table_rows, 0))

    def possible_scores(self, at: Point) -> tuple[Array, Array, Matrix]:
        outcomes, log_prob = self.outcomes, self.parameterization.log_prob
        if (
            outcomes.size * log_prob.n > 2 * BATCH_ENTRIES
            or outcomes.members is not None
        ):
            return super().possible_scores(at)
        with np.errstate(all="ignore"):
            expected = outcomes.expected(at.value(log_prob))[0]
        return (
            outcomes.cells,
            expected * (expected > self._speck),
            self.jacobian(log_prob, at),
        )

    def scores_of_empty_cells(self) -> tuple[Array, Array]:
        empty = (self.counts[0, : self.outcomes.size] == 0) & (self.fitted > 0)
        slopes = self.jacobian(self.parameterization.log_prob, rows=empty)
        root = self.precision.given_active.inverse_root
        return self.outcomes.cells[empty], slopes @ root

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        counts = self.counts if sample is None else self.outcomes.counts_of(sample)
        return self.family.evaluated(x, counts)

    def saturated_llf(self, sample: Sample) -> Array:
        return self.outcomes.saturated_llf(sample)

    def expected(self, source: Estimates) -> Sample:
        totals = self.outcomes.totals_by_cell
        return Sample(self.outcomes.cells, np.exp(source.log_prob) * totals)

    def reproduced(self, other: CellFit, source: Estimates) -> Estimates | None:
        codes, counts = other.expected(source)
        axes = [other.table.axis(name) for name in self.table.variables]
        sample = Sample(codes[:, axes], np.where(counts < self._speck, 0, counts))
        try:
            found = self.family.estimate(sample, Estimator(), None)
        except InferenceError:
            return None
        gap = self.saturated_llf(sample) - found.llf
        return found if gap[0] < 10 * self._speck else None

    def embedding(self, other: Nested) -> Estimates | None:
        if not isinstance(other, CellFit):
            return None
        # A fit may lie in both models by luck, so a fit to noise must do so too.
        big, small = (
            f.variant("unconstrained") if f.n_inequalities else f for f in (self, other)
        )
        noise = np.random.default_rng(0).uniform(0.7, 1.4, small.counts.shape)
        scale = small.counts.sum() / small.counts.size
        blurred = Sample(small.outcomes.codes, (small.counts + scale) * noise)
        source = small.family.estimate(blurred, Estimator(), None)
        if big.reproduced(small, source) is None:
            return None
        return self.reproduced(other, other.estimates)

    @cached_property
    def at_infinity(self) -> Array:
        """The cells that reach zero only as parameters go to infinity."""
        if not self.vanishing.any():
            return self.vanishing
        cells = self.vanishing & self.counted
        if cells.any() and self.parameterization.n <= MAX_DENSE_PARAMETERS:
            slopes = self.jacobian(self.parameterization.predictor, rows=cells)
            return cells & self.precision.given_active.undetermined(slopes).any()
        return cells

    def df_without(self, kept: Array) -> int:
        """The residual df among some cells alone."""
        free = self.dimension(self.parameterization.equality, kept)
        return self._saturated_dimension(kept) - free

    @cached_property
    def df_of_fit(self) -> int:
        if self.parameterization.n > MAX_DENSE_PARAMETERS or not self.at_infinity.any():
            return self.df
        return self.df_without(self.counted & ~self.at_infinity)

    def _df_note(self) -> str:
        if self.df_of_fit == self.df:
            return ""
        return (
            f" Without these cells the df are {self.df_of_fit}; df_resid stays "
            f"{self.df}, but tests of fit take the former."
        )

    def troubles(self) -> list[Warning]:
        if not (cells := self.at_infinity).any():
            return []
        named = self.table.name_cells(self.outcomes.cells[cells])
        message = (
            f"The maximum lies at infinity: the empty cells {named} are fitted as "
            f"zero.{self._infinite_note()} The deviance and fitted counts are the "
            "limiting ones, and estimates with an infinite standard error are "
            f"arbitrary.{self._df_note()} For finite "
            "estimates use fit_map(), or merge sparse categories."
        )
        return [BoundaryWarning(message)]

    def _infinite_note(self) -> str:
        names = self.family.listed(self.infinite)
        return f" Infinite: {names}." if self.infinite.any() else ""

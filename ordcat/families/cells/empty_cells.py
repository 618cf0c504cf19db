"""Cells that are fitted as zero: their limits, and what the user is told."""

from __future__ import annotations

import numpy as np

from ordcat._common import MAX_DENSE_PARAMETERS, Array, cached_property, slices
from ordcat._tolerances import HALF_PRECISION
from ordcat.exceptions import BoundaryWarning
from ordcat.families.cells.data import DEEP_LOG_PROB
from ordcat.families.cells.dimensions import CellDimensions
from ordcat.families.cells.part import CellPart
from ordcat.likelihood.active_set import ActiveSet
from ordcat.likelihood.diagnosis import Diagnosis
from ordcat.likelihood.limits import Limits
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.problem import Estimates


class CellActiveSet(CellPart, ActiveSet):
    def binding_at(self, fits: Estimates) -> Array:
        """A tie between cells that are empty costs nothing, and is left out."""
        binding = super().binding_at(fits)
        parameterization = self.parameterization
        rows = parameterization.rows.function[~parameterization.rows.equality]
        if rows.is_affine and not parameterization.n_positive:
            return binding
        edge = np.flatnonzero(fits.log_prob.min(axis=1) < DEEP_LOG_PROB)
        for part in slices(len(edge), 4 * rows.size * rows.n):
            x = fits.x[edge[part]]
            with np.errstate(all="ignore"):
                slopes = Point(x).jacobian(rows).stack()
            variance = (slopes**2).sum(axis=2)
            if parameterization.n_positive == rows.n == self.data.outcomes.size:
                means = (slopes * x[:, None]) @ self.data.outcomes.cell_sums.array.T
                variance = (slopes**2 @ x[..., None])[..., 0] - (means**2).sum(axis=2)
            binding[edge[part]] &= variance > HALF_PRECISION
        return binding


class CellLimits(CellPart, Limits):
    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        log_prob = self.parameterization.predictor
        totals = self.data.outcomes.totals_by_cell
        parts = slices(len(x), 8 * len(totals))
        values = np.vstack([log_prob(x[part]) for part in parts])
        tiny = (values < DEEP_LOG_PROB) & (np.exp(values) * totals < self.data.speck)
        return log_prob, tiny & (totals > 0)

    @property
    def has_empty_cells(self) -> bool:
        return bool((self.vanishing & self.counted).any())


class CellDiagnosis(CellPart, Diagnosis):
    dimensions: CellDimensions

    @cached_property
    def at_infinity(self) -> Array:
        """The cells that reach zero only as parameters go to infinity."""
        if not self.vanishing.any():
            return self.vanishing
        cells = self.vanishing & self.counted
        if cells.any() and self.parameterization.n <= MAX_DENSE_PARAMETERS:
            slopes = self.solved.jacobian(self.parameterization.predictor, rows=cells)
            return cells & self.covariances.given_active.undetermined(slopes).any()
        return cells

    def lost_df(self) -> int:
        if self.parameterization.n > MAX_DENSE_PARAMETERS or not self.at_infinity.any():
            return 0
        return self._whole_df - self.dimensions.df_without(
            self.counted & ~self.at_infinity
        )

    @property
    def _whole_df(self) -> int:
        return self.dimensions.saturated(self.counted) - self.dimensions.n_free

    def _df_note(self) -> str:
        if not (lost := self.lost_df()):
            return ""
        return (
            f" Without these cells the df are {self._whole_df - lost}; df_resid stays "
            f"{self._whole_df}, but tests of fit take the former."
        )

    def warnings(self) -> list[Warning]:
        if not (cells := self.at_infinity).any():
            return []
        named = self.data.table.name_cells(self.data.outcomes.cells[cells])
        message = (
            f"The maximum lies at infinity: the empty cells {named} are fitted as "
            f"zero.{self._infinite_note()} The deviance and fitted counts are the "
            "limiting ones, and estimates with an infinite standard error are "
            f"arbitrary.{self._df_note()} For finite "
            "estimates use fit_map(), or merge sparse categories."
        )
        return [BoundaryWarning(message)]

    def _infinite_note(self) -> str:
        names = self.data.listed(self.infinite)
        return f" Infinite: {names}." if self.infinite.any() else ""

"""The parts of a fitted association model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property
from ordcat.constraints.algebra import Quantity, conditioning_sets
from ordcat.constraints.bound import BoundQuantity
from ordcat.exceptions import BoundaryWarning, IdentificationWarning, InferenceError
from ordcat.families.association import identification
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.structure import Structure
from ordcat.families.cells.asymptotics import CellAsymptotics
from ordcat.families.cells.information import CellInformation
from ordcat.families.scored.fit import (
    ScoredDiagnosis,
    ScoredLimits,
    ScoredParameters,
    ScoredPart,
    ScoredQuantities,
)
from ordcat.families.scored.parameterization import TRACE
from ordcat.solvers.functions import Point
from ordcat.solvers.problem import Estimates


class AssociationPart(ScoredPart):
    parameterization: AssociationParameterization

    @property
    def structure(self) -> Structure:
        return self.parameterization.structure


class AssociationParameters(AssociationPart, ScoredParameters):
    def at(self, x: Array) -> pd.DataFrame:
        structure = self.structure
        values = np.array(self.stored(x))
        if structure.factors:
            vanished = structure.vanished(x)
            for places, weights, _ in structure.factors:
                lacking = vanished[..., None] | (weights == 0)
                values[:, places] = np.where(lacking, np.nan, values[:, places])
            for block in filter(np.size, (structure.phi, structure.rho)):
                values[:, block] = np.where(vanished, 0.0, values[:, block])
        return pd.DataFrame(values, columns=self.data.names)

    @property
    def row_values(self) -> Array:
        return np.where(
            self.active_set.active, 0, self.point.value(self.reported_rows)[0]
        )

    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = super().limits
        rho = self.structure.rho
        low[rho] = np.maximum(low[rho], -1)
        high[rho] = 1
        return low, high

    @property
    def unbounded(self) -> Array:
        structure = self.structure
        mask = np.ones(self.structure.n, dtype=bool)
        mask[structure.rho] = False
        for block in structure.factors:
            mask[block.positions] = structure.scaling == "raw"
        return mask

    def aligned(self, x: Array) -> Array:
        return identification.aligned(self.parameterization, x, self.estimates.x[0])


class AssociationLimits(AssociationPart, ScoredLimits):
    @property
    def has_empty_cells(self) -> bool:
        return not self.structure.factors and bool(
            (self.vanishing & self.counted).any()
        )


class AssociationQuantities(AssociationPart, ScoredQuantities):
    def bind(self, quantity: Quantity) -> tuple[BoundQuantity, pd.Index]:
        bound, index = super().bind(quantity)
        far = conditioning_sets(quantity) and not np.isnan(self.estimates.residual[0])
        if far and not self.parameterization.reproduces(self.estimates)[0]:
            raise InferenceError(
                "This fit lies so far towards infinity that its parameters cannot "
                "give this quantity. Use fittedvalues, which are exact, or fit_map()."
            )
        return bound, index

    @cached_property
    def scaling_root(self) -> Array:
        structure = self.structure
        blocks = [np.zeros((self.structure.n, 0))]
        if structure.scaling == "marginal" and structure.kind in ("R", "C", "RC"):
            blocks += [self.standardising_root(*f[:2]) for f in structure.factors]
        return np.hstack(blocks)


class AssociationAsymptotics(AssociationPart, CellAsymptotics):
    information: CellInformation

    def wishart_shape(self, null_df: int) -> tuple[int, int] | None:
        structure = self.structure
        rows, cols = self.data.table.observed_shape()[:2]
        plain = structure.plain and self.parameterization.informative_cells.all()
        constrained = len(self.parameterization.rows)
        if structure.kind != "RC" or not plain or constrained:
            return None
        return (rows - 1, cols - 1) if null_df == (rows - 1) * (cols - 1) else None

    def root_of_inequalities(
        self, corner: Callable[[], Estimates], least_favourable: bool
    ) -> Array:
        structure = self.structure
        if not structure.bilinear or not (least_favourable or self.vanished.any()):
            return super().root_of_inequalities(corner, least_favourable)
        equal = corner()
        if not self.parameterization.singularity(equal):
            return super().root_of_inequalities(corner, least_favourable)
        # Equal scores have no covariance. Towards independence the two sides part, and
        # each is that of a model in which the other side is known.
        x = equal.x.copy()
        roots = []
        beside = self.parameterization.off_corner(self.estimates.x, self.vanished)
        for factor in structure.factors:
            x[:, factor.positions] = beside[:, factor.positions]
        x[:, structure.phi] = TRACE
        at = Point(x)
        log_prob = at.value(self.parameterization.log_prob)
        information = self.information.expected(at, log_prob)
        for factor in structure.factors:
            others = [f.positions for f in structure.factors if f is not factor]
            known = np.concatenate([structure.phi, *others], axis=None)
            held = np.eye(self.parameterization.n)[known]
            roots.append(self.covariances.cone_root(at, information, held))
        return np.hstack(roots)


class AssociationDiagnosis(AssociationPart, ScoredDiagnosis):
    def lost_df(self) -> int:
        return 0 if self.structure.bilinear else super().lost_df()

    def _df_note(self) -> str:
        if self.structure.bilinear:
            return " Chi-square p values are then unreliable."
        return super()._df_note()

    def warnings(self) -> list[Warning]:
        found = super().warnings()
        structure = self.structure
        if not self.vanished.any():
            return found
        if self.vanished.all():
            cause = "that these scores can carry"
            if self.parameterization.rows.n_inequalities:
                cause = "in the direction of the order"
            message = (
                "The best fit is independence: phi is 0 and the scores are undefined. "
                f"The table has no association {cause}."
            )
            if (method := self.solved.estimator.method) not in (None, "exhaustive"):
                message = (
                    f"method={method!r} ended at independence: phi is 0 and the scores "
                    "are undefined. The default method may find a better fit."
                )
            return [*found, BoundaryWarning(message)]
        zero = np.broadcast_to(self.vanished, structure.phi.shape)
        names = self.data.listed(structure.phi[zero])
        message = f"{names} is 0, so the scores that go with it are undefined."
        return [*found, IdentificationWarning(message)]

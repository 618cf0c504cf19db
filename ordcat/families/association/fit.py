"""A fitted association model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property
from ordcat.constraints.algebra import Quantity, conditioning_sets
from ordcat.constraints.bound import Bound
from ordcat.exceptions import BoundaryWarning, IdentificationWarning, InferenceError
from ordcat.families.association import identification
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.structure import Structure
from ordcat.families.scored.fit import ScoredFit
from ordcat.families.scored.parameterization import TRACE
from ordcat.inference.protocols import Nested
from ordcat.solvers.functions import Point
from ordcat.solvers.problem import Estimates

if TYPE_CHECKING:
    from ordcat.families.association.family import AssociationFamily


class AssociationFit(ScoredFit):
    family: AssociationFamily
    parameterization: AssociationParameterization

    @property
    def structure(self) -> Structure:
        return self.family.structure

    @property
    def batch_size(self) -> int:
        if self.family.engine_has_constraints:
            return int(np.clip(100_000 // self.outcomes.size, 10, 1000))
        return super().batch_size

    @property
    def strengths(self) -> Array:
        scaled = self.structure.bilinear and self.structure.scaling != "raw"
        return self.structure.phi.ravel()[: None if scaled else 0]

    @property
    def row_values(self) -> Array:
        return np.where(self.active, 0, self.point.value(self.reported_rows)[0])

    @property
    def param_limits(self) -> tuple[Array, Array]:
        (low, high), rho = super().param_limits, self.structure.rho
        low[rho], high[rho] = np.maximum(low[rho], -1), 1
        return low, high

    @property
    def has_empty_cells(self) -> bool:
        return super().has_empty_cells and not self.structure.factors

    def params_at(self, x: Array) -> pd.DataFrame:
        structure = self.structure
        values = np.array(self.stored_params(x))
        if structure.factors:
            vanished = structure.vanished(x)
            for places, weights, _ in structure.factors:
                lacking = vanished[..., None] | (weights == 0)
                values[:, places] = np.where(lacking, np.nan, values[:, places])
            for block in filter(np.size, (structure.phi, structure.rho)):
                values[:, block] = np.where(vanished, 0.0, values[:, block])
        return pd.DataFrame(values, columns=self.family.names)

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]:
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
        structure, blocks = self.structure, [np.zeros((self.structure.n, 0))]
        if structure.scaling == "marginal" and structure.kind in ("R", "C", "RC"):
            blocks += [self.standardising_root(*f[:2]) for f in structure.factors]
        return np.hstack(blocks)

    def aligned(self, x: Array) -> Array:
        return identification.aligned(self.parameterization, x, self.x)

    def singularity(self, point: Estimates) -> str | None:
        if self.structure.bilinear and self.structure.vanished(point.x, 1e-4).any():
            return "phi is 0, so the scores are not identified"
        return None

    def wishart_shape(self, null: Nested) -> tuple[int, int] | None:
        structure, (rows, cols) = self.structure, self.table.observed_shape()[:2]
        plain = structure.plain and self.parameterization.informative_cells.all()
        constrained = len(self.parameterization.rows) or null.n_inequalities
        if structure.kind != "RC" or not plain or constrained:
            return None
        return (rows - 1, cols - 1) if null.df == (rows - 1) * (cols - 1) else None

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        structure = self.structure
        if not structure.bilinear or not (least_favourable or self.vanished.any()):
            return super().root_of_inequalities(least_favourable)
        equal = self.variant("equality").estimates
        if not self.singularity(equal):
            return super().root_of_inequalities(least_favourable)
        # Equal scores have no covariance. Towards independence the two sides part, and
        # each is that of a model in which the other side is known.
        x, roots = equal.x.copy(), []
        beside = self.parameterization.off_corner(self.estimates.x, self.vanished)
        for factor in structure.factors:
            x[:, factor.positions] = beside[:, factor.positions]
        x[:, structure.phi] = TRACE
        at = Point(x)
        log_prob = at.value(self.parameterization.log_prob)
        information = self.expected_information(at, log_prob)
        for factor in structure.factors:
            others = [f.positions for f in structure.factors if f is not factor]
            known = np.concatenate([structure.phi, *others], axis=None)
            held = np.eye(self.parameterization.n)[known]
            roots.append(self.precision.cone_root(at, information, held))
        return np.hstack(roots)

    @property
    def unbounded(self) -> Array:
        structure, mask = self.structure, np.ones(self.structure.n, dtype=bool)
        mask[structure.rho] = False
        for block in structure.factors:
            mask[block.positions] = structure.scaling == "raw"
        return mask

    @cached_property
    def df_of_fit(self) -> int:
        return self.df if self.structure.bilinear else super().df_of_fit

    def _df_note(self) -> str:
        if self.structure.bilinear:
            return " Chi-square p values are then unreliable."
        return super()._df_note()

    def troubles(self) -> list[Warning]:
        found, structure = super().troubles(), self.structure
        if not self.vanished.any():
            return found
        if self.vanished.all():
            cause = "that these scores can carry"
            if self.n_inequalities:
                cause = "in the direction of the order"
            message = (
                "The best fit is independence: phi is 0 and the scores are undefined. "
                f"The table has no association {cause}."
            )
            if (method := self.estimator.method) not in (None, "exhaustive"):
                message = (
                    f"method={method!r} ended at independence: phi is 0 and the scores "
                    "are undefined. The default method may find a better fit."
                )
            return [*found, BoundaryWarning(message)]
        zero = np.broadcast_to(self.vanished, structure.phi.shape)
        names = self.family.listed(structure.phi[zero])
        message = f"{names} is 0, so the scores that go with it are undefined."
        return [*found, IdentificationWarning(message)]

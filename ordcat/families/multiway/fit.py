"""The parts of a fitted model with rc() terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property, listing
from ordcat.exceptions import BoundaryWarning, InferenceError
from ordcat.families.cells.asymptotics import CellAsymptotics
from ordcat.families.multiway.data import MultiwayData
from ordcat.families.multiway.parameterization import MultiwayParameterization
from ordcat.families.scored.fit import (
    ScoredDiagnosis,
    ScoredParameters,
    ScoredPart,
    ScoredQuantities,
)
from ordcat.solvers.problem import Estimates


class MultiwayPart(ScoredPart):
    data: MultiwayData
    parameterization: MultiwayParameterization


class MultiwayParameters(MultiwayPart, ScoredParameters):
    def at(self, x: Array) -> pd.DataFrame:
        values = np.array(self.stored(x))
        shown = self.data.layouts
        vanished = self.parameterization.layouts.vanished(x)[:, shown.block // 3]
        undefined = vanished | ~shown.weights.any(axis=1)
        instead = np.where(shown.is_score[shown.tail], np.nan, 0.0)
        values[:, shown.tail] = np.where(undefined, instead, values[:, shown.tail])
        return pd.DataFrame(values, columns=self.data.names)

    @property
    def unbounded(self) -> Array:
        return ~self.data.layouts.is_score

    @cached_property
    def testable(self) -> Array:
        """Scores are not identified where phi is 0, so neither has a Wald test."""
        linear = np.arange(len(self.data.names)) < len(self.data.design.columns)
        return super().testable & linear

    def aligned(self, x: Array) -> Array:
        return self.parameterization.turned(x, self.estimates.x[0])


class MultiwayQuantities(MultiwayPart, ScoredQuantities):
    @cached_property
    def scaling_root(self) -> Array:
        roots = [
            self.standardising_root(places, weights)
            for each in self.data.layouts
            for places, weights in zip(each.scores, each.weights, strict=True)
        ]
        return np.hstack(roots)


class MultiwayAsymptotics(CellAsymptotics):
    def root_of_inequalities(
        self, corner: Callable[[], Estimates], least_favourable: bool
    ) -> Array:
        source = corner() if least_favourable else self.estimates
        if cause := self.parameterization.singularity(source):
            raise InferenceError(f"Here {cause}. Use method='bootstrap'.")
        return super().root_of_inequalities(corner, least_favourable)


class MultiwayDiagnosis(MultiwayPart, ScoredDiagnosis):
    def lost_df(self) -> int:
        return 0

    def warnings(self) -> list[Warning]:
        found = super().warnings()
        if names := self.parameterization.vanished_terms(self.estimates.x, 1e-6):
            message = (
                f"phi of {listing(names)} is 0, so its scores are undefined: the table "
                "has no such association in the direction of the order."
            )
            found.append(BoundaryWarning(message))
        return found

"""A fitted model with rc() terms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property, listing
from ordcat.exceptions import BoundaryWarning, InferenceError
from ordcat.families.multiway.parameterization import MultiwayParameterization
from ordcat.families.scored.fit import ScoredFit
from ordcat.solvers.problem import Estimates

if TYPE_CHECKING:
    from ordcat.families.multiway.family import MultiwayFamily


class MultiwayFit(ScoredFit):
    family: MultiwayFamily
    parameterization: MultiwayParameterization
    has_empty_cells = False

    @property
    def batch_size(self) -> int:
        return int(np.clip(20_000 // self.outcomes.size, 10, 1000))

    @property
    def strengths(self) -> Array:
        return np.concatenate([layout.phi for layout in self.family.layouts])

    @cached_property
    def df_of_fit(self) -> int:
        return self.df

    def params_at(self, x: Array) -> pd.DataFrame:
        values = np.array(self.stored_params(x))
        shown = self.family.layouts
        vanished = self.parameterization.layouts.vanished(x)[:, shown.block // 3]
        undefined = vanished | ~shown.weights.any(axis=1)
        instead = np.where(shown.is_score[shown.tail], np.nan, 0.0)
        values[:, shown.tail] = np.where(undefined, instead, values[:, shown.tail])
        return pd.DataFrame(values, columns=self.family.names)

    @property
    def unbounded(self) -> Array:
        return ~self.family.layouts.is_score

    @cached_property
    def testable(self) -> Array:
        """Scores are not identified where phi is 0, so neither has a Wald test."""
        linear = np.arange(len(self.family.names)) < len(self.family.design.columns)
        return super().testable & linear

    @cached_property
    def scaling_root(self) -> Array:
        roots = [
            self.standardising_root(places, weights)
            for each in self.family.layouts
            for places, weights in zip(each.scores, each.weights, strict=True)
        ]
        return np.hstack(roots)

    def aligned(self, x: Array) -> Array:
        return self.parameterization.turned(x, self.x)

    def _vanished_terms(self, x: Array, below: float) -> list[str]:
        layouts = self.parameterization.layouts
        _, products = layouts.vanished(x, below).nonzero()
        return list(dict.fromkeys(layouts.term_of_product[k].name for k in products))

    def singularity(self, point: Estimates) -> str | None:
        if names := self._vanished_terms(point.x, 1e-4):
            return f"phi of {listing(names)} is 0, so the scores are not identified"
        return None

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        source = self.variant("equality") if least_favourable else self
        if cause := self.singularity(source.estimates):
            raise InferenceError(f"Here {cause}. Use method='bootstrap'.")
        return super().root_of_inequalities(least_favourable)

    def troubles(self) -> list[Warning]:
        found = super().troubles()
        if names := self._vanished_terms(self.estimates.x, 1e-6):
            message = (
                f"phi of {listing(names)} is 0, so its scores are undefined: the table "
                "has no such association in the direction of the order."
            )
            found.append(BoundaryWarning(message))
        return found

"""Fits of models with estimated scores."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.exceptions import BoundaryWarning
from ordcat.families.cells.fit import CellFit
from ordcat.solvers.functions import Point


class ScoredFit(CellFit):
    @property
    @abstractmethod
    def strengths(self) -> Array:
        """Where the phi of two sets of standardised scores stand in the parameters."""

    def generic_point(self, held: Array) -> Point:
        """A random one, since the rank of a product drops at zero."""
        rows = self.parameterization.constraints[held]
        if not rows.is_affine:
            return self.point
        x = np.random.default_rng(0).normal(size=(1, self.parameterization.n))
        x -= np.linalg.lstsq(rows.slope.array, rows(x)[0], rcond=1e-10)[0]
        return Point(np.where(abs(x) < 1e-10, 0, x))

    def standardising_root(self, params: Array, scores: Array, weights: Array) -> Array:
        """A score s moves by ``-t - s (t² - 1) / 2`` with the share of level t."""
        effect = self.precision.design_effects.mean() if self.table.survey else 1
        score, other = params[scores][..., None], params[scores][..., None, :]
        root = np.zeros((len(params), len(weights)))
        root[scores] = (-other - score * (other**2 - 1) / 2) * np.sqrt(
            weights * effect / self.counts.sum()
        )
        return root

    def limiting_params(self, x: Array) -> pd.DataFrame:
        """Beside cells that are left free, phi can diverge with no cell vanishing."""
        params = super().limiting_params(x)
        phi = params.to_numpy()[:, self.strengths]
        limits = np.where(abs(phi) > 1e3, np.copysign(np.inf, phi), phi)
        params.iloc[:, self.strengths] = limits
        return params

    def troubles(self) -> list[tuple[str, type[Warning]]]:
        found = super().troubles()
        # x lacks any aliased parameters, and those all stand before the strengths.
        phi = self.x[self.strengths - (len(self.family.names) - len(self.x))]
        huge = abs(phi).max(initial=0) > 10
        if found or not (huge and self.infinite[self.strengths].any()):
            return found
        message = (
            "The maximum lies at infinity: the scores single out cells that the "
            f"model leaves free.{self._infinite_note()} The deviance and fitted "
            "counts are the limiting ones. For finite estimates use fewer free "
            "scores, or fit_map(oc.priors.Normal(1))."
        )
        return [(message, BoundaryWarning)]

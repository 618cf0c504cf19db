"""A fitted association model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, listing
from ordcat.constraints.algebra import Quantity, conditioning_sets, mentions
from ordcat.constraints.bound import Bound
from ordcat.exceptions import BoundaryWarning, IdentificationWarning, InferenceError
from ordcat.inference.protocol import Estimates
from ordcat.models.association import conventions
from ordcat.models.association.chart import AssociationChart
from ordcat.models.association.structure import Structure
from ordcat.models.cells.fit import CellFit
from ordcat.solvers.functions import Point


class AssociationFit(CellFit):
    @property
    def chart(self) -> AssociationChart:
        return self.model._chart

    @property
    def structure(self) -> Structure:
        return self.model._structure

    @property
    def batch_size(self) -> int:
        if self.model._sides and self.structure.kind == "RC":
            return int(np.clip(1_000_000 // self.outcomes.size, 10, 1000))
        return super().batch_size

    def generic_point(self, held: Array) -> Point:
        rows = self.chart.constraints[held]
        if not rows.is_affine:
            return self.point
        x = np.random.default_rng(0).normal(size=(1, self.chart.n))
        x -= np.linalg.lstsq(rows.slope.array, rows(x)[0], rcond=1e-10)[0]
        return Point(np.where(abs(x) < 1e-10, 0, x))

    @cached_property
    def vanished(self) -> Array:
        """The sets of scores whose phi is 0."""
        own = self.structure
        return (
            own.vanished(self.estimates.x)[0]
            if own.factors
            else np.zeros((0, 0), dtype=bool)
        )

    @property
    def row_values(self) -> Array:
        own, values = self.structure, super().row_values
        if not own.factors or self.vanished.any() or not len(values):
            return values
        reported = self.chart.reported_rows()
        if len(reported) != len(values):
            return values
        return np.where(self.active, 0, self.point.value(reported.function)[0])

    def params_at(self, x: Array) -> pd.DataFrame:
        own = self.structure
        values = super().params_at(x).to_numpy(copy=True)
        if own.factors:
            vanished = own.vanished(x)
            for factor in own.factors:
                lacking = vanished[..., None] | (factor.weights == 0)
                values[:, factor.positions] = np.where(
                    lacking, np.nan, values[:, factor.positions]
                )
            for block in filter(np.size, (own.phi, own.rho)):
                values[:, block] = np.where(vanished, 0.0, values[:, block])
        return pd.DataFrame(values, columns=self.model._names)

    def bind(self, quantity: Quantity) -> tuple[Bound, pd.Index]:
        bound, index = super().bind(quantity)
        if conditioning_sets(quantity) and not np.isnan(self.estimates.residual[0]):
            with np.errstate(all="ignore"):
                error = abs(
                    self.chart.prob(self.estimates.x) - np.exp(self.estimates.log_prob)
                )
            if not error.max() < 1e-5:
                raise InferenceError(
                    "This fit lies so far towards infinity that its parameters cannot "
                    "give this quantity. Use fittedvalues, which are exact, or "
                    "fit_map()."
                )
        if mentions(quantity, "scores"):
            vanished: Any = self.structure.vanished
            bound = replace(bound, exists=lambda x: ~vanished(x).all(axis=(1, 2)))
        return bound, index

    def aligned(self, x: Array) -> Array:
        return conventions.aligned(self.chart, x, self.x)

    def singularity(self, point: Estimates) -> str | None:
        if self.structure.bilinear and self.structure.vanished(point.x, 1e-4).any():
            return "phi is 0, so the scores are not identified"
        return None

    def wishart_shape(self, null: Any) -> tuple[int, int] | None:
        own, (rows, cols) = self.structure, self.table.observed_shape()[:2]
        if (
            own.kind != "RC"
            or not self.model._sides
            or len(self.chart.rows)
            or null.n_inequalities
        ):
            return None
        return (rows - 1, cols - 1) if null.df == (rows - 1) * (cols - 1) else None

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        own = self.structure
        if not own.bilinear or not (least_favourable or self.vanished.any()):
            return super().root_of_inequalities(least_favourable)
        equal = self.variant("equality").estimates
        if not self.singularity(equal):
            return super().root_of_inequalities(least_favourable)
        # Equal scores have no covariance. Towards independence the two sides part, and
        # each is that of a model in which the other side is known.
        x, roots = equal.x.copy(), []
        x[:, own.phi] = 1e-3
        for factor in own.factors:
            spaced = np.arange(len(factor.weights)) - (len(factor.weights) - 1) / 2
            x[:, factor.positions] = np.where(
                self.vanished[..., None], spaced, self.x[factor.positions]
            )
        at = Point(x)
        information = self.expected_information(at, at.value(self.chart.log_prob))
        for factor in own.factors:
            known = [own.phi, *(f.positions for f in own.factors if f is not factor)]
            held = np.eye(self.chart.n)[
                np.concatenate([block.ravel() for block in known])
            ]
            roots.append(self.cone_root(at, information, held))
        return np.hstack(roots)

    def _df_at_infinity(self, kept: Array) -> str:
        if self.structure.bilinear:
            return (
                " Phi may be infinite too, and chi-square p values are then unreliable."
            )
        return super()._df_at_infinity(kept)

    def troubles(self) -> list[tuple[str, type[Warning]]]:
        found, own = super().troubles(), self.structure
        if self.vanished.size and self.vanished.all():
            cause = (
                "in the direction of the order"
                if self.n_inequalities
                else "that these scores can carry"
            )
            message = (
                "The best fit is independence: phi is 0 and the scores are undefined. "
                f"The table has no association {cause}."
            )
            if (method := self.estimator.method) not in (None, "exhaustive"):
                message = (
                    f"method={method!r} ended at independence: phi is 0 and the scores "
                    "are undefined. The default method may find a better fit."
                )
            return [*found, (message, BoundaryWarning)]
        if self.vanished.any():
            names = self.model._names[
                own.phi[np.broadcast_to(self.vanished, own.phi.shape)]
            ]
            message = (
                f"{listing(names)} is 0, so the scores that go with it are undefined."
            )
            found.append((message, IdentificationWarning))
        return found

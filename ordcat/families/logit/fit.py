"""A fitted logit model, and its separation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array, cached_property, slices
from ordcat.constraints.space import Space
from ordcat.exceptions import IdentificationWarning, SeparationWarning
from ordcat.families.cells.fit import CellFit
from ordcat.families.logit.parameterization import (
    LogitParameterization,
    improving_logits,
)
from ordcat.families.logit.space import LogitSpace
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.matrices import dense, null_space
from ordcat.solvers.problem import ONLY, Estimates
from ordcat.solvers.programmes import widest_direction

if TYPE_CHECKING:
    from ordcat.families.logit.family import LogitFamily


class LogitFit(CellFit):
    family: LogitFamily
    parameterization: LogitParameterization

    @cached_property
    def counted(self) -> Array:
        return self.outcomes.totals_by_cell > 0

    @cached_property
    def reporting_space(self) -> Space:
        fields = self.parameterization.space_fields()
        return LogitSpace(**fields, parameterization=self.parameterization)

    def units(self, at: Point) -> Array:
        return np.ones(self.parameterization.n)  # x is whitened

    @cached_property
    def information_at_fit(self) -> Array:
        model = self.family.case_by_case
        if model is None or self.has_prior or self.estimates.log_prob.min() < -300:
            return self.information(self.point, self.counts, True)
        cases = model.objective(self.counts.reshape(1, -1, self.parameterization.size))
        with np.errstate(all="ignore"):
            per_case = assemble(cases.curvature(self.point, ONLY), 1, len(self.x))[0]
        return per_case * self.counts.sum()

    @cached_property
    def information_without_order(self) -> Array:
        if self.family.predictor.varying.any() and self.parameterization.convex:
            return self.information_at_fit
        return super().information_without_order

    def expected_information(self, at: Point, log_prob: Array) -> Array:
        expected = self.outcomes.expected(log_prob)
        if self.family.predictor.varying.any():  # it is infinite where curves touch
            expected = np.where(expected > 1e-6, expected, 0)
        return self.information(at, expected, False)

    def singularity(self, point: Estimates) -> str | None:
        if self.family.link != "stereotype":
            return None
        # The point may be a variant's, whose x has other aliased terms left out.
        chances = np.exp(point.log_prob).reshape(len(self.family.rows), -1)
        if np.ptp(chances, axis=0).max() < 1e-5:
            return "the slopes are 0, so the scores are not identified"
        return None

    @cached_property
    def infinite(self) -> Array:
        """The parameters that run to infinity, by Konis's (2007) linear programme."""
        parameterization, names = self.parameterization, self.family.names
        nothing = np.zeros(len(names), dtype=bool)
        penalty = self.family.penalty_for(self.estimator)
        if penalty.log_density:
            return nothing
        # A maximum with curvature in every direction is finite: no programme needed.
        weakest = np.linalg.eigvalsh(self.information_at_fit)[0] / self.counts.sum()
        if self.estimates.converged[0] and weakest > 1e-7:
            return nothing
        seen = (self.counts[0] + penalty.counts).reshape(-1, parameterization.size) > 0
        shape = len(seen), parameterization.size - 1, parameterization.n
        design = dense(self.jacobian(parameterization.logits)).reshape(shape)
        by_level = enumerate(
            improving_logits(parameterization.link, parameterization.size)
        )
        gains = np.vstack(
            [(c @ design[seen[:, k]]).reshape(-1, shape[2]) for k, c in by_level]
        )
        linear = ~parameterization.constraints.curved_rows()
        rows = parameterization.constraints.slope.array[linear]
        equality = parameterization.equality[linear]
        _, rising = widest_direction(gains, rows, equality)
        if not rising.any():
            return nothing
        free = null_space(np.vstack([gains[~rising], rows[equality]]))
        free = free @ null_space(null_space(gains).T @ free)
        slopes = parameterization.raw_params.slope.array
        moving, sizes = (np.linalg.norm(m, axis=1) for m in (slopes @ free, slopes))
        return (moving > 1e-6 * sizes) & self.precision.given_active.undetermined(
            slopes
        )

    @cached_property
    def df_of_fit(self) -> int:
        return self.df

    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        if model := self.family.case_by_case:
            parts = slices(len(x), 8 * self.outcomes.size)
            if all(model.log_prob(x[part]).min() > -12 for part in parts):
                return self.parameterization.nothing, np.zeros((len(x), 0), dtype=bool)
        log_prob, tiny = super().vanishing_at(x)
        # A steep slope makes tiny probabilities too; it leaves curvature,
        # separation none.
        for member in np.flatnonzero(tiny.any(axis=1)):
            at = Point(x[[member]])
            information = self.expected_information(at, at.value(log_prob))
            tiny[member] &= np.linalg.eigvalsh(information)[0] < 1e3 * self._speck
        return log_prob, tiny

    @cached_property
    def at_infinity(self) -> Array:
        return self.vanishing & self.counted & self.infinite.any()

    def troubles(self) -> list[Warning]:
        found: list[Warning] = []
        listed, parameterization = self.family.listed, self.parameterization
        if self.infinite.any():
            message = (
                "The predictors separate the responses, so no finite estimate exists "
                f"for {listed(self.infinite)}. Their values in params are "
                "arbitrary; the deviance is the limiting one. Use fit_map() for finite "
                "estimates."
            )
            found.append(SeparationWarning(message))
        scores = self.stored_params(self.estimates.x)[
            0, self.family.predictor.n_linear :
        ]
        if self.family.link == "stereotype" and abs(scores).max() > 1e4:
            message = (
                "The first and the last level fit best with the same score, so scores "
                "from 0 to 1 are infinite; the deviance is the limiting one. Order "
                "them with oc.scores().increasing(), or use link='baseline'."
            )
            found.append(IdentificationWarning(message))
        if len(parameterization.basis.aliased):
            message = (
                f"{listed(parameterization.basis.aliased)} cannot be told "
                "apart from other terms, and were set to 0. Drop collinear terms and "
                "unused categories."
            )
            found.append(IdentificationWarning(message))
        # An order keeps the term of an unused level from being set to 0.
        loose = abs(self.family.short_design).sum(axis=0) == 0
        loose[parameterization.basis.aliased] = False
        if not (self.counted.all() or self.infinite.any()):
            slopes = parameterization.raw_params.slope.array
            loose |= self.precision.without_order.undetermined(slopes)
        if loose.any():
            message = (
                f"No cases bear on {listed(loose)}, so their values in params "
                "are arbitrary. Drop the categories or terms that have no cases."
            )
            found.append(IdentificationWarning(message))
        return found

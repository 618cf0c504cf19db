"""A fitted logit model, and its separation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ordcat._common import Array, cached_property, slices
from ordcat.constraints.space import Space
from ordcat.exceptions import DataWarning, IdentificationWarning, SeparationWarning
from ordcat.families.cells.fit import CellFit
from ordcat.families.logit.parameterization import (
    LogitParameterization,
    improving_logits,
)
from ordcat.families.logit.space import LogitSpace
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.matrices import column_lengths, null_space
from ordcat.solvers.problem import ONLY, Estimates
from ordcat.solvers.programmes import widest_direction
from ordcat.tables.trials import Trials

if TYPE_CHECKING:
    from ordcat.families.logit.family import LogitFamily

# A warning of overdispersion needs errors that are a tenth too small, beyond doubt.
_NOTABLE, _CERTAIN = 1.2, 0.001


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
        with np.errstate(all="ignore"):
            return self.parameterization.regression.information(at, expected)[0]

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
        design = parameterization.logits.at(self.estimates.x).jacobian().reshape(shape)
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
        moving = np.linalg.norm(self._unit_slopes @ free, axis=1) > 1e-6
        return moving & self.precision.given_active.undetermined(self._unit_slopes)

    @cached_property
    def _unit_slopes(self) -> Array:
        """Of the parameters in x, whatever the units of their columns."""
        slopes = self.parameterization.raw_params.slope.array
        return slopes / column_lengths(slopes.T)[:, None]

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

    @property
    def _trials(self) -> Trials | None:
        """Those of rows with several trials, if they are taken as independent."""
        trials = self.family.specification.trials
        if trials is None or self.table.survey or self.table.cases is None:
            return None
        return trials if np.nanmax(trials.outcomes.sum(axis=0)) > 1 else None

    def dispersion_note(self) -> list[str]:
        if (trials := self._trials) is None:
            return []
        chances = np.exp(self.estimates.log_prob).reshape(-1, 2)
        chances = np.vstack([chances, [np.nan, np.nan]])[self.family.pattern_of_case]
        deviance, pearson, rows = trials.misfit(chances.T)
        if (df := rows - self.n_free + self.n_active) <= 0:
            return []
        return [
            f"Row by row, G² is {deviance:.2f} on {df:,.0f} df, and the dispersion X² "
            f"/ df is {pearson / df:.2f}. Standard errors and tests take it to be 1."
        ]

    def _overdispersion(self) -> list[Warning]:
        if (trials := self._trials) is None:
            return []
        pearson, df = trials.between_replicates(self.family.pattern_of_case)
        if df < 1 or pearson < _NOTABLE * df or special.chdtrc(df, pearson) > _CERTAIN:
            return []
        message = (
            f"Rows with the same predictors vary {pearson / df:.1f} times as much as "
            "binomial counts do. This overdispersion makes the standard errors and p "
            "values too small. With survey=oc.SurveyDesign(), each row is a cluster "
            "and they allow for it."
        )
        return [DataWarning(message)]

    def troubles(self) -> list[Warning]:
        found = self._overdispersion()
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
            loose |= self.precision.without_order.undetermined(self._unit_slopes)
        if loose.any():
            message = (
                f"No cases bear on {listed(loose)}, so their values in params "
                "are arbitrary. Drop the categories or terms that have no cases."
            )
            found.append(IdentificationWarning(message))
        return found

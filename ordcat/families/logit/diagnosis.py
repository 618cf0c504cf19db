"""Separation, aliased terms and overdispersion in a regression."""

from __future__ import annotations

import numpy as np
from scipy import special

from ordcat._common import Array, cached_property
from ordcat._tolerances import SLIGHT, SOLVER_ERROR
from ordcat.exceptions import DataWarning, IdentificationWarning, SeparationWarning
from ordcat.families.cells.empty_cells import CellDiagnosis
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.fit import LogitPart
from ordcat.families.logit.parameterization import improving_logits
from ordcat.solvers.matrices import column_lengths, null_space
from ordcat.solvers.programmes import widest_direction
from ordcat.tables.trials import Trials

# A warning of overdispersion needs errors that are a tenth too small, beyond doubt.
_NOTABLE = 1.2
_CERTAIN = 0.001
_ENDLESS = 1000.0  # a range of log odds between the cases that no finite maximum has


class LogitDiagnosis(LogitPart, CellDiagnosis):
    def lost_df(self) -> int:
        return 0

    @cached_property
    def infinite(self) -> Array:
        return self._separating() | self._far_down_a_valley()

    def _far_down_a_valley(self) -> Array:
        """Stereotype slopes can grow without end while the scores draw together."""
        found = np.zeros(len(self.data.names), dtype=bool)
        if self.data.link != "stereotype":
            return found
        predictor = self.data.predictor
        rows = self.data.slope_rows
        params = self.limits.parameters.stored(self.estimates.x)[0]
        if (depth := np.ptp(rows @ params[predictor.slopes])) > _ENDLESS:
            sizes = abs(params[: predictor.n_linear])
            sizes[predictor.slopes] *= np.ptp(rows, axis=0)
            found[: predictor.n_linear] = sizes > depth / 100
        return found

    def _separating(self) -> Array:
        """The parameters that run to infinity, by Konis's (2007) linear programme."""
        parameterization = self.parameterization
        names = self.data.names
        nothing = np.zeros(len(names), dtype=bool)
        penalty = self.solved.penalty(False)
        if penalty.log_density:
            return nothing
        # A maximum with curvature in every direction is finite: no programme needed.
        weakest = (
            np.linalg.eigvalsh(self.covariances.information.at_fit)[0]
            / self.data.counts.sum()
        )
        if self.estimates.converged[0] and weakest > SOLVER_ERROR:
            return nothing
        counts = self.data.counts[0] + penalty.counts
        seen = counts.reshape(-1, parameterization.size) > 0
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
        moving = np.linalg.norm(self._unit_slopes @ free, axis=1) > SLIGHT
        return moving & self.covariances.given_active.undetermined(self._unit_slopes)

    @cached_property
    def _unit_slopes(self) -> Array:
        """Of the parameters in x, whatever the units of their columns."""
        slopes = self.parameterization.raw_params.slope.array
        return slopes / column_lengths(slopes.T)[:, None]

    @cached_property
    def at_infinity(self) -> Array:
        return self.vanishing & self.counted & self.infinite.any()

    @property
    def _trials(self) -> Trials | None:
        """Those of rows with several trials, if they are taken as independent."""
        trials = self.data.specification.trials
        if (
            trials is None
            or np.isfinite(self.covariances.sampling.df)
            or self.data.table.cases is None
        ):
            return None
        return trials if np.nanmax(trials.outcomes.sum(axis=0)) > 1 else None

    def dispersion_note(self, n_active: int) -> list[str]:
        if (trials := self._trials) is None:
            return []
        chances = np.exp(self.estimates.log_prob).reshape(-1, 2)
        chances = np.vstack([chances, [np.nan, np.nan]])[self.data.pattern_of_case]
        deviance, pearson, rows = trials.misfit(chances.T)
        if (df := rows - self.dimensions.n_free + n_active) <= 0:
            return []
        return [
            f"Row by row, G² is {deviance:.2f} on {df:,.0f} df, and the dispersion X² "
            f"/ df is {pearson / df:.2f}. Standard errors and tests take it to be 1."
        ]

    def _overdispersion(self) -> list[Warning]:
        if (trials := self._trials) is None:
            return []
        pearson, df = trials.between_replicates(self.data.pattern_of_case)
        if df < 1 or pearson < _NOTABLE * df or special.chdtrc(df, pearson) > _CERTAIN:
            return []
        message = (
            f"Rows with the same predictors vary {pearson / df:.1f} times as much as "
            "binomial counts do. This overdispersion makes the standard errors and p "
            "values too small. With survey=oc.SurveyDesign(), each row is a cluster "
            "and they allow for it."
        )
        return [DataWarning(message)]

    def warnings(self) -> list[Warning]:
        found = self._overdispersion()
        listed = self.data.listed
        parameterization = self.parameterization
        if self.infinite.any():
            message = (
                "The predictors separate the responses, so no finite estimate exists "
                f"for {listed(self.infinite)}. Their values in params are arbitrary; "
                "the deviance is the limiting one. Use fit_map() for finite estimates."
            )
            found.append(SeparationWarning(message))
        params = self.limits.parameters.stored(self.estimates.x)[0]
        scores = params[self.data.predictor.n_linear :]
        if self.data.link == "stereotype" and abs(scores).max() > 1e4:
            message = (
                "The first and the last level fit best with the same score, so scores "
                "from 0 to 1 are infinite; the deviance is the limiting one. Order "
                "them with oc.scores().increasing(), or use link='baseline'."
            )
            found.append(IdentificationWarning(message))
        # An order keeps the term of an unused level from being set to 0.
        loose = abs(self.data.short_design).sum(axis=0) == 0
        loose[parameterization.basis.aliased] = False
        if not (self.counted.all() or self.infinite.any()):
            loose |= self.covariances.without_order.undetermined(self._unit_slopes)
        if loose.any():
            message = (
                f"No cases bear on {listed(loose)}, so their values in params "
                "are arbitrary. Drop the categories or terms that have no cases."
            )
            found.append(IdentificationWarning(message))
        if len(parameterization.basis.aliased) or not loose.any():
            found += collinearity(self.data, parameterization.basis.aliased)
        return found


def collinearity(data: LogitData, aliased: Array) -> list[Warning]:
    """``aliased`` were set to 0; none is where that would change the hypothesis."""
    if len(aliased):
        message = (
            f"{data.listed(aliased)} cannot be told apart from other terms, and were "
            "set to 0. Drop collinear terms and unused categories."
        )
    elif data.collinear.any():
        message = (
            f"{data.listed(np.flatnonzero(data.collinear))} cannot be told apart, so "
            "their values are arbitrary, and one term can undo the order on another. "
            "Drop one, such as a number beside its own C() or mono()."
        )
    else:
        return []
    return [IdentificationWarning(message)]

"""The information of a regression, and its limits."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property, slices
from ordcat._tolerances import SLIGHT, SOLVER_ERROR
from ordcat.families.cells.asymptotics import CellAsymptotics
from ordcat.families.cells.data import DEEP_LOG_PROB
from ordcat.families.cells.empty_cells import CellLimits
from ordcat.families.cells.information import CellInformation
from ordcat.families.cells.part import CellPart
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import ONLY

# Those of seven levels, which lose next to nothing of the ranks.
_COUNTED_INTERCEPTS = 6


class LogitPart(CellPart):
    data: LogitData
    parameterization: LogitParameterization


class LogitInformation(LogitPart, CellInformation):
    def units(self, at: Point) -> Array:
        return np.ones(self.parameterization.n)  # x is whitened

    @cached_property
    def at_fit(self) -> Array:
        model = self.parameterization.case_by_case
        if (
            model is None
            or self.solved.has_prior
            or self.estimates.log_prob.min() < -300
        ):
            return self.observed(self.point, self.data.counts, True)
        cases = model.objective(
            self.data.counts.reshape(1, -1, self.parameterization.size)
        )
        with np.errstate(all="ignore"):
            per_case = assemble(
                cases.curvature(self.point, ONLY), 1, self.parameterization.n
            )[0]
        return per_case * self.data.counts.sum()

    @cached_property
    def without_order(self) -> Array:
        if self.data.predictor.varying.any() and self.parameterization.convex:
            return self.at_fit
        return super().without_order

    def expected(self, at: Point, log_prob: Array) -> Array:
        expected = self.data.outcomes.expected(log_prob)
        if self.data.predictor.varying.any():  # it is infinite where curves touch
            expected = np.where(expected > SLIGHT, expected, 0)
        with np.errstate(all="ignore"):
            return self.parameterization.regression.information(at, expected)[0]


class LogitLimits(LogitPart, CellLimits):
    information: LogitInformation

    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        if model := self.parameterization.case_by_case:
            parts = slices(len(x), 8 * self.data.outcomes.size)
            if all(model.log_prob(x[part]).min() > DEEP_LOG_PROB for part in parts):
                return self.parameterization.nothing, np.zeros((len(x), 0), dtype=bool)
        log_prob, tiny = super().vanishing_at(x)
        # A steep slope makes tiny probabilities too, but leaves some curvature. Under
        # separation what is left is of the order of the solver's tolerance.
        least = 1e3 * self.data.speck
        if x is self.estimates.x and self.estimates.converged[0]:
            least = min(least, SOLVER_ERROR * self.data.cases)
        for member in np.flatnonzero(tiny.any(axis=1)):
            at = Point(x[[member]])
            information = self.information.expected(at, at.value(log_prob))
            tiny[member] &= np.linalg.eigvalsh(information)[0] < least
        return log_prob, tiny


class LogitAsymptotics(LogitPart, CellAsymptotics):
    def thinness(self) -> float:
        """Finer levels of a response only bring parallel slopes nearer a rank test."""
        predictor = self.data.predictor
        is_parallel = self.data.link not in ("baseline", "stereotype")
        is_parallel &= not predictor.varying.any()
        spare = max(predictor.count - _COUNTED_INTERCEPTS, 0) * is_parallel
        return super().thinness() * (1 - spare / self.parameterization.n)

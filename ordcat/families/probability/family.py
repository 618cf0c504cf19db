"""Cell probabilities that are restricted by the constraints alone."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import conditioning_sets
from ordcat.exceptions import SpecificationError
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.probability.data import ProbabilityData, ProbabilitySpecification
from ordcat.families.probability.fit import (
    ProbabilityDiagnosis,
    ProbabilityDimensions,
    ProbabilityParameters,
)
from ordcat.families.probability.parameterization import LogScale, ProbabilityScale
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.solvers.general import BINDING
from ordcat.solvers.problem import Estimates
from ordcat.solvers.unidimensional import Restrictions


class ProbabilityFamily(CellFamily, reads=ProbabilitySpecification):
    specification: ProbabilitySpecification
    data_class = ProbabilityData
    parts = CellFamily.parts._replace(
        parameters=ProbabilityParameters,
        dimensions=ProbabilityDimensions,
        diagnosis=ProbabilityDiagnosis,
    )
    methods: tuple[str, ...] = ("unidimensional-newton",)

    @cached_property
    def log_scale(self) -> LogScale:
        return LogScale(self.data)

    @cached_property
    def as_reported(self) -> ProbabilityScale:
        return ProbabilityScale(self.data)

    @cached_property
    def probability_scale(self) -> ProbabilityScale:
        """The probabilities, given whatever makes most constraints linear."""
        scales = [self.as_reported]
        if not scales[0].rows.function.is_affine:
            givens = sorted(conditioning_sets(self.constraint), key=sorted)
            scales += [ProbabilityScale(self.data, given) for given in givens]
        return min(scales, key=lambda scale: scale.rows.function.curved_rows().sum())

    @cached_property
    def parameterization(self) -> CellParameterization:
        rows = self.log_scale.rows
        linear_in_logs = len(rows) and rows.function.is_affine
        if linear_in_logs or not self.probability_scale.rows.function.is_affine:
            return self.log_scale
        return self.probability_scale

    def check_constraints(self) -> None:
        super().check_constraints()
        parameterization = self.parameterization
        if not (
            parameterization.n_positive or parameterization.rows.function.is_affine
        ):
            self.probability_scale.check_consistent()

    @property
    def is_saturated(self) -> bool:
        rows = self.log_scale.rows
        return not (rows.equality & ~rows.function.curved_rows()).any()

    def for_sampling(self, penalty: Penalty) -> CellParameterization:
        """The log scale, unless that bends equalities, or inequalities needlessly."""
        rows = self.parameterization.rows
        size = self.data.outcomes.size
        sparse = (self.data.counts[0, :size] + penalty.counts < 1).any()
        keep = rows.equality.any() or (len(rows) and not sparse)
        return self.parameterization if keep else self.log_scale

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        outcomes = self.data.outcomes
        parameterization = self.parameterization
        rows = parameterization.rows
        density = fitting.penalty.log_density
        if outcomes.members is not None or density or rows.equality.any():
            return super().maximise(counts, fitting)
        padded = counts + fitting.penalty.counts
        # Where the data meet the constraints, they are their own fit.
        shares = padded + 1e-40
        shares /= outcomes.cell_sums.dot(shares)[:, outcomes.groups]
        estimates = self.parameterization.evaluated(
            x := parameterization.working(shares), counts
        )
        estimates.residual[:] = 0
        if len(rows):
            inside = (rows.function(x) > BINDING).all(axis=1) & padded.all(axis=1)
            if len(rest := np.flatnonzero(~inside)):
                estimates.put(rest, super().maximise(counts[rest], fitting))
        return estimates

    def by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        linear = self.probability_scale
        outcomes = self.data.outcomes
        plain = linear.rows.function
        logs = self.log_scale.rows.function
        curved = plain.curved_rows()
        of_cells = plain.slope.array[:, : outcomes.size]
        matrix = np.where(curved[:, None], logs.slope.array, of_cells)
        on_totals = (abs(linear.sums.dot(matrix)) > NEGLIGIBLE).any(axis=1)
        if (curved & (logs.curved_rows() | on_totals)).any():
            raise SpecificationError(
                "method='unidimensional-newton' takes only constraints that are linear "
                "in the probabilities or in their logarithms. Leave method out."
            )
        offset = np.where(curved, logs.offset, plain.offset)
        rules = Restrictions(matrix, offset, linear.rows.equality, curved)
        prob, converged = self.by_multipliers(counts, linear.groups, rules, estimator)
        estimates = self.parameterization.evaluated(
            self.parameterization.start(prob), counts
        )
        estimates.converged = converged
        return estimates

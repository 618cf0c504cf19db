"""The information and the scores of a likelihood, from which covariances follow."""

from __future__ import annotations

import numpy as np

from ordcat._common import MAX_DENSE_PARAMETERS, Array, Matrix, cached_property
from ordcat.bayes.penalty import Penalty
from ordcat.likelihood.active_set import ActiveSet
from ordcat.likelihood.solved import Part, Solved
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import ONLY, Estimates, WeightedSum


class Information(Part):
    """Matrices are (n, n) in the working parameters, for all cases together."""

    def __init__(self, solved: Solved, active_set: ActiveSet) -> None:
        super().__init__(solved)
        self.active_set = active_set

    def units(self, at: Point) -> Array:
        """Scales of x in which the information is a number of cases."""
        return np.ones(self.parameterization.n)

    def observed(self, at: Point, counts: Array, at_optimum: bool) -> Array:
        """The Hessian of minus the log posterior; at the optimum, of its Lagrangian."""
        n = self.parameterization.n
        rows = self.parameterization.rows.function
        cure = "Merge categories, or use bootstrap()."
        MAX_DENSE_PARAMETERS.check(n, "Parameters for standard errors", cure)
        penalty = Penalty()
        if self.solved.estimator.cov_type == "posterior":
            penalty = self.solved.penalty(True)
        with np.errstate(all="ignore"):
            objective = WeightedSum(
                self.parameterization.minus_log_posterior(counts, penalty)
            )
            terms = objective.curvature(at, ONLY)
            if at_optimum and not rows.is_affine:
                cases = self.data.cases_in(counts)
                terms += rows.curvature(
                    at, self.active_set.certificate[0][None] * -cases
                )
            return assemble(terms, 1, n)[0]

    @cached_property
    def at_fit(self) -> Array:
        return self.observed(self.point, self.data.counts, True)

    @cached_property
    def without_order(self) -> Array:
        """One that stays positive in the directions that inequalities block."""
        return self.at_fit

    def possible_scores(self, at: Point) -> tuple[Array, Array, Matrix]:
        """Codes, counts and scores of outcomes, whose squares are the information."""
        return self.data.table.codes, self.data.table.counts, self.scores(at)

    def under(self, source: Estimates) -> Array:
        """At other estimates than the fit's, as if they were the truth."""
        return self.observed(Point(source.x), self.data.counts, False)

    def scores(self, at: Point) -> Matrix:
        """(units, n): the gradient of one case's log-likelihood in each unit."""
        by_unit = self.parameterization.likelihood(self.data.counts)[0][0]
        return self.solved.jacobian(by_unit, at)

    def scores_of_empty_cells(self) -> tuple[Array, Matrix]:
        """The codes of cells that could have cases and have none, and their scores."""
        return self.data.table.codes[:0], np.zeros((0, self.parameterization.n))

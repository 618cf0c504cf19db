"""Log-linear models."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ordcat._common import Array, cached_property
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import mentions
from ordcat.exceptions import SpecificationError
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.cells.family import CellFamily
from ordcat.families.loglinear.data import LogLinearData, LogLinearSpecification
from ordcat.families.loglinear.parameterization import LogLinearParameterization
from ordcat.families.probability.data import ProbabilitySpecification
from ordcat.families.probability.family import ProbabilityFamily
from ordcat.likelihood.data import ModelData
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.solvers.bounded_newton import bounded_newton
from ordcat.solvers.matrices import null_space, rank
from ordcat.solvers.problem import Estimates
from ordcat.solvers.systems import SPARSE_FROM
from ordcat.solvers.unidimensional import Restrictions


class LogLinearFamily(CellFamily, reads=LogLinearSpecification):
    specification: LogLinearSpecification
    data: LogLinearData
    data_class: ClassVar[type[ModelData]] = LogLinearData
    methods: tuple[str, ...] = ("active-set", "unidimensional-newton")

    @property
    def ordered(self) -> frozenset[str]:
        return super().ordered | self.data.design.ordinal_variables

    @property
    def is_saturated(self) -> bool:
        parameterization = self.parameterization
        size = self.data.outcomes.size
        if parameterization.n != size or parameterization.equality.any():
            return False
        return (
            self.data.full_rank or rank(parameterization.predictor.slope.matrix) == size
        )

    @cached_property
    def as_reported(self) -> LogLinearParameterization:
        return LogLinearParameterization(self.data, Basis.plain(len(self.data.names)))

    @cached_property
    def parameterization(self) -> LogLinearParameterization:
        if self.data.full_rank:
            return self.as_reported
        basis = choose_basis(self.data.design.matrix, lambda: self.as_reported)
        return LogLinearParameterization(self.data, basis)

    @cached_property
    def as_free_table(self) -> ProbabilityFamily | None:
        """The same large saturated model in its cells, where the rows are sparser."""
        in_terms = self.parameterization
        impossible = self.specification.impossible
        large = in_terms.n >= SPARSE_FROM and in_terms.convex and self.data.full_rank
        is_on_terms = mentions(self.constraint, "coef", "text")
        if not (large and self.is_saturated) or is_on_terms:
            return None
        free = ProbabilityFamily(
            ProbabilitySpecification(
                self.table, self.constraint, impossible, self.specification.fixed
            )
        )
        return free if len(free.parameterization.rows) == len(in_terms.rows) else None

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        if fitting.penalty.log_density or not self.as_free_table:
            return super().maximise(counts, fitting)
        found = self.as_free_table.maximise(counts, replace(fitting, warm=None))
        predictor = self.parameterization.predictor
        design = splu(sparse.csc_array(predictor.slope.matrix))
        return replace(found, x=design.solve((found.log_prob - predictor.offset).T).T)

    def by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        parameterization = self.parameterization
        outcomes = self.data.outcomes
        rows = parameterization.rows.function
        design = parameterization.predictor.slope.array
        by_steps = estimator.method == "active-set"
        if not rows.is_affine or (by_steps and rank(rows.slope.matrix) < rows.size):
            raise SpecificationError(
                f"method={estimator.method!r} takes only constraints that are linear "
                f"in the parameters{', none implied by the others' * by_steps}. Leave "
                "method out."
            )
        if by_steps:
            start = parameterization.start(outcomes.smoothed(0 * counts))
            problem = parameterization.problem(counts, Penalty())
            x, converged = bounded_newton(
                problem, start, estimator.maxiter, estimator.tol
            )
        else:
            model_rows = null_space(design.T).T
            matrix = np.vstack([model_rows, rows.slope.array @ np.linalg.pinv(design)])
            offset = np.append(np.zeros(len(model_rows)), rows.offset)
            offset -= matrix @ parameterization.predictor.offset
            equality = np.append(
                np.ones(len(model_rows), bool), parameterization.rows.equality
            )
            rules = Restrictions(matrix, offset, equality, np.ones_like(equality))
            prob, converged = self.by_multipliers(
                counts, outcomes.groups, rules, estimator
            )
            x = parameterization.projected(prob)
        estimates = self.parameterization.evaluated(x, counts)
        estimates.converged = converged
        return estimates

"""A model written in one set of working parameters, ready for the solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ordcat._common import MAX_DENSE_PARAMETERS, Array, cached_property
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.algebra import Constraint
from ordcat.constraints.rows import Rows, bind_constraints
from ordcat.constraints.space import Space
from ordcat.likelihood.data import ModelData
from ordcat.likelihood.specification import Fitting
from ordcat.solvers import functions, general
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.problem import Estimates, Problem, Solution, WeightedSum

Parts = list[tuple[Function, Array]]


class Parameterization(ABC):
    """The likelihood, parameters and constraints as functions of a vector x."""

    n_positive = 0  # the leading entries of x that are probabilities

    def __init__(self, data: ModelData, n: int) -> None:
        self.data = data
        self.n = n

    @cached_property
    def x(self) -> Function:
        return functions.variables(self.n)

    @cached_property
    def nothing(self) -> Function:
        return functions.constant(self.n, np.zeros(0))

    @cached_property
    def params(self) -> Function:
        return self.x

    @cached_property
    def coefficients(self) -> Function:
        """The parameters that a normal prior shrinks."""
        return self.params

    def working(self, params: Array) -> Array:
        """The x behind each row of parameters."""
        return params

    @cached_property
    def space(self) -> Space:
        """What constraints are bound to; unless a model has more, its parameters."""
        data = self.data
        return Space(
            data.model_name,
            {},
            data.names,
            lambda: self.params,
            has_probabilities=False,
        )

    @cached_property
    def reporting_space(self) -> Space:
        """What estimated quantities are bound to."""
        return self.space

    def bound(self, constraint: Constraint) -> Rows:
        return bind_constraints(constraint, self.space, self.n)

    @cached_property
    def rows(self) -> Rows:
        """The user's constraints, less those that the model meets anyway."""
        rows = self.bound(self.data.constraint)
        return rows.take(rows.informative()) if len(rows) else rows

    @cached_property
    def model_inequalities(self) -> Function:
        """The model's own inequalities."""
        return self.nothing

    @cached_property
    def identification(self) -> Function:
        """The model's own linear equalities."""
        return self.nothing

    @cached_property
    def normalization(self) -> Function:
        """Scales of the parameters that the likelihood leaves open, as zeros."""
        return self.nothing

    @cached_property
    def left_open(self) -> Function:
        """What solvers pull to zero."""
        return self.normalization

    @cached_property
    def conventions(self) -> Function:
        """What is held fixed only to single out one of several equivalent x."""
        return self.nothing

    @cached_property
    def constraints(self) -> Function:
        parts = [self.rows.function, self.model_inequalities, self.identification]
        return functions.concatenate([f for f in parts if f.size] or [self.nothing])

    @cached_property
    def equality(self) -> Array:
        sizes = self.model_inequalities.size, self.identification.size
        return np.append(self.rows.equality, np.repeat([False, True], sizes)) > 0

    @property
    def convex(self) -> bool:
        return False

    @property
    def straight(self) -> Function | None:
        """See ``Problem.straight``."""
        return None

    @property
    def linear_equalities(self) -> Function:
        return self.constraints[self.equality & ~self.constraints.curved_rows()]

    @property
    def entries(self) -> float:
        """The size of the largest array behind one fit."""
        return self.n**2

    @property
    def is_small(self) -> bool:
        """Whether a covariance is cheap enough to be made for a mere check."""
        return self.n <= MAX_DENSE_PARAMETERS // 5

    def check_consistent(self) -> None:
        self.rows.check_consistent()

    def singularity(self, point: Estimates) -> str | None:
        """Why the parameters are not identified at a point, if they are not."""
        return None

    def off_saddles(self, x: Array) -> Array:
        """A start near x at which no slope vanishes by mere symmetry."""
        return x

    @abstractmethod
    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        """Minus the log-likelihood of each row of counts, imaginary ones added."""

    @property
    def llf_constant(self) -> float:
        """What the log-likelihood has, and :meth:`likelihood` leaves out."""
        return 0.0

    def evaluated(self, x: Array, counts: Array) -> Estimates:
        """The log-likelihood of each row of counts at its row of x."""
        llf = -WeightedSum(self.likelihood(counts)).value(Point(x), np.arange(len(x)))
        return Estimates.at(x, x[:, :0].copy(), llf + self.llf_constant, len(self.rows))

    def minus_log_posterior(self, counts: Array, penalty: Penalty) -> Parts:
        """Minus the log posterior."""
        parts = self.likelihood(counts, penalty.counts)
        if penalty.log_density is not None:
            parts.append((penalty.log_density(self), np.full((len(counts), 1), -1.0)))
        return parts

    def prior_parts(self, penalty: Penalty) -> Parts:
        """For samplers: minus the log of a prior, less its imaginary counts."""
        parts: Parts = []
        if penalty.log_density is not None:
            parts.append((penalty.log_density(self), -np.ones((1, 1))))
        if k := self.n_positive:  # priors are densities on the log scale
            parts.append((functions.log(self.x[:k]), np.ones((1, k))))
        return parts

    def constrained(self, parts: Parts, convex: bool) -> Problem:
        return Problem(
            WeightedSum(parts),
            self.constraints,
            self.equality,
            convex,
            self.n_positive,
            self.straight,
        )

    def problem(self, counts: Array, penalty: Penalty) -> Problem:
        cases = self.data.cases_in(counts)[:, None]
        parts = [
            (f, weights / cases)
            for f, weights in self.minus_log_posterior(counts, penalty)
        ]
        if self.left_open.size:
            pull = np.full((len(counts), self.left_open.size), 0.25)
            parts.append((functions.square(self.left_open), pull))
        return self.constrained(parts, self.convex)

    def solve(
        self,
        counts: Array,
        starts: Array,
        fitting: Fitting,
        straight: Function | None = None,
        **options: Any,
    ) -> Solution:
        """Solve from each start (batch, starts, n), with the starts running fastest.

        ``straight`` takes the place of the problem's own.
        """
        problem = self.problem(counts.repeat(starts.shape[1], 0), fitting.penalty)
        problem.straight = straight or problem.straight
        return general.solve(
            problem,
            starts.reshape(-1, self.n),
            maxiter=fitting.maxiter,
            tol=fitting.tol,
            entries_each=self.entries,
            **options,
        )

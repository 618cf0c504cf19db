"""Parameterizations in which phi multiplies scores of any size."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE, SAME_FIT
from ordcat.constraints.algebra import Constraint
from ordcat.constraints.bound import Axis, BoundQuantity
from ordcat.constraints.rows import Rows, bind_constraints
from ordcat.constraints.space import CellSpace
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.solvers.bilinear.cones import VectorCones
from ordcat.solvers.functions import Function
from ordcat.solvers.problem import Estimates

TRACE = 1e-3  # of phi


@dataclass
class ScoredSpace(CellSpace):
    # Reports leave out the score of an unobserved level, and know the range of phi.
    reporting: bool
    signed: Callable[[], Array]

    def scores_at(
        self, positions: Array, axes: list[Axis], title: str, weights: Array
    ) -> BoundQuantity:
        seen = (weights > 0) | (not self.reporting)
        return self.levels_of(positions, axes, title, seen)

    def phi_at(self, positions: Array, axes: list[Axis], title: str) -> BoundQuantity:
        least = 0 if self.reporting and positions.flat[0] in self.signed() else -np.inf
        return self.block(positions, axes, title, limits=(least, np.inf))


class ScoredParameterization(CellParameterization):
    @abstractmethod
    def space_of(
        self, params: Callable[[], Function], reporting: bool
    ) -> ScoredSpace: ...

    @cached_property
    def space(self) -> ScoredSpace:
        return self.space_of(lambda: self.params, True)

    @cached_property
    def constraint(self) -> Constraint:
        return self.data.constraint

    def bound_to(self, params: Callable[[], Function]) -> Rows:
        return bind_constraints(self.constraint, self.space_of(params, False), self.n)

    def reported_rows(self) -> Function:
        """The constraints in the scaling that the user sees."""
        return self.bound_to(lambda: self.params).function

    def cones(self) -> VectorCones:
        """The rows that the bilinear engine may take."""
        function = self.rows.function
        plain = ~function.curved_rows() & (function.offset == 0)
        return VectorCones(function.slope.array[plain], self.rows.equality[plain])

    @cached_property
    @abstractmethod
    def signed(self) -> Array:
        """The positions of the strengths that cannot be negative."""

    @property
    @abstractmethod
    def strengths(self) -> Array:
        """Where the phi of two sets of standardised scores stand in the parameters."""

    @property
    @abstractmethod
    def pairs(self) -> list[Array]:
        """The positions of scores that can change sign together, with the same fit."""

    @abstractmethod
    def vanished(self, x: Array) -> Array:
        """For each row of x, the products whose phi is 0."""

    @abstractmethod
    def off_corner(self, x: Array, products: Array) -> Array:
        """With evenly spaced scores in some products, and a trace for a phi of 0."""

    def reproduces(self, found: Estimates) -> Array:
        """Whose x gives their probabilities; near infinity it may be too coarse."""
        with np.errstate(all="ignore"):
            return (
                abs(self.prob(found.x) - np.exp(found.log_prob)).max(axis=1) < SAME_FIT
            )

    def facing_constraints(self, x: Array) -> Array:
        """Turn each pair of scores over where that brings it nearer the constraints."""
        for pair in self.pairs:
            other = x * np.where(np.isin(np.arange(self.n), pair), -1, 1)
            nearer = self.rows.violation(other) < self.rows.violation(x) - NEGLIGIBLE
            x = np.where(nearer[:, None], other, x)
        return x

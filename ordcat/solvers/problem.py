"""The optimisation problem that the general solver takes, and what it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ordcat._common import Array
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.jacobian import Term

ONLY = np.zeros(1, dtype=int)  # the members of a batch of one
SAME_LLF = 1e-6  # whole log-likelihoods that are this close count as equal
_SAME_MAXIMUM = 1e-8  # starts whose log-likelihoods per case are this close found it


class Objective(Protocol):
    """A function to minimise for each member of a batch, scaled to one case."""

    def value(self, at: Point, members: Array) -> Array: ...

    def gradient(self, at: Point, members: Array) -> Array: ...

    def curvature(self, at: Point, members: Array) -> list[Term]: ...

    def reach(self, at: Point, step: Array, members: Array) -> Array:
        """How far a step moves the log probabilities, to first order."""

    def padded(self, members: Array, amount: Array) -> Objective:
        """With some members' empty cells given an amount (members, 1) of a case."""


@dataclass
class WeightedSum:
    """``sum(weights * function(x))`` over parts, with a row of weights a member.

    The first part holds the log probabilities.
    """

    parts: Sequence[tuple[Function, Array]]

    def value(self, at: Point, members: Array) -> Array:
        values = [np.einsum("bm,bm->b", w[members], at.value(f)) for f, w in self.parts]
        return sum(values[1:], values[0])

    def gradient(self, at: Point, members: Array) -> Array:
        values = [f.gradient(at, w[members]) for f, w in self.parts]
        return sum(values[1:], values[0])

    def curvature(self, at: Point, members: Array) -> list[Term]:
        return [t for f, w in self.parts for t in f.curvature(at, w[members])]

    def reach(self, at: Point, step: Array, members: Array) -> Array:
        function = self.parts[0][0]
        # Outcomes that are vanishing anyway may fall as fast as they like.
        change = at.jacobian(function).dot(step)
        now = at.value(function)
        return abs(np.maximum(now + change, -25) - np.maximum(now, -25)).max(axis=1)

    def padded(self, members: Array, amount: Array) -> WeightedSum:
        (log_prob, weights), *rest = self.parts
        weights = weights.copy()
        weights[members] -= amount * (weights[members] == 0)
        return WeightedSum([(log_prob, weights), *rest])

    def take(self, members: Array | slice) -> WeightedSum:
        return WeightedSum([(f, w[members]) for f, w in self.parts])


@dataclass
class Problem:
    """Minimise the objective subject to ``constraints(x) >= 0`` or ``== 0``."""

    objective: Objective
    constraints: Function
    equality: Array
    convex: bool
    n_positive: int = 0  # the leading variables that are probabilities
    # Where the likelihood has curved valleys: what should change linearly along a step.
    straight: Function | None = None

    @property
    def stiffness(self) -> float:
        """The weight with which a binding row enters the Newton system.

        On the log scale it is kept low, or rounding error would hide the tiny
        curvature of the cells that are on their way to zero.
        """
        return 1e8 if self.n_positive else 1e5


@dataclass
class Batch:
    """Arrays that share their first axis."""

    def take(self, members: Array | slice) -> Self:
        return type(self)(*(values[members] for values in vars(self).values()))

    def put(self, members: Array | slice, other: Self) -> None:
        for name, values in vars(self).items():
            values[members] = getattr(other, name)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass
class Solution(Batch):
    x: Array
    multipliers: Array
    value: Array
    residual: Array  # the largest violation of the KKT conditions
    converged: Array

    @classmethod
    def unsolved(cls, x: Array, n_constraints: int) -> Solution:
        multipliers, value = np.zeros((len(x), n_constraints)), np.full(len(x), np.inf)
        return cls(x.copy(), multipliers, value, value.copy(), np.zeros(len(x), bool))

    def best(
        self, source: Array, slack: Array | float = 1e-9
    ) -> tuple[Solution, Array]:
        """Of each data set, and which members reach it.

        A converged member wins over one that is ahead by less than the ``slack``.
        """
        best = self.take(winners(source, -self.value, slack * self.converged))
        return best, self.value <= best.value[source] + np.maximum(slack, _SAME_MAXIMUM)


def largest(values: Array) -> Array:
    """The largest absolute entry of each row, 0 for an empty one."""
    return abs(values).max(axis=1, initial=0.0)


def ranked(source: Array, llf: Array) -> tuple[Array, Array]:
    """Members by their data set and then from the best down; and each one's rank."""
    order = np.lexsort((-llf, source))
    return order, np.arange(len(order)) - np.searchsorted(source[order], source[order])


def winners(source: Array, llf: Array, bonus: Array) -> Array:
    """The best member of each data set; converged ones get a ``bonus``."""
    order, ranks = ranked(source, np.nan_to_num(llf, nan=-np.inf) + bonus)
    return order[ranks == 0]


@dataclass
class Estimates(Batch):
    """The fits to a stack of samples."""

    x: Array  # the model's working parameters
    log_prob: Array  # of each cell; unlike x, it is exact when a fit is at infinity
    llf: Array
    converged: Array
    n_starts: Array
    n_best: Array  # the starts that reached the best value
    multipliers: Array  # for one case
    residual: Array  # NaN if the solver gave neither this nor the multipliers

    @classmethod
    def at(cls, x: Array, log_prob: Array, llf: Array, n_rows: int) -> Estimates:
        """Without anything that a solver would add."""
        ones = np.ones(len(x), dtype=int)
        nothing = np.zeros((len(x), n_rows)), np.full(len(x), np.nan)
        return cls(x, log_prob, llf, ones > 0, ones, ones.copy(), *nothing)

    def certified_by(self, found: Solution) -> Estimates:
        """With the solver's verdict, and its multipliers of the user's constraints."""
        self.converged, self.residual = found.converged, found.residual
        self.multipliers = found.multipliers[:, : self.multipliers.shape[1]]
        return self

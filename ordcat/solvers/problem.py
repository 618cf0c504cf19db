"""The optimisation problem that the general solver takes, and what it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Protocol, Self

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import ROUNDING_ERROR, TINY_SINGLE
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.jacobian import Term

ONLY = np.zeros(1, dtype=int)  # the members of a batch of one
# A maximum that k of n starts reach suggests rivals that are as hard to find. One of
# those is missed with a chance of about exp(-k), which is under 1% from 5 on.
ENOUGH_STARTS = 5
SAME_LLF = 1e-6  # whole log-likelihoods that are this close count as equal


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
        # Where cumulative curves touch, a chance of 0 has no slope in its log.
        change[(now <= np.log(TINY_SINGLE)) & (change > 1 / ROUNDING_ERROR)] = 0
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
        return type(self)(**{name: each[members] for name, each in vars(self).items()})

    def put(self, members: Array | slice, other: Self) -> None:
        for name, values in vars(self).items():
            values[members] = getattr(other, name)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        names = vars(parts[0])
        return cls(**{n: np.concatenate([getattr(p, n) for p in parts]) for n in names})


@dataclass(kw_only=True)
class SolverReport(Batch):
    """What every solver says of each member's fit."""

    converged: Array
    residual: Array  # the largest violation of the KKT conditions; NaN if not known
    iterations: Array = field(default_factory=lambda: np.zeros(1, dtype=int))
    n_starts: Array = field(default_factory=lambda: np.ones(1, dtype=int))
    n_best: Array = field(default_factory=lambda: np.ones(1, dtype=int))  # that agree

    def __post_init__(self) -> None:
        for name in ("iterations", "n_starts", "n_best"):
            if np.shape(counts := getattr(self, name)) != self.converged.shape:
                setattr(self, name, np.full(self.converged.shape, counts))

    @property
    def is_doubtful(self) -> Array:
        """Whose best value was reached by only a few starts, and a minority."""
        return (self.n_best < ENOUGH_STARTS) & (2 * self.n_best < self.n_starts)

    def status(self) -> str:
        """Of the first member, in words."""
        if not self.converged[0]:
            return "stopped short of a maximum"
        if self.n_starts[0] == 1:
            return "converged"
        return f"converged; {self.n_best[0]} of {self.n_starts[0]} starts agree"


@dataclass
class Solution(SolverReport):
    x: Array
    multipliers: Array
    value: Array  # of the objective

    @classmethod
    def unsolved(cls, x: Array, n_constraints: int) -> Solution:
        return cls(
            x.copy(),
            np.zeros((len(x), n_constraints)),
            np.full(len(x), np.inf),
            converged=np.zeros(len(x), dtype=bool),
            residual=np.full(len(x), np.inf),
        )


def largest(values: Array) -> Array:
    """The largest absolute entry of each row, 0 for an empty one."""
    return abs(values).max(axis=1, initial=0.0)


def ranked(source: Array, llf: Array) -> tuple[Array, Array]:
    """Members by their data set and then from the best down; and each one's rank."""
    order = np.lexsort((-llf, source))
    return order, np.arange(len(order)) - np.searchsorted(source[order], source[order])


@dataclass
class Estimates(SolverReport):
    """The fits to a stack of samples."""

    x: Array  # the model's working parameters
    log_prob: Array  # of each cell; unlike x, it is exact when a fit is at infinity
    llf: Array
    multipliers: Array  # for one case; zeros where the residual is NaN

    @classmethod
    def at(cls, x: Array, log_prob: Array, llf: Array, n_rows: int) -> Estimates:
        """Without anything that a solver would add."""
        return cls(
            x,
            log_prob,
            llf,
            np.zeros((len(x), n_rows)),
            converged=np.ones(len(x), dtype=bool),
            residual=np.full(len(x), np.nan),
        )

    def certified_by(self, found: Solution) -> Estimates:
        """With the solver's report, and its multipliers of the user's constraints."""
        for each in fields(SolverReport):
            setattr(self, each.name, getattr(found, each.name))
        self.multipliers = found.multipliers[:, : self.multipliers.shape[1]]
        return self

"""The links of the logit model."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array, Matrix
from ordcat.families.cells.basis import Basis, BasisParameterization
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import along_axis

if TYPE_CHECKING:
    from ordcat.families.logit.family import LogitFamily


def softmax_scores(link: str, size: int) -> Array:
    """The log probabilities, up to a constant, from the logits."""
    return (
        np.tri(size, size - 1, -1) if link == "adjacent" else np.eye(size, size - 1, -1)
    )


def improving_logits(link: str, size: int) -> list[Array]:
    """For each level, the contrasts of logits that keep its chance from falling."""
    unit = np.eye(size - 1)
    if link == "cumulative":
        return [
            np.vstack([unit[max(k - 1, 0) : k], -unit[k : k + 1]]) for k in range(size)
        ]
    if link == "continuation":
        return [np.vstack([unit[:k], -unit[k : k + 1]]) for k in range(size)]
    scores = softmax_scores(link, size)
    return [scores[k] - np.delete(scores, k, axis=0) for k in range(size)]


class LogitParameterization(BasisParameterization):
    poisson = False

    family: LogitFamily

    def __init__(self, family: LogitFamily, basis: Basis) -> None:
        super().__init__(family, basis)
        self.terms, self.link = family.terms, family.link
        self.size = len(family.specification.outcomes)

    @cached_property
    def logits(self) -> Function:
        """Each pattern's logits, higher against lower."""
        return self.params.mapped(self.family.stacked_design)

    def _within(self, function: Function, matrix: Array) -> Function:
        width = matrix.shape[1]
        return function.mapped(along_axis(matrix, (function.size // width, width), 1))

    def _softmax(self, logits: Function) -> Function:
        scores = self._within(logits, softmax_scores(self.link, self.size))
        return functions.log_softmax(scores, np.arange(scores.size) // self.size)

    def linked(self, logits: Function) -> Function:
        """The log probabilities, for any number of patterns."""
        size = self.size
        if size > 2 and self.canonical:
            return self._softmax(logits)
        unit = np.eye(size - 1)
        # The log chances of stopping at each level, and then of going past it.
        steps = functions.log_expit(self._within(logits, np.vstack([-unit, unit])))
        if size == 2:
            return steps
        stops = np.eye(size, size - 1)
        if self.link == "continuation":
            return self._within(steps, np.hstack([stops, np.tri(size, size - 1, -1)]))
        # A difference of two logistic functions, as a product that cannot cancel.
        gaps = functions.log_one_minus_exp(self._within(logits, -np.diff(unit, axis=0)))
        ends = self._within(steps, np.hstack([stops, np.eye(size, size - 1, -1)]))
        return ends + self._within(gaps, np.eye(size, size - 2, -1))

    @cached_property
    def predictor(self) -> Function:
        return self.linked(self.logits)

    def probabilities(self, logits: Function) -> Function:
        # In softmax form, constraints on logits are seen to be linear.
        return functions.exp(
            self._softmax(logits) if self.size == 2 else self.linked(logits)
        )

    @cached_property
    def prob(self) -> Function:
        return (
            self.probabilities(self.logits)
            if self.size == 2
            else functions.exp(self.predictor)
        )

    @cached_property
    def model_inequalities(self) -> Function:
        if self.link != "cumulative":
            return self.nothing
        return self.logits[: self.size - 1].mapped(
            -np.diff(np.eye(self.size - 1), axis=0)
        )

    @property
    def canonical(self) -> bool:
        return self.link in ("baseline", "adjacent")

    @property
    def convex(self) -> bool:
        return self.rows.function.is_affine

    @cached_property
    def _inverse(self) -> Array:
        design = self.logits.slope.array
        return np.linalg.pinv(design.T @ design, hermitian=True)

    def start(self, prob: Array) -> Array:
        prob = prob.reshape(len(prob), -1, self.size)
        above = prob[:, :, ::-1].cumsum(axis=2)[:, :, -2::-1]
        top = prob[:, :, 1:] if self.canonical else above
        bottom = {"baseline": prob[:, :, :1], "cumulative": 1 - above}.get(
            self.link, prob[:, :, :-1]
        )
        logits = np.log(top / bottom).reshape(len(prob), -1)
        return self.logits.slope.transposed.dot(logits) @ self._inverse

    def image(self, at: Point, kept: Array) -> tuple[Matrix, int]:
        patterns = np.unique(self.outcomes.groups[kept])
        rows = (patterns[:, None] * (self.size - 1) + np.arange(self.size - 1)).ravel()
        return self.logits.slope.matrix[rows], 0

"""A table's probabilities on the log scale, and as they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, Matrix, cached_property
from ordcat.constraints.space import CellSpace
from ordcat.families.cells.data import CellData
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import Constant, selection
from ordcat.tables.table import group_numbers

_TINY = 1e-30


class _TableParameterization(CellParameterization):
    @cached_property
    def params(self) -> Function:
        return self.prob

    def working(self, params: Array) -> Array:
        return self.start(np.maximum(params, _TINY))

    @cached_property
    def coefficients(self) -> Function:
        """The log probabilities, less their mean in each group."""
        groups = self.outcomes.groups
        sums = self.predictor.mapped(self.outcomes.cell_sums.matrix)
        return self.predictor - (sums * (1 / np.bincount(groups)))[groups]


class LogScale(_TableParameterization):
    """Where logits and local odds ratios are linear."""

    def __init__(self, data: CellData) -> None:
        super().__init__(data, data.outcomes.size)

    @cached_property
    def predictor(self) -> Function:
        return self.x

    @cached_property
    def level(self) -> Matrix:
        return self.outcomes.cell_sums.matrix.T

    def start(self, prob: Array) -> Array:
        return np.log(prob)


@dataclass
class _FactoredSpace(CellSpace):
    within: Function
    inner: frozenset[str]

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if set(given) != self.inner:
            return super().conditional(variables, given)
        return self.within.mapped(self._summing([*variables, *given]))


class ProbabilityScale(_TableParameterization):
    """Where probabilities, cumulative ones and means are linear.

    Given ``inner`` variables that are not fixed, x is the probabilities within their
    groups, followed by those of the groups.
    """

    poisson = False

    def __init__(self, data: CellData, inner: frozenset[str] = frozenset()) -> None:
        outcomes = data.outcomes
        self.inner = inner | set(data.fixed)
        axes = sorted(map(data.table.axis, self.inner))
        self.groups = group_numbers(outcomes.cells, axes)
        self.sums = Constant(selection(self.groups, self.groups.max() + 1).T)
        self.factored = self.inner != set(data.fixed)
        super().__init__(data, outcomes.size + self.factored * self.sums.shape[0])
        self.n_positive = self.n

    @cached_property
    def within(self) -> Function:
        return self.x[: self.outcomes.size]

    @cached_property
    def predictor(self) -> Function:
        log_within = functions.log(self.within)
        if not self.factored:
            return log_within
        return log_within + functions.log(self.x[self.outcomes.size :])[self.groups]

    @cached_property
    def prob(self) -> Function:
        return functions.exp(self.predictor) if self.factored else self.x

    @cached_property
    def identification(self) -> Function:
        sums = [self.within.mapped(self.sums.matrix)]
        if self.factored:
            outer = self.outcomes.groups[np.unique(self.groups, return_index=True)[1]]
            summing = selection(outer, outer.max() + 1).T
            sums.append(self.x[self.outcomes.size :].mapped(summing))
        return functions.concatenate(sums) - 1.0

    @cached_property
    def space(self) -> CellSpace:
        fields = self.space_fields()
        if self.factored:
            return _FactoredSpace(**fields, within=self.within, inner=self.inner)
        return CellSpace(**fields)

    @property
    def convex(self) -> bool:
        tangled = self.factored and self.outcomes.members is not None
        return self.rows.function.is_affine and not tangled

    def start(self, prob: Array) -> Array:
        if not self.factored:
            return prob
        totals = self.sums.dot(prob)
        return np.hstack([prob / totals[:, self.groups], totals])

    def check_consistent(self) -> None:
        self.rows.check_consistent(self.identification)

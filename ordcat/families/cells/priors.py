"""What the priors mean for a model with a probability for each cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import MAX_DENSE_PARAMETERS, Array, Limit
from ordcat.bayes.penalty import Parameterized, Penalty, PriorTerms
from ordcat.exceptions import SpecificationError
from ordcat.families.cells.data import CellData
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import null_space
from ordcat.tables.table import group_numbers


@dataclass
class CellPriorTerms(PriorTerms):
    data: CellData
    is_saturated: bool
    n_free: Callable[[], int]
    exact: bool  # whether a density needs its true Hessian

    def even(self) -> Array:
        return np.ones(self.data.outcomes.size)

    def leverages(self) -> Array:
        return self.data.leverages[self.data.outcomes.groups]

    def _independent(self, variables: list[str]) -> Array:
        table = self.data.table
        spread = self.even()
        for axis in map(table.axis, variables):
            spread = spread * table.margin(axis)[self.data.outcomes.cells[:, axis]]
            spread /= spread.sum()
        return spread

    def one_case(self, keep_margins: bool) -> Array:
        if not keep_margins:
            return self.even() / self.data.outcomes.size
        variables = self.data.table.variables
        return self._independent([v for v in variables if v not in self.data.fixed])

    def clogg_eliason(self) -> Array:
        table = self.data.table
        given = self.data.fixed or table.variables[:-1]
        size = self.n_free()
        if (
            not self.data.fixed
        ):  # the parameters of the predictors' margin are no logits
            size -= group_numbers(self.data.outcomes.cells, range(len(given))).max()
        spread = self._independent([v for v in table.variables if v not in given])
        return max(size, 1) * spread

    def jeffreys(self) -> Penalty:
        if self.data.has_product_of_scores:
            raise SpecificationError(
                "Jeffreys' prior is zero at independence when phi multiplies estimated "
                "scores, so it would push phi away from 0. Use CloggEliason()."
            )
        if self.is_saturated:
            return Penalty(self.even() / 2)

        built: dict[CellParameterization, Function] = {}

        def log_density(parameterization: Parameterized) -> Function:
            assert isinstance(parameterization, CellParameterization)
            if parameterization not in built:
                built[parameterization] = self._jeffreys_in(parameterization)
            return built[parameterization]

        return Penalty(0 * self.even(), log_density)

    def _jeffreys_in(self, parameterization: CellParameterization) -> Function:
        most = MAX_DENSE_PARAMETERS // 10
        cure = "Use CloggEliason() or PseudoCounts(c)."
        Limit(most).check(parameterization.n, "Parameters under Jeffreys' prior", cure)
        free = null_space(parameterization.linear_equalities.slope.matrix)
        return parameterization.log_jeffreys(free, self.exact)

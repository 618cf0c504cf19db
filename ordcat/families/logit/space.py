"""Quantities of a logit model, also at patterns of the predictors that no case has."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ordcat._common import MAX_CELLS
from ordcat.constraints.space import CellSpace
from ordcat.exceptions import DataError
from ordcat.solvers.functions import Function
from ordcat.tables.table import grid, locate

if TYPE_CHECKING:
    from ordcat.families.logit.parameterization import LogitParameterization


@dataclass
class LogitSpace(CellSpace):
    parameterization: LogitParameterization

    @cached_property
    def _whole(self) -> CellSpace:
        """Over every pattern at which the data determine the logits."""
        parameterization, family = self.parameterization, self.parameterization.family
        table, covariates, outcomes = (
            family.table,
            family.covariates,
            family.specification.outcomes,
        )
        shape = [len(table.levels[name]) for name in covariates.names]
        size = math.prod(map(float, shape))
        observed = CellSpace(**parameterization.space_fields())
        if size == len(covariates.patterns) or size * len(outcomes) > MAX_CELLS:
            return observed
        codes = np.zeros((int(size), len(table.shape)), dtype=int)
        codes[:, list(map(table.axis, covariates.names))] = grid(shape)
        frame = {v: table.levels[v][codes[:, table.axis(v)]] for v in covariates.names}
        try:
            rows = covariates.for_new_data(table, frame)[0]
        except DataError:
            return observed
        design = family.stacked(np.nan_to_num(rows))
        # The logits must not change with a direction that the data leave open.
        lengths = np.linalg.norm(family.stacked_design, axis=0) + 1e-100
        triangle = linalg.qr(family.stacked_design / lengths, mode="r")[0][
            : len(lengths)
        ]
        scaled = design / np.where(lengths > 1e-50, lengths, 1)
        loose = abs(scaled @ linalg.null_space(triangle, rcond=1e-11)).sum(
            axis=1
        ) > 1e-7 * abs(scaled).sum(axis=1)
        known = ~loose.reshape(len(rows), -1).any(axis=1) & ~np.isnan(rows).any(axis=1)
        if (impossible := family.specification.impossible) is not None and len(
            impossible
        ):
            known &= locate(codes, impossible) < 0
        cells = np.repeat(codes[known], len(outcomes), axis=0)
        cells[:, table.axis(family.response)] = np.resize(outcomes, len(cells))
        logits = parameterization.params.mapped(
            design[np.repeat(known, len(outcomes) - 1)]
        )
        prob = parameterization.probabilities(logits)
        shares = np.full(len(cells), 1 / len(outcomes))
        return replace(observed, cells=lambda: prob, codes=cells, shares=shares)

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        if self.fixed and set(self.fixed) <= set(free):
            return self._whole.margin(variables, free)
        return super().margin(variables, free)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if self.fixed and set(self.fixed) == set(given):
            return self._whole.conditional(variables, given)
        return super().conditional(variables, given)

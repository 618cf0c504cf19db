"""Parameterizations of models with a probability for each cell."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from ordcat._common import Array, Matrix, cached_property
from ordcat.bayes.jeffreys import informed, log_jeffreys
from ordcat.constraints.space import CellSpace, Terms
from ordcat.families.cells.data import CellData
from ordcat.families.cells.outcomes import Outcomes
from ordcat.likelihood.parameterization import Parameterization, Parts
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense
from ordcat.solvers.problem import Estimates
from ordcat.solvers.systems import SPARSE_FROM


class CellParameterization(Parameterization):
    data: CellData
    # Whether the predictor is free of each group's total. The likelihood is then
    # Poisson's, which has the same maximum and a sparse Hessian.
    poisson = True
    terms: Terms | None = None

    def __init__(self, data: CellData, n: int) -> None:
        super().__init__(data, n)
        self.outcomes: Outcomes = data.outcomes

    @cached_property
    @abstractmethod
    def predictor(self) -> Function:
        """The log probability of each cell within its group, at the maximum."""

    @cached_property
    def level(self) -> Matrix:
        """Under a Poisson likelihood, the direction that raises each group by one."""
        return np.zeros((self.n, 0))

    @abstractmethod
    def start(self, prob: Array) -> Array:
        """An x near each row of positive probabilities."""

    @cached_property
    def log_prob(self) -> Function:
        if not self.poisson:
            return self.predictor
        return functions.log_softmax(self.predictor, self.outcomes.groups)

    @cached_property
    def prob(self) -> Function:
        return functions.exp(self.log_prob)

    @cached_property
    def left_open(self) -> Function:
        """Also the totals of empty groups, which a barrier would raise for ever."""
        empty = self.outcomes.totals == 0
        if not (self.poisson and empty.any()) or self.rows.function.is_affine:
            return self.normalization
        totals = self._raw_prob.mapped(self.outcomes.cell_sums.matrix)[empty]
        return functions.concatenate([self.normalization, functions.log(totals)])

    @cached_property
    def log_chances(self) -> Function:
        """Of each outcome: the cells, and then the partial answers."""
        if (members := self.outcomes.members) is None:
            return self.log_prob
        partial = functions.log(self.prob.mapped(members.matrix))
        return functions.concatenate([self.log_prob, partial])

    @property
    def canonical(self) -> bool:
        """Whether the log probabilities are linear in x, up to their totals."""
        return self.predictor.is_affine

    @property
    def convex(self) -> bool:
        complete = self.outcomes.members is None
        return complete and self.rows.function.is_affine and self.canonical

    @property
    def entries(self) -> float:
        sparse = self.n >= SPARSE_FROM and self.convex and self.poisson
        width = min(self.n, 200) if sparse else max(self.n, 1)
        return len(self.outcomes.codes) * width

    def space_fields(self, **changes: Any) -> dict[str, Any]:
        outcomes = self.outcomes
        data = self.data
        unscaled = self.poisson and "cells" not in changes
        return {
            "model": data.model_name,
            "levels": data.table.levels,
            "param_names": data.names,
            "params": lambda: self.params,
            "terms": self.terms,
            "cells": lambda: self.prob * outcomes.shares if data.fixed else self.prob,
            "unscaled": (lambda: self._raw_prob) if unscaled else None,
            "codes": outcomes.cells,
            "fixed": data.fixed,
            "shares": outcomes.shares / np.bincount(outcomes.groups)[outcomes.groups],
            **changes,
        }

    @cached_property
    def space(self) -> CellSpace:
        return CellSpace(**self.space_fields())

    @cached_property
    def _raw_prob(self) -> Function:
        return functions.exp(self.predictor) if self.poisson else self.prob

    def with_totals_fitted(self, x: Array) -> Array:
        """The same probabilities, at the x where the predictor adds up to 1."""
        if not self.poisson:
            return x
        first = np.unique(self.outcomes.groups, return_index=True)[1]
        excess = self.predictor(x) - self.log_prob(x)
        return x - excess[:, first] @ dense(self.level).T

    def multinomial(
        self, counts: Array, pseudo: Array | float, raw: bool = False
    ) -> Parts:
        """The likelihood in the normalised probabilities, or in the ``raw`` ones."""
        size = self.outcomes.size
        members = self.outcomes.members
        parts = [
            (self.predictor if raw else self.log_prob, -(counts[:, :size] + pseudo))
        ]
        if members is not None:
            partial = (self._raw_prob if raw else self.prob).mapped(members.matrix)
            parts.append((functions.log(partial), -counts[:, size:]))
        return parts

    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        """The multinomial one, or Poisson's ``sum(n log m - m)``."""
        parts = self.multinomial(counts, pseudo, raw=True)
        if self.poisson:
            totals = -self.outcomes.by_group.dot(np.hstack([w for _, w in parts]))
            parts.append((self._raw_prob, totals[:, self.outcomes.groups]))
        return parts

    @property
    def llf_constant(self) -> float:
        """A Poisson likelihood is shifted, to equal the multinomial one at the fit."""
        return self.poisson * float(self.data.counts.sum())

    def evaluated(
        self, x: Array, counts: Array, log_prob: Array | None = None
    ) -> Estimates:
        if log_prob is None:
            with np.errstate(all="ignore"):
                log_prob = self.log_prob(x)
        llf = self.outcomes.llf(counts, log_prob)
        return Estimates.at(x, log_prob, llf, len(self.rows))

    def predicted(self, x: Array, log_prob: Array) -> tuple[Array, Array]:
        """Each cell's probability within its group, and the cases in that group."""
        return np.exp(log_prob), self.outcomes.totals_by_cell

    def image(self, at: functions.Point, kept: Array) -> tuple[Matrix, int]:
        """Rows whose rank is that of the kept cells, and by how much it is too high."""
        rows = at.jacobian(self.predictor).single()[np.flatnonzero(kept)]
        return rows, len(np.unique(self.outcomes.groups[kept])) if self.poisson else 0

    def log_jeffreys(self, free: Array, exact: bool) -> Function:
        """Jeffreys' density, within the directions (n, k) that the equalities leave."""
        outcomes = self.outcomes
        totals = outcomes.totals_by_cell
        at = Point(self.start(outcomes.smoothed(0 * outcomes.counts)))
        scores = at.jacobian(self.log_prob).stack()[0] @ free * np.sqrt(totals)[:, None]
        basis = informed(free, scores.T @ scores)
        return log_jeffreys(self.log_prob, totals, basis, self.canonical, exact)


def bridged(scores: Array, seen: Array) -> Array:
    """Along the last axis, with each unobserved level between its neighbours."""
    if not seen.any():
        return scores
    levels = np.arange(len(seen))
    bridge = [np.interp(levels, levels[seen], row) for row in np.eye(seen.sum())]
    return scores[..., seen] @ np.array(bridge)

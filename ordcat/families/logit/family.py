"""Logit models for binary, nominal and ordinal responses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ordcat._common import MAX_DENSE_ENTRIES, Array, check_limit, slices
from ordcat.bayes.penalty import Penalty
from ordcat.constraints.bound import Axis
from ordcat.constraints.space import Terms
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.cells.family import CellFamily
from ordcat.families.family import unique_names
from ordcat.families.logit.fit import LogitFit
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.families.specification import Estimator, Specification
from ordcat.priors import Jeffreys
from ordcat.solvers import functions
from ordcat.solvers.firth import firth_mode
from ordcat.solvers.general import TOL
from ordcat.solvers.problem import Estimates, Solution
from ordcat.tables.covariates import Covariates
from ordcat.tables.formula import quoted
from ordcat.tables.table import Table

LINKS = {
    "baseline": "baseline-category",
    "adjacent": "adjacent-category",
    "cumulative": "cumulative",
    "continuation": "continuation-ratio",
}


@dataclass(frozen=True, eq=False)
class LogitSpecification(Specification):
    response: str
    outcomes: Array  # the levels of the response that cases have
    link: str
    covariates: Covariates
    impossible: Array | None = None  # the codes of the structural zeros

    def family(self) -> LogitFamily:
        return LogitFamily(self)


class LogitFamily(CellFamily):
    specification: LogitSpecification
    model_name = "LogitModel"

    def __init__(self, specification: LogitSpecification) -> None:
        super().__init__(specification)
        response, outcomes = specification.response, specification.outcomes
        link, covariates = specification.link, specification.covariates
        table, size = self.table, len(outcomes)
        self.response, self.covariates = response, covariates
        self.link = link if size > 2 else "baseline"
        self.design, self.numeric = covariates.design, covariates.design.numeric
        cells = np.repeat(covariates.patterns, size, axis=0)
        cells[:, table.axis(response)] = np.resize(outcomes, len(cells))
        self.use_cells(cells, covariates.names)

        columns, labels = (
            self.design.columns,
            table.levels[response][outcomes].tolist(),
        )
        self.equations = None
        if self.link == "baseline":
            positions = np.arange((size - 1) * len(columns)).reshape(size - 1, -1)
            names = columns
            if size > 2:
                names = [f"{c} [{response}={x}]" for x in labels[1:] for c in columns]
                self.equations = Axis(response, tuple(labels[1:]), (), (response,))
        else:
            slopes = np.array([c != "Intercept" for c in columns])
            positions = np.where(slopes, np.cumsum(slopes) - 1, -1)[None]
            names = [c for c in columns if c != "Intercept"]
            word = "threshold" if link == "cumulative" else "Intercept"
            names += [
                f"{word}[{a}/{b}]" for a, b in zip(labels, labels[1:], strict=False)
            ]
        self.terms = Terms(self.design, positions, self.equations)
        self.names = unique_names(names)

    def stacked(self, rows: Array) -> Array:
        """The design of each row's logits, (rows * logits, parameters)."""
        outcomes, width = self.specification.outcomes, len(self.names)
        count = len(outcomes) - 1
        check_limit(
            float(len(rows)) * len(outcomes) * width,
            MAX_DENSE_ENTRIES,
            "Entries in the design of the logits",
            "Use fewer terms, or round the covariates.",
        )
        design = np.zeros((len(rows), count, width))
        for k in range(count):
            positions = self.terms.positions[k if self.link == "baseline" else 0]
            # An unobserved level keeps its place between adjacent ones.
            gap = outcomes[k + 1] - outcomes[k] if self.link == "adjacent" else 1
            design[:, k, positions[positions >= 0]] = gap * rows[:, positions >= 0]
            if self.link != "baseline":
                design[:, k, width - count + k] = -1 if self.link == "cumulative" else 1
        return design.reshape(-1, width)

    @cached_property
    def stacked_design(self) -> Array:
        return self.stacked(self.covariates.rows)

    @property
    def title(self) -> str:
        binary = len(self.specification.outcomes) == 2
        return f"{'binary' if binary else LINKS[self.link]} logit model"

    @property
    def formula(self) -> str:
        return f"{quoted(self.response)} ~ {self.design.terms}"

    @property
    def endog_name(self) -> str:
        return self.response

    @property
    def ordered(self) -> frozenset[str]:
        response = {self.response} if self.link != "baseline" else set()
        return super().ordered | self.design.ordinal_variables | response

    @cached_property
    def as_reported(self) -> LogitParameterization:
        return LogitParameterization(self, Basis.plain(len(self.names)))

    @cached_property
    def parameterization(self) -> LogitParameterization:
        basis = choose_basis(
            self.stacked_design,
            lambda: self.as_reported,
            whiten=True,
            n_intercepts=(self.link != "baseline")
            * (len(self.specification.outcomes) - 1),
        )
        return LogitParameterization(self, basis)

    def maximise(
        self,
        counts: Array,
        penalty: Penalty | None,
        estimator: Estimator,
        warm: Estimates | None,
    ) -> Estimates:
        parameterization = self.parameterization
        if not (estimator.prior == Jeffreys() and parameterization.size == 2) or len(
            parameterization.rows
        ):
            return super().maximise(counts, penalty, estimator, warm)
        design, pairs = (
            parameterization.logits.slope.array,
            counts.reshape(len(counts), -1, 2),
        )
        found = Solution.unsolved(np.zeros((len(counts), parameterization.n)), 0)
        limits = min(estimator.maxiter or 30, 30), estimator.tol or TOL
        for part in slices(len(counts), design.size * parameterization.n):
            found.put(part, firth_mode(design, pairs[part], *limits))
        estimates = self.from_solution(found, counts)
        if (rest := ~found.converged).any():
            general = super().maximise(counts[rest], penalty, estimator, warm)
            estimates.put(rest, general)
        return estimates

    def lifted(self, table: Table) -> Self:
        covariates = self.covariates.lifted(self.table, table)
        return (
            self
            if covariates is None
            else self.changed(table=table, covariates=covariates, impossible=None)
        )

    def fit_at(self, estimator: Estimator, estimates: Estimates) -> LogitFit:
        return LogitFit(self, estimator, estimates)

    def probabilities(self, params: Array, rows: Array) -> Array:
        """Of each level at some rows of the design, averaged over rows of params."""
        known, outcomes = ~np.isnan(rows).any(axis=1), self.specification.outcomes
        prob = np.zeros((len(rows), len(self.table.levels[self.response])))
        if known.any():
            log_prob = self.parameterization.linked(
                functions.affine(self.stacked(rows[known]))
            )
            mean = sum(np.exp(log_prob(each[None])[0]) for each in params) / len(params)
            prob[np.ix_(known, outcomes)] = np.reshape(mean, (-1, len(outcomes)))
        prob[~known] = np.nan
        return prob

"""Fit scores by the bilinear engine, or from its fits by the general solver."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import NEGLIGIBLE
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.scored.parameterization import ScoredParameterization
from ordcat.likelihood.family import WIDE_SEARCH
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.solvers.interior import DEEP
from ordcat.solvers.problem import Estimates, Solution
from ordcat.solvers.search import Cut, SolverRuns

_STARTS = 56
_ROUGH_STARTS = 8
_STEPS = 80  # they reach most finite maxima
_LAST_STEPS = 300
_FINALISTS = Cut(keep=3, lag=1.0)


class ScoredFamily(CellFamily):
    tie = 1e-3  # on the way to infinity, starts come no closer

    @cached_property
    @abstractmethod
    def parameterization(self) -> ScoredParameterization: ...

    @cached_property
    @abstractmethod
    def as_reported(self) -> ScoredParameterization: ...

    @property
    def engine_has_likelihood(self) -> bool:
        """Without it, the engine's fits are only near enough to start from."""
        return True

    @property
    @abstractmethod
    def engine_has_constraints(self) -> bool:
        """Whether each is linear in one vector. The engine leaves out any others."""

    @abstractmethod
    def by_engine(self, cells: Array, fitting: Fitting) -> Estimates:
        """The fits to rows of the cells' counts, without their log-likelihood."""

    @abstractmethod
    def canonical(self, x: Array) -> Array:
        """One of the many scalings and signs that give the same fit."""

    def starts(self, counts: Array, fitting: Fitting) -> Array:
        """(batch, starts, n): the engine's fits to ever more blurred tables."""
        parameterization = self.parameterization
        outcomes = self.data.outcomes
        if parameterization.convex:
            return super().starts(counts, fitting)
        count = fitting.n_starts or (_STARTS if self.data.has_product_of_scores else 6)
        blur = np.resize(np.linspace(0.01, 1.5, 8), count)[:, None]
        noise = np.exp(fitting.rng.normal(0, blur, (count, outcomes.size)))
        # Half are weakened, since most constraints can hold where association is weak.
        power = np.resize([1, 0.2], count)[:, None]
        cells = outcomes.shared_evenly(counts)
        tables = (((cells + 0.1)[:, None] * noise) ** power).reshape(-1, outcomes.size)
        x = self.by_engine(tables, Fitting(seed=fitting.seed, tol=1e-5)).x
        x = parameterization.off_corner(x, parameterization.vanished(x))
        return parameterization.facing_constraints(x).reshape(len(counts), count, -1)

    @property
    def first_starts(self) -> int:
        """Under curved constraints the best maximum may draw only a few of them all."""
        return 8 if self.parameterization.rows.function.is_affine else _STARTS

    def further_starts(self, found: Estimates) -> int:
        """Empty cells make many maxima, so there most starts must agree."""
        sparse = not self.data.counts[0, : self.data.outcomes.size].all()
        if sparse and 2 * found.n_best[0] < found.n_starts[0]:
            return WIDE_SEARCH
        return super().further_starts(found)

    @property
    def _is_general(self) -> bool:
        """Whether products of scores are left to the general solver."""
        in_engine = self.engine_has_likelihood and self.engine_has_constraints
        return self.data.has_product_of_scores and not in_engine

    def rough(self, estimator: Estimator) -> Estimator | None:
        if estimator.n_starts or estimator.method or not self._is_general:
            return None
        return replace(estimator, n_starts=_ROUGH_STARTS)

    def work(self, estimator: Estimator, estimates: Estimates) -> float:
        if not self.data.has_product_of_scores:
            return super().work(estimator, estimates)
        if self._is_general or self.penalty_for(estimator).log_density:
            return np.inf
        # The sweeps pass over the cells; maxima at infinity take Newton's method too.
        cells = self.data.counts[0, : self.data.outcomes.size]
        passes = 1 if cells.all() else self.parameterization.n
        return float(passes * len(cells) * estimates.n_starts[0] / 5000)

    def solved(self, counts: Array, starts: Array, fitting: Fitting) -> SolverRuns:
        """A few steps from each start, and from the best as many as it takes."""
        parameterization = self.parameterization
        count = starts.shape[1]
        source = np.arange(len(counts)).repeat(count)
        if not self.data.has_product_of_scores:
            return SolverRuns.of(
                parameterization.solve(counts, starts, fitting), source
            )
        briefly = fitting.at_most(_STEPS)
        # A low barrier keeps a start in its basin; a high one lets it leave a corner.
        barrier = np.tile(np.resize([1e-5, 1e-3, 1e-5], count), len(counts))
        runs = SolverRuns.of(
            parameterization.solve(counts, starts, briefly, barrier=barrier), source
        )
        going = runs.unfinished(_FINALISTS, counts.sum(axis=1))
        runs.value[~runs.converged] = np.inf  # they may owe it to a broken constraint
        if len(going):
            runs.update(
                going, self.finished(counts[source[going]], runs.x[going], fitting)
            )
        return runs

    def finished(self, counts: Array, x: Array, fitting: Fitting) -> Solution:
        """From one x each that is near a maximum, which may lie at infinity."""
        straight = self.parameterization.predictor
        fitting = replace(fitting, maxiter=fitting.maxiter or _LAST_STEPS)
        return self.parameterization.solve(
            counts, x[:, None], fitting, straight, barrier=1e-7
        )

    def from_solution(self, found: Solution, counts: Array) -> Estimates:
        estimates = super().from_solution(found, counts)
        estimates.x = self.canonical(estimates.x)
        # The certificate is made anew at that x, unless phi is 0 or huge.
        vanished = self.parameterization.vanished(estimates.x).reshape(len(counts), -1)
        anew = (estimates.log_prob.min(axis=1) > -DEEP) & ~vanished.any(axis=1)
        estimates.multipliers[anew] = 0
        estimates.residual[anew] = np.nan
        return estimates

    def engine_fit(self, counts: Array, cells: Array, fitting: Fitting) -> Estimates:
        """``cells`` are the counts, with any partial answers shared out."""
        found = self.by_engine(cells + fitting.penalty.counts, fitting)
        found.llf = self.data.outcomes.llf(counts, found.log_prob)
        return found

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        if fitting.penalty.log_density or not self.engine_has_likelihood:
            return super().maximise(counts, fitting)
        found = self.engine_fit(counts, counts, fitting)
        if not self.engine_has_constraints and (rest := ~self._allowed(found)).any():
            found.put(rest, super().maximise(counts[rest], fitting))
        return found

    def _allowed(self, found: Estimates) -> Array:
        """Maxima that meet the constraints that were left out are maxima under them."""
        parameterization = self.parameterization
        met = parameterization.rows.violation(found.x) < NEGLIGIBLE
        met &= (parameterization.model_inequalities(found.x) >= 0).all(axis=1)
        return found.converged & met & parameterization.reproduces(found)

    def sampling_start(self, sampled: CellParameterization, counts: Array) -> Array:
        parameterization = self.parameterization
        # A trace of association keeps the scores of a flat table defined.
        tilt = np.exp(np.random.default_rng(0).normal(0, 0.05, counts.shape))
        x = self.maximise(counts * tilt + 0.5, Fitting()).x
        return parameterization.off_corner(x, parameterization.vanished(x))[0]

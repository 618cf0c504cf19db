"""Fit scores by the bilinear engine, or from its fits by the general solver."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.scored.parameterization import ScoredParameterization
from ordcat.families.specification import Fitting
from ordcat.solvers.problem import Estimates, Solution, ranked

_STARTS = 48
_MET = 1e-3  # log-likelihoods of unfinished runs that are this close have met
_STEPS = 80  # reach most finite maxima; few starts get more
_FINALISTS, _IN_REACH = 3, 1.0  # how many, and by what log-likelihood they may lag


class ScoredFamily(CellFamily):
    @cached_property
    @abstractmethod
    def parameterization(self) -> ScoredParameterization: ...

    @cached_property
    @abstractmethod
    def as_reported(self) -> ScoredParameterization: ...

    @property
    def engine_has_likelihood(self) -> bool:
        """If not, it has one that is near enough for starts."""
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
        parameterization, outcomes = self.parameterization, self.outcomes
        if parameterization.convex:
            return super().starts(counts, fitting)
        count = fitting.n_starts or _STARTS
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
        """Under curved constraints the best maximum may draw only a few in fifty."""
        return 8 if self.parameterization.rows.function.is_affine else _STARTS

    def solved(self, counts: Array, starts: Array, fitting: Fitting) -> Solution:
        """A few steps from each start, and from the best as many as it takes."""
        parameterization, count = self.parameterization, starts.shape[1]
        briefly = replace(fitting, maxiter=min(fitting.maxiter or _STEPS, _STEPS))
        found = parameterization.solve(counts, starts, briefly)
        source = np.arange(len(counts)).repeat(count)
        order, ranks = ranked(source, -found.value)
        lag = found.value[order] - found.value[order[ranks == 0]][source]
        near = (ranks < _FINALISTS) & (lag * counts.sum(axis=1)[source] < _IN_REACH)
        going = order[near & ~found.converged[order]]
        found.value[~found.converged] = np.inf  # they may owe it to a broken constraint
        if len(going):
            runs, straight = (
                (counts[source[going]], found.x[going, None]),
                parameterization.predictor,
            )
            found.put(
                going, parameterization.solve(*runs, fitting, straight, barrier=1e-7)
            )
        return found

    def from_starts(self, counts: Array, starts: Array, fitting: Fitting) -> Estimates:
        slack = _MET / counts.sum(axis=1).repeat(starts.shape[1])
        estimates = self.from_solution(
            self.solved(counts, starts, fitting), counts, slack
        )
        estimates.x = self.canonical(estimates.x)
        # The certificate is made anew for that x, unless it is too far out for that.
        near = estimates.log_prob.min(axis=1) > -100
        estimates.multipliers[near], estimates.residual[near] = 0, np.nan
        return estimates

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        if fitting.penalty.log_density or not self.engine_has_likelihood:
            return super().maximise(counts, fitting)
        found = self.by_engine(counts + fitting.penalty.counts, fitting)
        found.llf = self.outcomes.llf(counts, found.log_prob)
        if not self.engine_has_constraints and (rest := ~self._allowed(found)).any():
            found.put(rest, super().maximise(counts[rest], fitting))
        return found

    def _allowed(self, found: Estimates) -> Array:
        """Maxima that meet the constraints that were left out are maxima under them."""
        with np.errstate(all="ignore"):  # near infinity, x may be too coarse to tell
            error = abs(self.parameterization.prob(found.x) - np.exp(found.log_prob))
        met = self.parameterization.rows.violation(found.x) < 1e-9
        return found.converged & met & (error.max(axis=1) < 1e-5)

    def sampling_start(self, sampled: CellParameterization, counts: Array) -> Array:
        parameterization = self.parameterization
        # A trace of association keeps the scores of a flat table defined.
        tilt = np.exp(np.random.default_rng(0).normal(0, 0.05, counts.shape))
        x = self.maximise(counts * tilt + 0.5, Fitting()).x
        return parameterization.off_corner(x, parameterization.vanished(x))[0]

"""Fits under ``association``: a race of Newton's method, and EM towards infinity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordcat._common import Array
from ordcat.families.latent.estimation import MET
from ordcat.families.latent.labelling import Labelling
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.families.latent.score_starts import ScoreStarts
from ordcat.families.latent.score_step import ScoreStep
from ordcat.families.latent.scores import ItemScores
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.mixture.em import EM
from ordcat.solvers.mixture.expectation import Expectation
from ordcat.solvers.mixture.likelihood import Patterns
from ordcat.solvers.problem import Estimates, Solution, ranked

_NEAR_FREE_FITS, _FIRST_STARTS, _MORE_STARTS = 4, 12, 48
_FEW_CASES = 1000  # among fewer, a handful can make a class that few starts find
_TRIAL_STEPS, _FINALISTS = 25, 6
_STEPS, _CYCLES = 60, 150  # of the finalists: by Newton's method, and then by EM
_LAG, _BY_EM = 0.5, 3  # the log-likelihood by which so many may trail before EM
_ARRIVED = 1e-5  # the log-likelihood that a last cycle of EM may gain


def maximise_scores(
    model: ItemScores,
    free: LatentParameterization,
    patterns: Patterns,
    counts: Array,
    fitting: Fitting,
) -> Estimates:
    form = model.on(patterns)
    starts = ScoreStarts(form, free.on(patterns), fitting)
    race, sets = _Race(form, counts, fitting), np.arange(len(counts))
    first = fitting.n_starts or _FIRST_STARTS
    race.enter(sets, starts.near_free_fits(counts, min(first, _NEAR_FREE_FITS)))
    if first > _NEAR_FREE_FITS:
        race.enter(sets, starts.varied(counts, first - _NEAR_FREE_FITS))
    in_doubt = (race.agreeing() < first - 1) | (race.cases < _FEW_CASES)
    if not fitting.n_starts and len(again := sets[in_doubt]):
        race.enter(again, starts.varied(counts[again], _MORE_STARTS))
    race.finish()
    best = race.found.best(race.source)[0]
    ordered = Labelling(form).by_mean_response(mixture := form.mixture(best.x))
    moved = (ordered.log_theta != mixture.log_theta).any(axis=(1, 2))
    moved &= not fitting.penalty.log_density
    x = np.where(moved[:, None], form.x_of(ordered), best.x)
    estimates = form.evaluated(x, counts).certified_by(best)
    estimates.n_starts, estimates.n_best = np.bincount(race.source), race.agreeing()
    return estimates


class _Race:
    """Runs of Newton's method, each on the data set that ``source`` gives."""

    def __init__(self, form: ItemScores, counts: Array, fitting: Fitting) -> None:
        self.form, self.counts, self.fitting = form, counts, fitting
        self.cases, self.source = counts.sum(axis=1), np.zeros(0, dtype=int)
        self.found = Solution.unsolved(np.zeros((0, form.n)), form.constraints.size)

    def _solved(self, source: Array, x: Array, steps: int) -> Solution:
        limits = replace(self.fitting, maxiter=steps, tol=self.fitting.tolerance(1e-8))
        return self.form.solve(self.counts[source], x[:, None], limits, barrier=1e-5)

    def enter(self, sets: Array, starts: Array) -> None:
        source = sets.repeat(starts.shape[1])
        steps = min(self.fitting.maxiter or _TRIAL_STEPS, _TRIAL_STEPS)
        found = self._solved(source, starts.reshape(len(source), -1), steps)
        self.found = Solution.join([self.found, found])
        self.source = np.append(self.source, source)

    def _behind(self) -> Array:
        """The log-likelihood by which each run trails the best on its data."""
        best = self.found.best(self.source)[0].value
        return (self.found.value - best[self.source]) * self.cases[self.source]

    def agreeing(self) -> Array:
        return np.bincount(self.source, self._behind() < MET).astype(int)

    def _leaders(self, most: int) -> Array:
        """The best runs on each data set that have not converged."""
        (going,) = (~self.found.converged & np.isfinite(self.found.value)).nonzero()
        order, ranks = ranked(self.source[going], -self.found.value[going])
        return going[order[ranks < most]]

    def finish(self) -> None:
        fitting, found, step = self.fitting, self.found, ScoreStep(self.form)
        by_em = step.applies and not (fitting.penalty.log_density or fitting.maxiter)
        going = self._leaders(_FINALISTS)
        found.value[~found.converged] = np.inf  # the others may not even be in order
        if len(going):
            steps = fitting.maxiter or (_STEPS if by_em else 300)
            found.put(going, self._solved(self.source[going], found.x[going], steps))
        going = self._leaders(_BY_EM)
        if by_em and len(going := going[self._behind()[going] < _LAG]):
            self._towards_infinity(going, step)

    def _towards_infinity(self, going: Array, step: ScoreStep) -> None:
        form, found, tol = self.form, self.found, _ARRIVED / self.cases.max()
        state = step.state(form.mixture(found.x[going]))
        expectation = Expectation(form.patterns, self.counts)
        pseudo = form.pseudo_counts(self.fitting.penalty.counts)
        em = EM(expectation, step, self.cases, self.source[going], *pseudo)
        reached, gain = em.accelerate(state, _CYCLES, tol)
        found.x[going], found.value[going] = form.x_of(step.mixture(state)), -reached
        found.converged[going], found.residual[going] = gain < tol, gain

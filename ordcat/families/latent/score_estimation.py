"""Fits under ``association``: Newton's method from many starts, and EM to infinity."""

from __future__ import annotations

from collections.abc import Callable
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
from ordcat.solvers.problem import Estimates, Solution
from ordcat.solvers.search import (
    Cut,
    SolverRuns,
    Stage,
    Standing,
    Wave,
    reported,
    search,
)

_NEAR_FREE_FITS = 4
_FIRST_STARTS = 12
_MORE_STARTS = 48
_FEW_CASES = 1000  # among fewer, a handful can make a class that few starts find
_TRIAL_STEPS = 25
_FINALISTS = Cut(keep=6)  # of the runs that have not converged by then
_STEPS_BEFORE_EM = 60
_LAST_STEPS = 300  # where EM cannot finish
_BY_EM = Cut(keep=3, lag=0.5)
_CYCLES = 150
_ARRIVED = 1e-5  # the log-likelihood that a last cycle of EM may gain


def maximise_scores(
    model: ItemScores,
    free: LatentParameterization,
    patterns: Patterns,
    counts: Array,
    fitting: Fitting,
) -> Estimates:
    """``free`` is the model without the form, whose fits are among the starts."""
    form = model.on(patterns)
    starts = ScoreStarts(form, free.on(patterns), fitting)
    steps = _Steps(form, counts, fitting)
    first = fitting.n_starts or _FIRST_STARTS

    def wave(make: Callable[[Array, int], Array], count: int) -> Wave[SolverRuns]:
        return Wave(lambda sets: steps.tried(sets, make(counts[sets], count)))

    def in_doubt(so_far: Standing[SolverRuns]) -> Array:
        return (so_far.n_best < first - 1) | (steps.cases < _FEW_CASES)

    waves = [wave(starts.near_free_fits, min(first, _NEAR_FREE_FITS))]
    if first > _NEAR_FREE_FITS:
        waves.append(wave(starts.varied, first - _NEAR_FREE_FITS))
    if not fitting.n_starts:
        waves.append(wave(starts.varied, _MORE_STARTS)._replace(needed=in_doubt))
    best = reported(search(waves, steps.cases, MET, [Stage(steps.finished)]))
    mixture = form.mixture(best.x)
    ordered = Labelling(form).by_mean_response(mixture)
    moved = (ordered.log_theta != mixture.log_theta).any(axis=(1, 2))
    moved &= not fitting.penalty.log_density
    x = np.where(moved[:, None], form.x_of(ordered), best.x)
    return form.evaluated(x, counts).certified_by(best)


class _Steps:
    def __init__(self, form: ItemScores, counts: Array, fitting: Fitting) -> None:
        self.form = form
        self.counts = counts
        self.fitting = fitting
        self.cases = counts.sum(axis=1)

    def _solved(self, source: Array, x: Array, steps: int) -> Solution:
        limits = replace(self.fitting, maxiter=steps, tol=self.fitting.tolerance(1e-8))
        return self.form.solve(self.counts[source], x[:, None], limits, barrier=1e-5)

    def tried(self, sets: Array, starts: Array) -> SolverRuns:
        """A few steps from each start (sets, starts, n)."""
        source = sets.repeat(starts.shape[1])
        steps = min(self.fitting.maxiter or _TRIAL_STEPS, _TRIAL_STEPS)
        return SolverRuns.of(
            self._solved(source, starts.reshape(len(source), -1), steps), source
        )

    def finished(self, runs: SolverRuns) -> SolverRuns:
        fitting = self.fitting
        step = ScoreStep(self.form)
        by_em = step.applies and not (fitting.penalty.log_density or fitting.maxiter)
        going = runs.unfinished(_FINALISTS, self.cases)
        runs.value[~runs.converged] = np.inf  # the others may not even be in order
        if len(going):
            steps = fitting.maxiter or (_STEPS_BEFORE_EM if by_em else _LAST_STEPS)
            runs.update(going, self._solved(runs.source[going], runs.x[going], steps))
        if by_em and len(going := runs.unfinished(_BY_EM, self.cases)):
            self._towards_infinity(runs, going, step)
        return runs

    def _towards_infinity(
        self, found: SolverRuns, going: Array, step: ScoreStep
    ) -> None:
        form = self.form
        tol = _ARRIVED / self.cases.max()
        state = step.state(form.mixture(found.x[going]))
        expectation = Expectation(form.patterns, self.counts)
        pseudo = form.pseudo_counts(self.fitting.penalty.counts)
        em = EM(expectation, step, self.cases, found.source[going], *pseudo)
        reached, gain = em.accelerate(state, _CYCLES, tol)
        found.x[going] = form.x_of(step.mixture(state))
        found.value[going] = -reached
        found.converged[going] = gain < tol
        found.residual[going] = gain

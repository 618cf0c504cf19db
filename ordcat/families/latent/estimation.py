"""Many starts, accelerated EM that thins them out, and Newton's method to finish.

A replicate gets the same search as the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.families.latent.labelling import Labelling
from ordcat.families.latent.mstep import (
    ChainStep,
    ConstrainedStep,
    FreeStep,
    monotone_paths,
)
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.solvers.mixture.em import EM, Maximisation
from ordcat.solvers.mixture.expectation import Expectation, expectation_for
from ordcat.solvers.mixture.likelihood import Mixture, Patterns
from ordcat.solvers.problem import Batch, Estimates, Solution, largest, ranked

_TRIAL_PATTERNS = 20_000  # past this, the starts are tried on a sample of the cases
_NEWTON_BUDGET = 5e8  # operations for one Hessian; past this, EM alone finishes
_FIRST_STARTS, _STARTS = 10, 110  # the rest are spared where the first all agree
_SHARE_SMALL = 0.28  # of the starts have a small class
# After so many more cycles, this share of the starts goes on.
_ROUNDS = [(5, 1 / 2), (8, 1 / 4), (16, 1 / 8)]
_LAST_CYCLES = 40
_HOPELESS = 20  # a run whose log-likelihood is so far behind is spared those cycles
_FINALISTS = 3
_SMALL = 150  # up to so many patterns times classes, far more runs are finished
MET = 1e-3  # log-likelihoods of unfinished runs that are this close have met
_SAME_SIZE = 0.05


def random_starts(
    parameterization: LatentParameterization, count: int, rng: np.random.Generator
) -> Mixture:
    items, shape = parameterization.items, (count, parameterization.classes)
    # Half are tilted margins; the others ignore the data.
    base = np.where(np.arange(count)[:, None, None] % 2, 1, items.shares)
    log_theta = items.log_shares(base * rng.gamma(1.5, size=(*shape, items.width)))
    width = parameterization.patterns.design.shape[1]
    return Mixture(log_theta, np.zeros((*shape, width)))


def intercept_of(design: Array) -> Array:
    """The coefficients that raise a class's logit by 1 in every group."""
    return np.linalg.lstsq(design, np.ones(len(design)), rcond=None)[0]


def small_class_starts(
    parameterization: LatentParameterization, count: int, rng: np.random.Generator
) -> Mixture:
    """One class is small and sharp: from even sizes, EM seldom gets there."""
    items, design = parameterization.items, parameterization.patterns.design
    shape = count, parameterization.classes, items.width
    weights = items.shares * rng.gamma(30 if shape[1] == 2 else 3, size=shape)
    weights[:, -1] = rng.gamma(0.5, size=(count, items.width)) + 0.02
    gamma = np.zeros((*shape[:2], design.shape[1]))
    gamma[:, -1] = -4 * intercept_of(design)
    return Mixture(items.log_shares(weights), gamma)


def _thinned(
    parameterization: LatentParameterization, counts: Array, rng: np.random.Generator
) -> tuple[LatentParameterization, Array]:
    if parameterization.patterns.size <= _TRIAL_PATTERNS:
        return parameterization, counts
    drawn = rng.multinomial(_TRIAL_PATTERNS, counts[0] / counts[0].sum())
    scale = counts[0].sum() / _TRIAL_PATTERNS
    patterns = parameterization.patterns.take(np.flatnonzero(drawn))
    return parameterization.on(patterns), scale * drawn[None, drawn > 0]


@dataclass
class _Runs(Batch):
    source: Array  # each run's data set
    state: Array
    value: Array  # the log posterior per case
    gain: Array  # in the last cycle
    starts: Array  # how many starts have met in this run

    def ranked(self) -> tuple[Self, Array]:
        """By data set and then from the most promising down; and each one's rank."""
        hope = np.nan_to_num(self.value + 3 * self.gain, nan=-np.inf)
        order, ranks = ranked(self.source, hope)
        return self.take(order), ranks


class Search:
    def __init__(
        self,
        parameterization: LatentParameterization,
        counts: Array,
        pseudo: Array | float,
        estimator: Estimator,
        rough: bool,
    ) -> None:
        self.parameterization, self.pseudo = parameterization, pseudo
        self.cases, self.limit = counts.sum(axis=1), estimator.maxiter or 10**6
        patterns, classes = parameterization.patterns, parameterization.classes
        rows, self.labelling = len(parameterization.rows), Labelling(parameterization)
        if rough:
            self.expectation = expectation_for(patterns, counts, classes)
        else:
            self.expectation = Expectation(patterns, counts)
        paths = monotone_paths(parameterization)
        self.closed_form = paths is not None or not rows
        small = patterns.size * classes <= _SMALL
        self.width = 2 * _FINALISTS * (6 if small else 1 if self.closed_form else 2)
        self.free = self.step = FreeStep(parameterization)
        if paths and rows:
            self.step = ChainStep(parameterization, paths, "f" if rough else "d")

    def em(self, source: Array, step: Maximisation) -> EM:
        pseudo = self.parameterization.pseudo_counts(self.pseudo)
        return EM(self.expectation, step, self.cases, source, *pseudo)

    def climb(self, runs: _Runs, cycles: int, tol: float) -> None:
        cycles = min(cycles, self.limit + 1)
        if self.closed_form:
            found = self.em(runs.source, self.step).accelerate(runs.state, cycles, tol)
        else:
            step = ConstrainedStep(
                self.parameterization, len(runs.source), max(tol, 1e-11)
            )
            found = self.em(runs.source, step).run(runs.state, cycles, tol)
        runs.value, runs.gain = found

    def thinned(self, runs: _Runs, most: int) -> _Runs:
        runs, ranks = runs.ranked()
        close = MET / self.cases[runs.source] + 2e-7
        # Two maxima may be all but equally high; the sizes of their classes tell.
        gamma = self.step.mixture(runs.state).gamma
        logits = gamma @ self.parameterization.patterns.design.mean(axis=0)
        sizes = np.sort(special.softmax(logits, axis=1), axis=1)
        met = (
            (abs(np.diff(runs.value, prepend=0)) < close)
            & (largest(np.diff(sizes, axis=0, prepend=0)) < _SAME_SIZE)
            & (runs.gain < close)
            & (ranks > 0)
        )
        starts = np.add.reduceat(runs.starts, np.flatnonzero(~met))
        runs, ranks = replace(runs.take(~met), starts=starts).ranked()
        return runs.take(ranks < most)

    def within_reach(self, runs: _Runs, margin: float) -> _Runs:
        """Those that 300 cycles at their pace would bring so near to the best."""
        runs, ranks = runs.ranked()
        values = np.nan_to_num(runs.value, nan=-np.inf)
        best = np.maximum.reduceat(values, np.flatnonzero(ranks == 0))[runs.source]
        behind = (best - values - 300 * runs.gain) * self.cases[runs.source]
        return runs.take((ranks == 0) | (behind < margin))

    def explore(self, sets: Array, starts: Mixture, rng: np.random.Generator) -> _Runs:
        """The same starts on each of some data sets."""
        count = len(starts.gamma)
        source = np.repeat(sets, count)
        state = np.tile(self.free.state(starts), (len(sets), 1))
        if len(self.parameterization.rows):
            # Two in three first run free; the best ordered fit may be far from those.
            loose = np.arange(len(state)) % count % 3 < 2
            moved = state[loose]
            self.em(source[loose], self.free).accelerate(moved, min(4, self.limit), 0)
            state[loose] = moved
            mixture = self.labelling.nearest_allowed(self.free.mixture(state), rng)
            state = self.step.state(mixture)
        zeros = np.zeros(len(source))
        runs = _Runs(source, state, zeros, zeros, np.ones(len(source), dtype=int))
        for cycles, share in _ROUNDS:
            self.climb(runs, cycles if self.closed_form else 5, 2e-8)
            most = max(int(share * count), _FIRST_STARTS, self.width)
            runs = self.thinned(runs, most)
        return runs

    def finalists(self, estimator: Estimator) -> tuple[_Runs, Array]:
        """The runs that may yet be best, and the starts that each data set had."""
        rng, sets = estimator.rng, np.arange(len(self.cases))
        total = estimator.n_starts or _STARTS
        n_small = int(_SHARE_SMALL * total) * (total > _FIRST_STARTS)
        starts = random_starts(self.parameterization, total - n_small, rng)
        small = small_class_starts(self.parameterization, n_small, rng)
        first = total - n_small if estimator.n_starts else _FIRST_STARTS
        runs, ranks = self.explore(sets, starts.take(slice(first)), rng).ranked()
        agreed = (runs.starts[ranks == 0] >= 0.8 * first) & (not estimator.n_starts)
        for more in (starts.take(slice(first, None)), small):
            if len(more.gamma) and not agreed.all():
                runs = _Runs.join([runs, self.explore(sets[~agreed], more, rng)])
        n_starts = np.where(agreed, first, total)
        runs = self.thinned(runs, self.width)
        if self.closed_form:
            runs = self.within_reach(runs, _HOPELESS)
            self.climb(runs, _LAST_CYCLES, 2e-8)
        return self.within_reach(self.thinned(runs, self.width // 2), 0.02), n_starts


def _alike(
    parameterization: LatentParameterization,
    patterns: Patterns,
    counts: Array,
    pseudo: Array | float,
) -> Estimates:
    """Classes that must all be equal have the items' margins, whatever their sizes."""
    classes = parameterization.classes
    imaginary = parameterization.pseudo_counts(pseudo)[0].sum(axis=0)
    margins = counts @ patterns.answers + imaginary
    log_theta = np.repeat(
        parameterization.items.log_shares(margins)[:, None], classes, axis=1
    )
    gamma = np.zeros((len(counts), classes, patterns.design.shape[1]))
    x = parameterization.x_of(Mixture(log_theta, gamma))
    estimates = parameterization.evaluated(x, counts, patterns)
    estimates.converged[:], estimates.residual[:] = True, 0
    return estimates


def maximise(
    model: LatentParameterization, patterns: Patterns, counts: Array, fitting: Fitting
) -> Estimates:
    density = fitting.penalty.log_density
    solving = model if density else model.for_solving
    parameterization = solving.on(patterns)
    constrained = len(parameterization.rows) > 0
    paths = monotone_paths(solving) if constrained and not density else None
    if paths and all((each == each[:, :1]).all() for each in paths):
        return _alike(model, patterns, counts, fitting.penalty.counts)
    # EM knows only imaginary counts, so some stand in for a density until the finish.
    pseudo = 0.2 if density else fitting.penalty.counts
    trial, trial_counts = _thinned(parameterization, counts, fitting.rng)
    search = Search(trial, trial_counts, pseudo, fitting, rough=True)
    runs, n_starts = search.finalists(fitting)
    runs.state = runs.state.astype(float)
    search = Search(parameterization, counts, pseudo, fitting, rough=False)

    cost = patterns.size * parameterization.inner.size**2 + parameterization.n**3
    if density or (fitting.method is None and (cost < _NEWTON_BUDGET or constrained)):
        mixture = search.step.mixture(runs.state)
        if not constrained:
            mixture = search.labelling.by_mean_response(mixture)
        found = _by_newton(parameterization, counts[runs.source], mixture, fitting)
    else:
        runs = search.thinned(runs, _FINALISTS if constrained else 1)
        tol = max(fitting.tol or 1e-13, 1e-11 * (not search.closed_form))
        search.climb(runs, fitting.maxiter or 5000, tol)
        x = parameterization.x_of(search.step.mixture(runs.state))
        found = Solution.unsolved(x, parameterization.constraints.size)
        found.value = -runs.value
        found.converged = runs.gain < tol
        found.residual[:] = np.nan

    best, reached = found.best(runs.source)
    mixture = parameterization.mixture(best.x)
    if not density:  # a normal prior depends on which class is the reference
        mixture = search.labelling.by_mean_response(mixture)
    x = model.x_of(mixture)
    estimates = model.evaluated(x, counts, patterns).certified_by(best)
    estimates.n_starts = n_starts
    estimates.n_best = np.bincount(runs.source, runs.starts * reached).astype(int)
    return estimates


def _by_newton(
    parameterization: LatentParameterization,
    counts: Array,
    mixture: Mixture,
    fitting: Fitting,
) -> Solution:
    constrained = len(parameterization.rows) > 0
    speck, barrier = (1e-5, 1e-7) if constrained else (1e-7, 1e-9)
    inside = parameterization.items.log_shares(np.exp(mixture.log_theta) + speck)
    starts = parameterization.x_of(Mixture(inside, mixture.gamma))[:, None]
    fitting = replace(fitting, tol=fitting.tolerance(1e-8))
    return parameterization.solve(counts, starts, fitting, barrier=barrier)

"""Many starts, accelerated EM that thins them out, and Newton's method to finish.

A replicate gets the same search as the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.bayes.penalty import Penalty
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
from ordcat.solvers.problem import Batch, Estimates, Solution, largest
from ordcat.solvers.search import (
    Cut,
    SolverRuns,
    Stage,
    Standing,
    Wave,
    contenders,
    reported,
    standing,
    survivors,
    through,
)

_TRIAL_PATTERNS = 20_000  # past this, the starts are tried on a sample of the cases
_NEWTON_BUDGET = 5e8  # operations for one Hessian; past this, EM alone finishes
_FIRST_STARTS = 10  # the rest are spared where nearly all of these agree
_NEARLY_ALL = 0.8
_STARTS = 110
_SHARE_SMALL = 0.28  # of the starts have a small class
# After so many more cycles, this share of the starts goes on.
_ROUNDS = [(5, 1 / 2), (8, 1 / 4), (16, 1 / 8)]
_ROUGH_TOL = 2e-8  # the gain per case below which a cycle in single precision is noise
REPLICATE_TOL = 2e-10  # the gain per case at which EM leaves a replicate
SCREENING_TOL = 3e-7  # and one whose likelihood is wanted only to about 0.01
_LAST_CYCLES = 40
# A run is spared those cycles if 300 at its pace would leave it far behind, and
# Newton's method if they would leave it behind at all.
_HOPEFUL = Cut(lag=20, foresight=300)
_IN_REACH = Cut(lag=0.02, foresight=300)
_FORESIGHT = 3  # cycles, in ranking runs
_FINALISTS = 3
_SMALL = 150  # up to so many patterns times classes, far more runs are finished
MET = 1e-3  # log-likelihoods of unfinished runs that are this close have met
_SAME_SIZE = 0.05


def random_starts(
    parameterization: LatentParameterization, count: int, rng: np.random.Generator
) -> Mixture:
    items = parameterization.items
    shape = (count, parameterization.classes)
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
    items = parameterization.items
    design = parameterization.patterns.design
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
class EMRuns(Batch):
    source: Array  # each run's data set
    state: Array
    value: Array  # the log posterior per case
    gain: Array  # in the last cycle
    starts: Array  # how many starts have met in this run
    converged: Array

    def llf(self) -> Array:
        return self.value


class Search:
    """Starts for EM, with the steps and the cuts that leave a few finalists."""

    def __init__(
        self,
        parameterization: LatentParameterization,
        counts: Array,
        pseudo: Array | float,
        estimator: Estimator,
        rough: bool,
    ) -> None:
        self.parameterization = parameterization
        self.pseudo = pseudo
        self.cases = counts.sum(axis=1)
        self.limit = estimator.maxiter or 10**6
        patterns = parameterization.patterns
        classes = parameterization.classes
        rows = len(parameterization.rows)
        self.labelling = Labelling(parameterization)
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

    def climb(self, runs: EMRuns, cycles: int, tol: float) -> EMRuns:
        cycles = min(cycles, self.limit + 1)
        if self.closed_form:
            found = self.em(runs.source, self.step).accelerate(runs.state, cycles, tol)
        else:
            step = ConstrainedStep(
                self.parameterization, len(runs.source), max(tol, 1e-11)
            )
            found = self.em(runs.source, step).run(runs.state, cycles, tol)
        runs.value, runs.gain = found
        return runs

    def merged(self, runs: EMRuns) -> EMRuns:
        """One run for each set of starts that have met."""
        runs = runs.take(contenders(runs, Cut(foresight=_FORESIGHT), self.cases))
        close = MET / self.cases[runs.source] + 10 * _ROUGH_TOL
        # Two maxima may be all but equally high; the sizes of their classes tell.
        gamma = self.step.mixture(runs.state).gamma
        logits = gamma @ self.parameterization.patterns.design.mean(axis=0)
        sizes = np.sort(special.softmax(logits, axis=1), axis=1)
        met = (
            (abs(np.diff(runs.value, prepend=0)) < close)
            & (largest(np.diff(sizes, axis=0, prepend=0)) < _SAME_SIZE)
            & (runs.gain < close)
            & (np.diff(runs.source, prepend=-1) == 0)
        )
        starts = np.add.reduceat(runs.starts, np.flatnonzero(~met))
        return replace(runs.take(~met), starts=starts)

    def _stage(self, cycles: int, keep: int) -> Stage[EMRuns]:
        def advance(runs: EMRuns) -> EMRuns:
            return self.merged(self.climb(runs, cycles, _ROUGH_TOL) if cycles else runs)

        return Stage(advance, Cut(keep, foresight=_FORESIGHT))

    def started(self, starts: Mixture, rng: np.random.Generator, sets: Array) -> EMRuns:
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
        return EMRuns(
            source, state, zeros, zeros, np.ones(len(source), dtype=int), zeros > 0
        )

    def wave(self, starts: Mixture, rng: np.random.Generator) -> Wave[EMRuns]:
        stages = [
            self._stage(
                cycles if self.closed_form else 5,
                max(int(share * len(starts.gamma)), _FIRST_STARTS, self.width),
            )
            for cycles, share in _ROUNDS
        ]
        return Wave(partial(self.started, starts, rng), stages)

    def waves(self, estimator: Estimator) -> list[Wave[EMRuns]]:
        rng = estimator.rng
        total = estimator.n_starts or _STARTS
        n_small = int(_SHARE_SMALL * total) * (total > _FIRST_STARTS)
        starts = random_starts(self.parameterization, total - n_small, rng)
        small = small_class_starts(self.parameterization, n_small, rng)
        first = total - n_small if estimator.n_starts else _FIRST_STARTS

        def in_doubt(so_far: Standing[EMRuns]) -> Array:
            agreed = so_far.best.starts >= _NEARLY_ALL * first
            return ~agreed | (so_far.n_starts > first) | bool(estimator.n_starts)

        further = (
            each for each in (starts.take(slice(first, None)), small) if len(each.gamma)
        )
        return [
            self.wave(starts.take(slice(first)), rng),
            *(self.wave(each, rng)._replace(needed=in_doubt) for each in further),
        ]

    def last_stages(self) -> list[Stage[EMRuns]]:
        """They leave the runs that may yet be best."""
        return [
            self._stage(0, self.width),
            Stage(lambda runs: runs, _HOPEFUL if self.closed_form else None),
            self._stage(_LAST_CYCLES * self.closed_form, self.width // 2),
            Stage(lambda runs: runs, _IN_REACH),
        ]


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
    estimates.converged[:] = True
    estimates.residual[:] = 0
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
    rough = Search(trial, trial_counts, pseudo, fitting, rough=True)
    runs, n_starts = survivors(rough.waves(fitting), rough.cases, MET)
    runs = through(runs, rough.last_stages(), rough.cases)
    runs.state = runs.state.astype(float)
    exact = Search(parameterization, counts, pseudo, fitting, rough=False)

    cost = patterns.size * parameterization.inner.size**2 + parameterization.n**3
    if density or (fitting.method is None and (cost < _NEWTON_BUDGET or constrained)):
        mixture = exact.step.mixture(runs.state)
        if not constrained:
            mixture = exact.labelling.by_mean_response(mixture)
        found = _by_newton(parameterization, counts[runs.source], mixture, fitting)
    else:
        cut = Cut(
            _FINALISTS if constrained and not fitting.warm else 1, foresight=_FORESIGHT
        )
        runs = runs.take(contenders(runs, cut, exact.cases))
        tol = max(fitting.tol or 1e-13, 1e-11 * (not exact.closed_form))
        exact.climb(runs, fitting.maxiter or 5000, tol)
        x = parameterization.x_of(exact.step.mixture(runs.state))
        found = Solution.unsolved(x, parameterization.constraints.size)
        found.value = -runs.value
        found.converged = runs.gain < tol
        found.residual[:] = np.nan

    finished = replace(SolverRuns.of(found, runs.source), starts=runs.starts)
    best = reported(standing(finished, n_starts, np.zeros(len(counts))))
    mixture = parameterization.mixture(best.x)
    if not density:  # a normal prior depends on which class is the reference
        mixture = exact.labelling.by_mean_response(mixture)
    return model.evaluated(model.x_of(mixture), counts, patterns).certified_by(best)


def _by_newton(
    parameterization: LatentParameterization,
    counts: Array,
    mixture: Mixture,
    fitting: Fitting,
) -> Solution:
    constrained = len(parameterization.rows) > 0
    speck, barrier = (1e-5, 1e-7) if constrained else (1e-7, 1e-9)
    inside = parameterization.items.log_shares(np.exp(mixture.log_theta) + speck)
    starts = parameterization.x_of(replace(mixture, log_theta=inside))[:, None]
    fitting = replace(fitting, tol=fitting.tolerance(1e-8))
    return parameterization.solve(counts, starts, fitting, barrier=barrier)


def finished(
    model: LatentParameterization,
    patterns: Patterns,
    counts: Array,
    starts: Mixture,
    fitting: Fitting,
) -> Estimates:
    """The maximum that each row of counts reaches from its start."""
    solving = (model if fitting.penalty.log_density else model.for_solving).on(patterns)
    found = _by_newton(solving, counts, starts, replace(fitting, tol=None, method=None))
    return model.evaluated(
        model.x_of(solving.mixture(found.x)), counts, patterns
    ).certified_by(found)


def has_plain_em(model: LatentParameterization, penalty: Penalty) -> bool:
    """Whether the M step has a closed form."""
    if model.data.association or model.data.tilts or penalty.log_density:
        return False
    return not len(model.rows) or monotone_paths(model.for_solving) is not None


def refined(
    model: LatentParameterization, patterns: Patterns, counts: Array, fitting: Fitting
) -> Estimates:
    """The maximum that each row of counts reaches from the fit to the user's data."""
    assert fitting.warm is not None
    penalty = fitting.penalty
    source = np.arange(len(counts))
    mixture = model.mixture(fitting.warm.x).take(0 * source)
    solving = model if penalty.log_density else model.for_solving
    parameterization = solving.on(patterns)
    if has_plain_em(model, penalty):
        search = Search(parameterization, counts, penalty.counts, fitting, rough=False)
        # EM could never leave a probability of zero.
        inside = model.items.log_shares(np.exp(mixture.log_theta) + 1e-3)
        state = search.step.state(Mixture(inside, mixture.gamma))
        tol = REPLICATE_TOL
        gain = search.em(source, search.step).accelerate(
            state, fitting.maxiter or 5000, tol
        )[1]
        found = Solution.unsolved(
            parameterization.x_of(search.step.mixture(state)),
            parameterization.constraints.size,
        )
        found.converged = gain < tol
    else:
        found = _by_newton(parameterization, counts, mixture, fitting)
    x = model.x_of(parameterization.mixture(found.x))
    return model.evaluated(x, counts, patterns).certified_by(found)

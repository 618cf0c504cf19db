"""Many starts, short trial runs, accelerated EM, and Newton's method to finish."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array
from ordcat.bayes.penalty import Penalty
from ordcat.families.latent import labelling
from ordcat.families.latent.mstep import ConstrainedStep, free_step
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.families.parameterization import keep_best
from ordcat.families.specification import Estimator
from ordcat.solvers.mixture.em import EM
from ordcat.solvers.mixture.likelihood import Mixture, Patterns
from ordcat.solvers.problem import Estimates, Solution

if TYPE_CHECKING:
    from ordcat.families.latent.family import LatentFamily

_TRIAL_STEPS = 20
_TRIAL_PATTERNS = 20_000  # past this, the starts are tried on a sample of the cases
_NEWTON_BUDGET = 5e8  # operations for one Hessian; past this, EM alone finishes
_SAME = 1e-6  # per case, between runs that have not been finished


def _random_starts(
    parameterization: LatentParameterization, count: int, rng: np.random.Generator
) -> Mixture:
    items, shape = parameterization.items, (count, parameterization.classes)
    # Half are tilted margins; the others ignore the data.
    base = np.where(np.arange(count)[:, None, None] % 2, 1, items.shares)
    log_theta = items.log_shares(base * rng.gamma(1.5, size=(*shape, items.width)))
    return Mixture(
        log_theta, np.zeros((*shape, parameterization.patterns.design.shape[1]))
    )


class _Search:
    """The starts of each data set, which thin out stage by stage."""

    def __init__(
        self,
        parameterization: LatentParameterization,
        counts: Array,
        pseudo: Array | float,
        starts: Mixture,
    ) -> None:
        self.parameterization, self.counts, self.pseudo = (
            parameterization,
            counts,
            pseudo,
        )
        self.width = len(starts.gamma)
        self.mixture = starts.take(np.tile(np.arange(self.width), len(counts)))
        self.values = np.zeros(len(counts) * self.width)

    def em(self, constrained_tol: float | None = None) -> EM:
        parameterization, source = (
            self.parameterization,
            np.repeat(np.arange(len(self.counts)), self.width),
        )

        def free(
            by_level: Array, by_group: Array, current: Mixture, _: Array
        ) -> Mixture:
            return free_step(parameterization, by_level, by_group, current)

        step = (
            free
            if constrained_tol is None
            else ConstrainedStep(parameterization, len(source), constrained_tol)
        )
        by_level, by_group = parameterization.pseudo_counts(self.pseudo)
        return EM(
            parameterization.patterns, self.counts, source, by_level, by_group, step
        )

    def keep(self, count: int, distinct: bool = False) -> None:
        values = np.nan_to_num(self.values, nan=-np.inf).reshape(-1, self.width)
        order = np.argsort(-values, axis=1, kind="stable")
        if distinct:
            ranked = np.take_along_axis(values, order, 1)
            repeat = np.diff(ranked, prepend=np.inf) > -_SAME
            order = np.take_along_axis(
                order, np.argsort(repeat, axis=1, kind="stable"), 1
            )
        chosen = (
            order[:, :count] + self.width * np.arange(len(order))[:, None]
        ).ravel()
        self.mixture, self.values = self.mixture.take(chosen), self.values[chosen]
        self.width = min(count, self.width)

    def recurrences(self) -> Array:
        values = self.values.reshape(-1, self.width)
        return (values > np.nanmax(values, axis=1, keepdims=True) - _SAME).sum(axis=1)


def _thinned(
    parameterization: LatentParameterization, counts: Array, rng: np.random.Generator
) -> tuple[LatentParameterization, Array]:
    if parameterization.patterns.size <= _TRIAL_PATTERNS:
        return parameterization, counts
    drawn = rng.multinomial(_TRIAL_PATTERNS, counts[0] / counts[0].sum())
    scale = counts[0].sum() / _TRIAL_PATTERNS
    return parameterization.on(
        parameterization.patterns.take(np.flatnonzero(drawn))
    ), scale * drawn[None, drawn > 0]


def _default_starts(parameterization: LatentParameterization, replicate: bool) -> int:
    """Constraints add local maxima, but make each start dearer."""
    if not len(parameterization.rows):
        return 50
    return 30 if replicate or parameterization.n > 150 else 100


def maximise(
    family: LatentFamily,
    patterns: Patterns,
    counts: Array,
    penalty: Penalty | None,
    estimator: Estimator,
    warm: Estimates | None,
) -> Estimates:
    density = bool(penalty and penalty.log_density)
    parameterization = (family.parameterization if density else family.for_solving).on(
        patterns
    )
    constrained, rng, limit = (
        len(parameterization.rows) > 0,
        estimator.rng,
        estimator.maxiter or 10**6,
    )
    n_starts = estimator.n_starts or _default_starts(parameterization, warm is not None)
    starts = _random_starts(parameterization, n_starts, rng)
    # EM knows only imaginary counts, so some stand in for a density until the finish.
    pseudo = 0.2 if density else penalty.counts if penalty else 0.0
    search = _Search(*_thinned(parameterization, counts, rng), pseudo, starts)
    if not (constrained or density):  # EM takes these nearly to their ends
        finalists = 2
    elif warm is not None or search.parameterization is not parameterization:
        finalists = 3
    else:
        finalists = max(n_starts // 3, 3)

    trial = search.mixture.take(np.arange(len(search.values)))
    search.values, _ = search.em().run(search.mixture, min(_TRIAL_STEPS, limit))
    if constrained:  # the best ordered fit may be far from any free one
        raw = np.arange(len(search.values)) % search.width % 3 == 2
        search.mixture.put(raw, trial.take(raw))
        search.mixture = labelling.nearest_to_constraints(
            parameterization, search.mixture, rng
        )
        search.values, _ = search.em(1e-6).run(
            search.mixture, min(6 if warm else 15, limit + 1)
        )
    else:
        search.keep(max(n_starts // (5 if warm else 2), 3))
        tidy = parameterization.items.tidy
        search.values, _ = search.em().accelerate(
            search.mixture, min(30 if warm else 100, limit), 1e-9, tidy
        )
    n_best = search.recurrences()
    search.keep(finalists, distinct=not constrained)
    search.parameterization, search.counts = parameterization, counts

    by_newton = (
        patterns.size * parameterization.inner.size**2 + parameterization.n**3
        < _NEWTON_BUDGET
    )
    if density or (estimator.method is None and (by_newton or constrained)):
        if not constrained:
            search.mixture = labelling.by_mean_response(
                parameterization, search.mixture
            )
        found = _by_newton(search, penalty, estimator, warm)
    else:
        found = _by_em(search, estimator, constrained)
    best, n_finished = keep_best(found, len(found.x) // len(counts))
    mixture = parameterization.mixture(best.x)
    if not density:  # a normal prior depends on which class is the reference
        mixture = labelling.by_mean_response(parameterization, mixture)
    estimates = family.evaluated(
        family.parameterization.x_of(mixture), patterns, counts
    )
    estimates.converged, estimates.residual = best.converged, best.residual
    estimates.multipliers = best.multipliers[:, : len(parameterization.rows)]
    estimates.n_starts[:] = n_starts
    estimates.n_best = n_finished if constrained or density else n_best
    return estimates


def _by_newton(
    search: _Search,
    penalty: Penalty | None,
    estimator: Estimator,
    warm: Estimates | None,
) -> Solution:
    parameterization, batch = search.parameterization, len(search.counts)
    constrained = len(parameterization.rows) > 0

    def inside(mixture: Mixture) -> Array:
        floor = 1e-4 if constrained else 1e-7
        return parameterization.x_of(
            Mixture(
                parameterization.items.log_shares(np.exp(mixture.log_theta) + floor),
                mixture.gamma,
            )
        )

    starts = inside(search.mixture).reshape(batch, search.width, -1)
    if warm is not None and constrained:
        parent = inside(parameterization.family.parameterization.mixture(warm.x))
        starts = np.concatenate([starts, np.tile(parent, (batch, 1, 1))], axis=1)
    estimator = replace(estimator, tol=estimator.tol or (1e-8 if warm else 1e-10))
    return parameterization.solve(
        search.counts, penalty, starts, estimator, barrier=1e-6 if constrained else 1e-9
    )


def _by_em(search: _Search, estimator: Estimator, constrained: bool) -> Solution:
    parameterization, tol = search.parameterization, estimator.tol or 1e-13
    if constrained:
        values, still = search.em(1e-11).run(
            search.mixture, estimator.maxiter or 5000, max(tol, 1e-11)
        )
    else:
        search.keep(1)
        values, still = search.em().accelerate(
            search.mixture, estimator.maxiter or 2000, tol, parameterization.items.tidy
        )
    found = Solution.unsolved(
        parameterization.x_of(search.mixture), parameterization.constraints.size
    )
    found.value, found.converged, found.residual[:] = -values, still, np.nan
    return found

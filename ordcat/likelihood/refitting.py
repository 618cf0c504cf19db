"""Other fits that follow from one: to replicates, other data or another start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordcat._common import Array
from ordcat.likelihood.fit import Fit
from ordcat.normal.chibar import Cone
from ordcat.solvers.problem import SAME_LLF, Estimates
from ordcat.tables.table import Sample

_DEAR = 4.0  # units of Family.work, each about a millisecond


def simulate(
    fit: Fit, rng: np.random.Generator, size: int, source: Estimates | None = None
) -> Sample:
    """Draw data sets from the fit, or one from each member of ``source``."""
    return fit.family.sampling.draw(source or fit.estimates, rng, size)


def refit(fit: Fit, sample: Sample) -> Estimates:
    """Apply the fit's whole estimator to each member of a stack."""
    return fit.family.best_estimates(sample, fit.estimator, fit.estimates)


def refit_nearby(fit: Fit, sample: Sample) -> Estimates:
    return fit.family.refined(sample, fit.estimator, fit.estimates)


def roughly_refit(fit: Fit, sample: Sample) -> Estimates:
    """By a short search, where the family has one."""
    estimator = fit.family.rough(fit.estimator) or fit.estimator
    return fit.family.best_estimates(sample, estimator, fit.estimates)


def work_of(fit: Fit) -> float:
    """Of one replicate, by the problem's size, so that no clock bears on results."""
    family = fit.family
    return family.work(fit.estimator, fit.estimates) * max(len(family.rivals), 1)


def is_dear(fit: Fit) -> bool:
    return work_of(fit) > _DEAR


def affordable(fit: Fit, budget: float, least: int, most: int) -> int:
    """A default number of replicates, for a budget in the units of ``Family.work``."""
    return int(np.clip(budget / max(work_of(fit), 1e-3), least, most))


def batch_size(fit: Fit) -> int:
    return fit.family.batch_size(fit.estimates)


def at_estimates(fit: Fit, estimates: Estimates) -> Fit:
    return Fit(fit.family, fit.estimator, estimates)


def cone(fit: Fit, least_favourable: bool) -> Cone:
    """The inequalities, with their covariance at the fit or where they all bind."""
    return fit.asymptotics.cone(
        lambda: fit.variant("equality").estimates, least_favourable
    )


def at_size(fit: Fit, cases: float) -> Fit:
    """The same estimates, for data that are so many cases."""
    ratio = cases / fit.table.counts.sum()
    estimates = replace(fit.estimates, llf=fit.estimates.llf * ratio)
    return Fit(fit.family.at_size(cases), fit.estimator, estimates)


def without_prior(fit: Fit) -> Fit:
    return Fit.of(fit.family, replace(fit.estimator, prior=None))


def lifted(fit: Fit, other: Fit) -> Fit:
    """A fit on the other's table, if that only adds covariates to its own."""
    table = other.table
    ours = set(fit.table.levels)
    theirs = set(table.levels)
    same_responses = ours - set(fit.data.fixed) == theirs - set(other.data.fixed)
    if same_responses and not (ours <= theirs or ours > theirs):
        table = fit.table.joined(table) or table
    family = fit.family.lifted(table)
    return fit if family is fit.family else Fit.of(family, fit.estimator)


def better_from(fit: Fit, params: Array) -> Fit:
    """The maximum that is reached from some parameters (1, n), if it beats a fit."""
    parameterization = fit.parameterization
    counts = fit.data.counts
    start = parameterization.working(params)[None]
    found = parameterization.solve(counts, start, fit.family.fitting(fit.estimator))
    estimates = parameterization.evaluated(found.x, counts).certified_by(found)
    is_better = estimates.llf[0] > fit.estimates.llf[0] + SAME_LLF
    return at_estimates(fit, estimates) if found.converged[0] and is_better else fit

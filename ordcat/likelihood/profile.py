"""Intervals that invert the likelihood-ratio test."""

from __future__ import annotations

import numpy as np
from scipy import special

from ordcat._common import Array, warn
from ordcat._tolerances import NEGLIGIBLE, ROUNDING_ERROR
from ordcat.exceptions import ConvergenceWarning
from ordcat.likelihood.fit import Fit
from ordcat.solvers import functions, general
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.problem import ONLY, WeightedSum
from ordcat.solvers.systems import SPARSE_FROM

_STEPS = 30
_MAXITER = 200  # of one solve, which starts near its answer
_FAILURES = 3  # solves that did not converge, before an end is given up
_STIFFNESS = 30  # of the pull, over the curvature of a quadratic profile


def profile_ends(
    fit: Fit, function: Function, values: Array, guesses: Array, alpha: float
) -> Array:
    """Where twice the fall of the constrained likelihood reaches its chi-square point.

    Each end is drawn towards a target by a quadratic pull. Whatever point results lies
    on the profile, and the pull there is the profile's slope, for a Newton step.
    """
    fit.family.sampling.require_likelihood("Profile intervals", "Leave method out.")
    fit.family.refuse_unknown_peak("Profile intervals")
    parameterization = fit.parameterization
    cases = fit.data.cases
    z = special.ndtri(1 - alpha / 2)
    penalty = fit.family.penalty_for(fit.estimator)
    ends = guesses.copy()
    finite = np.where(np.isfinite(guesses), guesses, np.nan)
    side, element = np.nonzero(abs(finite - values) > NEGLIGIBLE)
    sign = 2.0 * side - 1
    target = guesses[side, element]
    spread = np.where(np.isinf(values[element]), 1, abs(target - values[element]) / z)
    objective = WeightedSum(
        parameterization.minus_log_posterior(fit.data.counts, penalty)
    )
    least = objective.value(fit.solved.point, ONLY)[0]
    on_edge = fit.limits.has_empty_cells or not np.isfinite(values).all()
    x = np.tile((fit.smoothed if on_edge else fit).estimates.x, (len(side), 1))
    reached = np.full(len(side), np.nan)
    failures = np.zeros(len(side), dtype=int)
    live = np.arange(len(side))
    for _ in range(_STEPS):
        if not len(live):
            break
        stiffness = _STIFFNESS / spread[live] ** 2
        picked = np.eye(function.size)[element[live]]
        problem = parameterization.problem(
            np.repeat(fit.data.counts, len(live), 0), penalty
        )
        assert isinstance(problem.objective, WeightedSum)
        pull = picked * (stiffness / cases)[:, None]
        parts = [
            *problem.objective.parts,
            (functions.square(function), pull / 2),
            (function, -pull * target[live, None]),
        ]
        convex = problem.convex and function.is_affine
        problem = parameterization.constrained(parts, convex)
        found = general.solve(
            problem,
            parameterization.off_saddles(x[live]),
            quick=None if on_edge or convex else parameterization.n < SPARSE_FROM,
            maxiter=_MAXITER,
            barrier=1e-6,
            entries_each=parameterization.entries,
        )
        x[live] = found.x
        failures[live] += ~found.converged
        at = Point(x[live])
        now = (at.value(function) * picked).sum(axis=1)
        root = np.sqrt(
            2 * np.maximum(objective.value(at, 0 * live) - least, ROUNDING_ERROR)
        )
        slope = (
            np.maximum(sign[live] * stiffness * (target[live] - now), NEGLIGIBLE) / root
        )
        step = np.clip((z - root) / slope, -3 * spread[live], 3 * spread[live])
        # Where the profile is concave, as that of a variance near 0, Newton's step
        # would lead back past the estimate, and only a stiffer pull can hold a point.
        distance = abs(now - values[element[live]])
        is_steep = (step < -0.5 * distance) & (distance > NEGLIGIBLE)
        step = np.where(is_steep, -0.5 * distance, step)
        spread[live] *= np.where(is_steep, 0.5, 1)
        # Where it stands still short of the point, a constraint is in the way.
        blocked = (abs(now - reached[live]) < NEGLIGIBLE * spread[live]) & (root < z)
        ends[side[live], element[live]] = np.where(
            blocked, now, now + sign[live] * step
        )
        # The target stands off the point by the pull that is needed there.
        standoff = np.minimum(
            z * slope * spread[live] ** 2 / _STIFFNESS, 30 * spread[live]
        )
        target[live] = now + sign[live] * (step + standoff)
        reached[live] = now
        spread[live] *= np.where(step > 2.9 * spread[live], 1.5, 1)
        is_found = blocked | (abs(z - root) <= 1e-4)
        failures[live[is_found & found.converged]] = 0
        live = live[(~is_found | ~found.converged) & (failures[live] < _FAILURES)]
    # For the rest, the likelihood never falls so far.
    ends[side[live], element[live]] = sign[live] * np.inf
    if (lost := failures >= _FAILURES).any():
        warn(
            f"The profile did not converge at {lost.sum()} of the intervals' ends, "
            "where other parameters run to infinity. Each is the wider of the default "
            "end and the last point reached. fit_map() keeps the parameters finite.",
            ConvergenceWarning,
        )
        place = side[lost], element[lost]
        furthest = np.fmax(sign[lost] * ends[place], sign[lost] * guesses[place])
        ends[place] = sign[lost] * furthest
    return ends

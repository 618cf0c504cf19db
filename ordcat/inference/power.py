"""The power of the test for a trend, if a fit were the truth."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.constraints.algebra import Constraint
from ordcat.inference.defaults import trend_method
from ordcat.inference.hypotheses import Pair, pair_for
from ordcat.inference.references import METHODS
from ordcat.inference.replicates import DEFAULT_REPS, Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import affordable, at_size, simulate

_BUDGET = 10_000  # for one simulation, in the units of Family.work
_LEAST_REPS = 100  # for a 5% point


def _statistics(
    truth: Fit, pairs: Sequence[Pair], rng: np.random.Generator, members: range
) -> Array:
    sample = simulate(truth, rng, len(members))
    values = np.column_stack([pair.replicate(sample)[0] for pair in pairs])
    return values + 0 * values[:, -1:]  # a failure in either test fails both


def power_at(
    fit: Fit, cases: int, run: Run, only: Constraint | None, with_unordered: bool = True
) -> dict[str, float]:
    """Of the ordered test, and of the chi-square test that ignores the order."""
    truth = at_size(fit, cases)
    trend = pair_for(truth, "equality", only)
    alpha = run.alpha
    pairs = [trend]
    if with_unordered:
        free = None if trend.singularity else truth.variant("unconstrained", only)
        pairs.append(Pair(trend.null, free))
    if run.reps is None:
        run = run._replace(reps=affordable(fit, _BUDGET, _LEAST_REPS, DEFAULT_REPS))
    calibration = run._replace(reps=max(run.n_replicates, _LEAST_REPS))
    reference = METHODS[trend_method(trend)](trend, calibration)
    job = partial(_statistics, truth, pairs)
    statistics = run.collect(job, trend.batch_size, "power")[0] - trend.tolerance

    def rejected(level: float) -> float:
        return float(np.mean(statistics[:, 0] > reference.critical_value(level)))

    power = rejected(alpha)
    variance = power * (1 - power) / len(statistics)
    if reference.draws is not None:  # a simulated critical value has its own error
        slip = (alpha * (1 - alpha) / len(reference.draws)) ** 0.5
        slip = min(slip, alpha / 2, (1 - alpha) / 2)
        variance += ((rejected(alpha + slip) - rejected(alpha - slip)) / 2) ** 2
    found = {"power": power, "std_err": variance**0.5}
    if with_unordered:
        point = special.chdtri(max(pairs[1].df, 1), alpha)
        found["power_unordered"] = float(np.mean(statistics[:, 1] > point))
    return found

"""The power of the test for a trend, if a fit were the truth."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.inference.defaults import trend_method
from ordcat.inference.hypotheses import Pair, pair_for
from ordcat.inference.references import METHODS
from ordcat.inference.replicates import DEFAULT_REPS, Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import affordable, at_size, simulate

BUDGET = 10_000  # for one simulation, in the units of Family.work


def _statistics(
    truth: Fit, pairs: Sequence[Pair], rng: np.random.Generator, members: range
) -> Array:
    sample = simulate(truth, rng, len(members))
    values = np.column_stack([pair.replicate(sample)[0] for pair in pairs])
    return values + 0 * values[:, -1:]  # a failure in either test fails both


def power_at(
    fit: Fit, cases: int, run: Run, alpha: float, with_unordered: bool = True
) -> dict[str, float]:
    """Of the ordered test, and of the chi-square test that ignores the order."""
    truth = at_size(fit, cases)
    trend = pair_for(truth, "equality")
    pairs = [trend]
    if with_unordered:
        pairs.append(
            Pair(
                trend.null,
                None if trend.singularity else truth.variant("unconstrained"),
            )
        )
    calibration = run._replace(reps=max(run.n_replicates, 400))
    if run.reps is None:
        run = calibration = run._replace(
            reps=affordable(fit, BUDGET, 100, DEFAULT_REPS)
        )
    points = [
        METHODS[trend_method(trend)](trend, calibration).critical_value(alpha),
        *(special.chdtri(max(pair.df, 1), alpha) for pair in pairs[1:]),
    ]
    job = partial(_statistics, truth, pairs)
    statistics, _ = run.collect(job, trend.batch_size, "power")
    power, unordered = (statistics > np.array(points) + trend.tolerance).mean(axis=0)[
        [0, -1]
    ]
    error = (power * (1 - power) / len(statistics)) ** 0.5
    return {"power": power, "std_err": error, "power_unordered": unordered}

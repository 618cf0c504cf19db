"""The power of the test for a trend, if a fit were the truth."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Protocol, Self

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.inference.defaults import trend_method
from ordcat.inference.hypotheses import Pair, pair_for
from ordcat.inference.protocols import Nested
from ordcat.inference.references import METHODS
from ordcat.inference.replicates import Run


class Plannable(Nested, Protocol):
    def at_size(self, cases: float) -> Self:
        """The same estimates, for data that are so many cases."""


def _statistics(
    truth: Nested, pairs: Sequence[Pair], rng: np.random.Generator, members: range
) -> Array:
    sample = truth.simulate(rng, len(members))
    values = np.column_stack([pair.replicate(sample)[0] for pair in pairs])
    return values + 0 * values[:, -1:]  # a failure in either test fails both


def power_at(fit: Plannable, cases: int, run: Run, alpha: float) -> dict[str, float]:
    """Of the ordered test, and of the chi-square test that ignores the order."""
    truth = fit.at_size(cases)
    trend = pair_for(truth, "equality")
    free = None if trend.singularity else truth.variant("unconstrained")
    pairs = [trend, Pair(trend.null, free)]
    calibration = run._replace(reps=max(run.reps, 400))
    points = [
        METHODS[trend_method(trend)](trend, calibration).critical_value(alpha),
        special.chdtri(max(pairs[1].df, 1), alpha),
    ]
    job = partial(_statistics, truth, pairs)
    statistics, _ = run.collect(job, trend.batch_size, "power")
    power, unordered = (statistics > np.array(points) + trend.tolerance).mean(axis=0)
    error = (power * (1 - power) / len(statistics)) ** 0.5
    return {"power": power, "std_err": error, "power_unordered": unordered}

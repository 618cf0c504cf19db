"""The number of cases that gives the test for a trend some power."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from ordcat._common import Array
from ordcat._tolerances import TINY
from ordcat.constraints.algebra import Constraint, as_scores, numbers_for
from ordcat.exceptions import InferenceError, SpecificationError
from ordcat.inference.defaults import trend_method
from ordcat.inference.hypotheses import Pair, pair_for
from ordcat.inference.power import power_at
from ordcat.inference.replicates import Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.groups import compared_variables
from ordcat.likelihood.refitting import affordable, at_size, cone, work_of
from ordcat.normal.chibar import ChiBarSquare, binding_weights, reduced_root
from ordcat.solvers.projection import projected_squares
from ordcat.tables.labels import labelled_pairs

_POINTS = 2**13
_MOST_CASES = 1e9
_BUDGET = 2500  # for one simulation, in the units of Family.work
# Where the large-sample law holds, fewer replicates are no nearer than its curve.
_FINE_REPS = 1000


def _power_curve(trend: Pair, alpha: float) -> Callable[[float], float]:
    """In large samples, as a function of the noncentrality."""
    fit = trend.alternative
    assert fit is not None
    root = np.ones((1, 1))
    direction: Array = np.ones(1)
    if not (trend.singularity or trend.null.n_inequalities):
        values, own_root, _ = cone(fit, least_favourable=True)
        reduced, lengths = reduced_root(own_root)
        if reduced.shape[1] == len(reduced) <= 16:
            root = reduced
            direction = np.linalg.solve(root, values / lengths)
    direction /= np.linalg.norm(direction) + TINY
    law = ChiBarSquare(binding_weights(root, None, None)[0][::-1])
    point = law.ppf(1 - alpha)
    noise = special.ndtri(qmc.Sobol(len(root), seed=0).random(_POINTS).clip(TINY))
    return lambda size: float(
        np.mean(projected_squares(root, noise + direction * size**0.5) > point)
    )


def cases_for(fit: Fit, power: float, run: Run, only: Constraint | None) -> int:
    """From the large-sample curve, which is then moved to meet a simulation."""
    trend = pair_for(fit, "equality", only)
    per_case = trend.statistic / fit.table.counts.sum()
    if per_case * _MOST_CASES < 10 or trend.statistic <= trend.tolerance:
        raise InferenceError(
            "This fit has no trend in the direction of the order, so no sample size "
            "reaches that power. Check the direction, or fit the table that you expect."
        )
    curve = _power_curve(trend, run.alpha)

    def noncentrality(wanted: float) -> float:
        wanted = np.clip(wanted, curve(0) + 0.005, 0.9999)
        return optimize.brentq(lambda x: curve(x**2) - wanted, 0, 30, xtol=1e-3) ** 2

    needed = noncentrality(power)
    least = min(2 * len(fit.parameterization.rows) + 2, 20)
    cases = needed / per_case
    is_dear = run.reps is None and _FINE_REPS * work_of(fit) > _BUDGET
    run = run._replace(reps=run.reps or affordable(fit, _BUDGET, 400, 4000))
    for _ in range(3):
        total = max(math.ceil(cases), least)
        trend = pair_for(at_size(fit, total), "equality", only)
        if is_dear and trend_method(trend) == "chibar":
            break
        found = power_at(fit, total, run, only, with_unordered=False)
        if abs(found["power"] - power) < min(2 * found["std_err"], 0.015):
            break
        ratio = np.clip(needed / noncentrality(found["power"]), 0.25, 4)
        cases = total * ratio
        if abs(np.log(ratio)) < 0.2:  # so short a move along the curve is safe
            break
    return max(math.ceil(cases), least)


def with_allocation(fit: Fit, allocation: Any) -> Fit:
    """The fit to the same data, with the arms weighted to other shares."""
    table = fit.table
    pairs = labelled_pairs(allocation)
    shares = as_scores(allocation, "allocation")
    labels = [label for label, _ in pairs] if pairs else None
    arms = [
        name
        for name in compared_variables(fit)[: None if labels else 1]
        if (
            set(table.labels[name]) == set(labels)
            if labels
            else np.shape(shares) == table.levels[name].shape
        )
    ]
    if (
        not arms
        or fit.data.groupings
        or (wanted := numbers_for(shares, table.labels[arms[0]])).min() <= 0
    ):
        raise SpecificationError(
            "allocation must give a positive share for each arm, as a list or by "
            "label, such as "
            "[2, 1]. In a mixed model the arms keep the shares of the data."
        )
    axis = table.axis(arms[0])
    weights = (wanted / wanted.sum() / table.shares[axis])[table.codes[:, axis]]
    weighted = replace(table, counts=table.counts * weights, cases=None)
    return Fit.of(fit.family.changed(table=weighted), fit.estimator)

"""Marginal effects, as functions of the working parameters."""

from __future__ import annotations

from functools import partial

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import TRACE_SHARE
from ordcat.families.logit.regression import RegressionFamily
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.design import Effects

# In standard deviations of a column; central differences are then exact to 1e-8.
_STEP = 1e-4


def representative_rows(family: RegressionFamily, at: str) -> tuple[Array, Array]:
    """The rows of the design at which effects are taken, and the share of each."""
    rows = family.data.rows
    shares = family.data.outcomes.totals / family.data.outcomes.totals.sum()
    if at == "overall":
        return rows, shares
    row = shares @ rows
    if at == "zero":
        row = np.equal(family.data.predictor.columns, "Intercept").astype(float)
    elif at == "median":
        order = rows.argsort(axis=0)
        below = shares[order].cumsum(axis=0)
        ranks = np.array(
            [(below < 0.5 + d).sum(axis=0) for d in (-TRACE_SHARE, TRACE_SHARE)]
        )
        row = np.take_along_axis(np.sort(rows, axis=0), ranks, axis=0).mean(axis=0)
    return row[None], np.ones(1)


def marginal_effect(
    family: RegressionFamily,
    column: str,
    rows: Array,
    shares: Array,
    method: str,
    dummy: bool,
    count: bool,
) -> Function:
    """Of one column of the design, on the probability of each level."""
    parameterization = family.parameterization
    places = np.array([name == column for name in family.data.predictor.columns])
    seen = family.data.rows[:, places.argmax()]
    values = rows[:, places.argmax()]
    if dummy and np.isin(seen, (0, 1)).all():
        ends = (0 * values, 0 * values + 1)
        weights = shares
    elif count and not (seen % 1).any() and not np.isin(seen, (0, 1)).all():
        ends = (values - 1, values + 1)
        weights = shares / 2
    else:
        step = _STEP * (seen.std() or 1)
        ends = (values - step, values + step)
        weights = shares / (2 * step) * (values if method.endswith("ex") else 1)
    size = parameterization.size

    def mean_at(end: Array) -> Function:
        levels = np.tile(np.arange(size), len(rows))
        averaging = selection(levels, size, np.repeat(weights, size)).T
        prob = parameterization.probabilities_at(np.where(places, end[:, None], rows))
        return (functions.log(prob) if method.startswith("ey") else prob).mapped(
            averaging
        )

    low, high = (functions.on_demand(partial(mean_at, end)) for end in ends)
    return high - low


def spreads_of_numbers(family: RegressionFamily, term: Effects) -> dict[str, float]:
    """The standard deviation of each of a term's numbers, unless it is a dummy."""
    covariates = family.data.covariates
    shares = family.data.outcomes.totals
    found = {}
    for code in (factor for factor in term.factors if term.axis_of(factor) is None):
        values = covariates.values_of(family.table, code)
        if len(np.unique(values)) > 2:
            found[code] = float(np.sqrt(np.cov(values, aweights=shares, ddof=0)))
    return found

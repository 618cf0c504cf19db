"""Marginal effects, as functions of the working parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ordcat._common import Array, tidied
from ordcat._tolerances import TINY, TRACE_SHARE
from ordcat.exceptions import InferenceError
from ordcat.families.logit.regression import RegressionFamily
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.design import Effects
from ordcat.tables.formula import names_in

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
    low, high = (np.where(places, end[:, None], rows) for end in ends)
    return _mean_change(family, low, high, weights, method)


def _mean_change(
    family: RegressionFamily, low: Array, high: Array, weights: Array, method: str
) -> Function:
    """Of each level's probability, between two sets of rows of the design."""
    parameterization = family.parameterization
    size = parameterization.size

    def mean_at(rows: Array) -> Function:
        levels = np.tile(np.arange(size), len(rows))
        averaging = selection(levels, size, np.repeat(weights, size)).T
        prob = parameterization.probabilities_at(rows)
        response = functions.log(prob) if method.startswith("ey") else prob
        return response.mapped(averaging)

    return functions.on_demand(partial(mean_at, high)) - functions.on_demand(
        partial(mean_at, low)
    )


def of_variables(
    family: RegressionFamily, method: str, dummy: bool
) -> dict[str, Function]:
    """Average effects, with each predictor moved in all of its terms."""
    data = family.data
    frame = data.covariates.frame(data.table)
    shares = representative_rows(family, "overall")[1]

    def change(name: str, ends: Sequence[object], weights: Array) -> Function:
        low, high = (data.rows_for(frame.assign(**{name: end}))[0] for end in ends)
        if not (data.determines(low).all() and data.determines(high).all()):
            raise InferenceError(
                f"The data do not determine the effect of {name} for every case. Merge "
                "levels, or drop the interaction."
            )
        return _mean_change(family, low, high, weights, method)

    found = {}
    for name in dict.fromkeys(
        v
        for part in (data.covariates, data.specification.scale)
        if part
        for term in part.design.effects
        for f in term.factors
        for v in names_in(f)
        if v in frame
    ):
        labels = data.table.levels[name][
            np.unique(data.covariates.patterns[:, data.table.axis(name)])
        ]
        is_binned = any(
            t.axis_of(f) == name for t in data.design.effects for f in t.factors
        )
        if (
            name not in data.numeric
            or is_binned
            or (dummy and labels.isin([0, 1]).all())
        ):
            for label in labels[1:]:
                found[f"{name}: {tidied(label)} vs {tidied(labels[0])}"] = change(
                    name, (labels[0], label), shares
                )
            continue
        values = frame[name].to_numpy(float)
        step = _STEP * (values.std() or 1)
        # A spline is known only within the data.
        ends = [
            (values + side * step).clip(values.min(), values.max()) for side in (-1, 1)
        ]
        weights = (
            shares
            / np.maximum(ends[1] - ends[0], TINY)
            * (values if method.endswith("ex") else 1)
        )
        found[name] = change(name, ends, weights)
    return found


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

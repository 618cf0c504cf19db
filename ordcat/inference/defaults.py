"""The tests of an order that kept their level in the simulation studies."""

from __future__ import annotations

from ordcat.inference.hypotheses import Pair
from ordcat.inference.references import inflation


def _bartlett(method: str, pair: Pair) -> str:
    return f"{method}-bartlett" if inflation(pair) > 1.02 else method


def trend_method(trend: Pair) -> str:
    if trend.singularity or trend.null.has_prior or trend.null.n_inequalities:
        return "bootstrap"
    return _bartlett("chibar", trend)


def violation_method(violation: Pair, trend: Pair, trend_pvalue: float) -> str:
    if violation.null.has_prior:
        return "bootstrap"
    if violation.ordered_alternative or violation.null.searches_peak:
        return "double-bootstrap"
    # Near a singular point the conditional test rejects too often. But where the order
    # costs nothing, every method gives 1.
    if violation.statistic <= violation.tolerance:
        return "conditional"
    # Classes that the data do not support are noise, and tables from them too easy.
    fit = violation.null
    if fit.is_mixture and trend_pvalue > 0.05 and fit.table.survey is None:
        return "bootstrap-equality"
    return (
        "double-bootstrap" if trend.singularity else _bartlett("conditional", violation)
    )

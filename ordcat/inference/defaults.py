"""The tests of an order that kept their level in the simulation studies."""

from __future__ import annotations

from ordcat.inference import design_based
from ordcat.inference.hypotheses import Pair
from ordcat.inference.references import chi2_is_valid
from ordcat.likelihood.refitting import at_estimates
from ordcat.tables.sampling import SandwichSampling

# The error of chi-square tests grows with the leverage of single cases; for k
# directions it adds about thinness / 5 standard deviations to the statistic. Up to here
# that is a tenth of the level or less. The limit decides only when simulation is worth
# its time.
_THIN = 0.2


def is_thin(trend: Pair) -> bool:
    """Whether, under equality, a few cases carry much of the information."""
    assert trend.alternative is not None
    return (
        at_estimates(trend.alternative, trend.null.estimates).asymptotics.thinness()
        > _THIN
    )


def trend_method(trend: Pair) -> str:
    if trend.singularity or trend.null.has_prior or trend.null.n_inequalities:
        return "bootstrap"
    return "bootstrap" if is_thin(trend) else "chibar"


def violation_method(violation: Pair, trend: Pair, trend_pvalue: float) -> str:
    if violation.null.has_prior:
        return "bootstrap"
    if violation.ordered_alternative or violation.null.searches_peak:
        return "double-bootstrap"
    # Where the order costs nothing, every method gives 1.
    if violation.statistic <= violation.tolerance:
        return "conditional"
    # Classes that the data do not support are noise, and tables from them too easy.
    fit = violation.null
    if (
        fit.family.is_mixture
        and trend.singularity
        and trend_pvalue > 0.05
        and fit.table.survey is None
    ):
        return "bootstrap-equality"
    # Near a singular point the conditional test rejects too often.
    if trend.singularity:
        return "double-bootstrap"
    return "conditional-bootstrap" if is_thin(trend) else "conditional"


def default_method(pair: Pair) -> str:
    """For any two nested models."""
    if isinstance(pair.null.family.sampling, SandwichSampling):
        return design_based.default_method(pair)
    if pair.null.has_prior:
        return "bootstrap"
    if pair.n_on_boundary == 1 and not (
        pair.null.n_inequalities or pair.ordered_alternative
    ):
        return "chibar"
    return "chi2" if chi2_is_valid(pair) and not pair.too_sparse else "bootstrap"

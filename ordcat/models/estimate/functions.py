"""Impose an order on a fit from elsewhere, or on the fits to imputations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ordcat._common import as_tuple
from ordcat.constraints.algebra import joined
from ordcat.exceptions import SpecificationError
from ordcat.models.estimate.imputations import pooled_estimate
from ordcat.models.estimate.reading import read_estimate
from ordcat.models.estimate.results import ConstrainedEstimate, ConstrainedResults


def constrain(
    results: Any, constraints: Any = None, *, cov: Any = None, df: float | None = None
) -> ConstrainedResults:
    """Impose constraints on any estimate that has a covariance.

    The estimate moves to the nearest point that meets them, in the metric of its
    covariance. For least squares that is the exact constrained fit, and the tests are
    exact. Otherwise it is a large-sample approximation.

    Parameters
    ----------
    results : fitted model or Series
        Anything with ``params`` and ``cov_params()``, such as statsmodels' results,
        with whatever robust covariance they carry; or plain estimates.
    constraints : Constraint, str, list or None
        On the parameters: ``coef("C(dose)").increasing()``, or ``"a <= b <= c"``. The
        name of a Series' index serves as a term.
    cov : DataFrame or array_like, optional
        The covariance of plain estimates, or one in place of the fit's.
    df : float, optional
        Its degrees of freedom, for t and F. By default the fit's, if that uses t.

    Returns
    -------
    ConstrainedResults

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> data = pd.DataFrame({"dose": [0, 1, 2] * 2, "y": [1, 4, 3, 2, 5, 4]})
    >>> ols = smf.ols("y ~ C(dose)", data).fit()
    >>> oc.constrain(ols, oc.coef("C(dose)").increasing()).params.round(2).tolist()
    [1.5, 2.5, 2.5]
    """
    return ConstrainedEstimate.fitted(
        replace(read_estimate(results, cov, df), constraint=joined(constraints))
    )


def pool(fits: Iterable[Any], constraints: Any = None) -> ConstrainedResults:
    """Pool the fits to multiple imputations by Rubin's rules; then impose the order.

    An average of constrained fits would be biased, so they are pooled without their
    inequalities. Levels are matched by label, and the signs of scores and the numbers
    of classes are aligned with those of the first fit.

    Parameters
    ----------
    fits : list
        Results of one model, ordcat's or statsmodels', for each imputation.
    constraints : Constraint, str or list, optional
        By default those of the fits.

    Returns
    -------
    ConstrainedResults
        With ``df`` and ``missing_information`` for each parameter.

    Examples
    --------
    >>> tables = [[[30, 20], [20 + k, 30 - k]] for k in range(5)]
    >>> fits = [oc.LogitModel(table).fit() for table in tables]
    >>> oc.pool(fits).n_imputations
    5
    """
    fits = list(fits.values() if isinstance(fits, Mapping) else as_tuple(fits))
    if len(fits) < 2:
        raise SpecificationError(
            "pool takes a list of two or more fits, one for each imputation. For one, "
            "use constrain."
        )
    estimate = pooled_estimate(fits)
    if constraints is not None:
        estimate = replace(estimate, constraint=joined(constraints))
    return ConstrainedEstimate.fitted(estimate)

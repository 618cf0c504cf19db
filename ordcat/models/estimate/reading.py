"""From a fit, or from plain numbers, to an estimate with its covariance."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import GLS, OLS, WLS

from ordcat._common import Array, listing, tidied, warn, written
from ordcat._tolerances import HALF_PRECISION, LEAST_POSITIVE
from ordcat.constraints.algebra import joined
from ordcat.exceptions import ConvergenceWarning, DataError, SpecificationError
from ordcat.families.estimate.data import SINGULAR, EstimateSpecification
from ordcat.likelihood.fit import Fit
from ordcat.models.estimate.formulas import factor_levels, foreign_design, model_spec
from ordcat.models.estimate.separation import warn_if_separated
from ordcat.models.results import Results
from ordcat.models.testing import fit_for_testing
from ordcat.tables.design import Design, Effects
from ordcat.tables.table import Table


def _by_label(cov: Any, labels: pd.Index) -> Array:
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.index, pd.RangeIndex):
        for side in (cov.index, cov.columns):
            if set(side) != set(labels) or not side.is_unique:
                odd = listing(map(written, set(side) ^ set(labels)), 6) or "a repeat"
                raise DataError(
                    f"The covariance is labelled otherwise than the estimates: {odd}. "
                    "Give its rows and columns the labels of the estimates."
                )
        cov = cov.loc[labels, labels]
    matrix = np.atleast_2d(np.array(cov, dtype=float))
    if matrix.shape != (len(labels),) * 2:
        raise DataError(
            f"There are {len(labels)} estimates, but the covariance has shape "
            f"{np.shape(cov)}. For independent estimates, pass np.diag(std_err ** 2)."
        )
    return matrix


def _check_finite(names: list[str], values: Array, covariance: Array) -> None:
    bad = ~np.isfinite(values + np.diag(covariance))
    if bad.any() or np.isnan(covariance).any():
        raise DataError(
            "The estimates or errors of "
            f"{listing(np.array(names)[bad]) or 'some parameters'} are missing or "
            "infinite, so they have no normal law. Merge thin levels, drop those "
            "terms, or in ordcat's models use fit_map()."
        )


def _checked(names: list[str], values: Array, covariance: Array) -> Array:
    """A covariance from elsewhere must be symmetric and positive definite."""
    _check_finite(names, values, covariance)
    if len(set(names)) < len(names):
        raise DataError("Some estimates have the same label. Give each its own.")
    spreads = np.sqrt(abs(np.diag(covariance)))
    scaled = covariance / np.maximum(np.outer(spreads, spreads), LEAST_POSITIVE)
    if (gaps := abs(scaled - scaled.T)).max() > 1e-4:  # more than rounding
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise DataError(
            f"The covariance is not symmetric: it has {covariance[i, j]:g} and "
            f"{covariance[j, i]:g} for {names[i]} with {names[j]}. Check how it was "
            "copied."
        )
    sizes, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if sizes[0] <= SINGULAR * sizes[-1]:
        involved = listing(np.array(names)[abs(vectors[:, 0]) > 0.01])
        kind = "singular" if sizes[0] > -HALF_PRECISION else "not positive definite"
        raise DataError(
            f"The covariance is {kind}: some combination of {involved} has no "
            "variance. Drop a collinear term, an unused level or a fixed estimate; a "
            "sandwich needs more clusters than parameters."
        )
    return (covariance + covariance.T) / 2


def _cases_only(
    nobs: float, levels: Mapping[str, pd.Index], doubts: Mapping[str, str]
) -> Table:
    return Table(
        levels, np.zeros((1, len(levels)), int), np.array([float(nobs)]), doubts=doubts
    )


def _of_numbers(estimates: Any, cov: Any) -> EstimateSpecification:
    if (
        np.ndim(pd.Series(estimates) if isinstance(estimates, Mapping) else estimates)
        != 1
    ):
        raise SpecificationError(
            "Pass the results of a fit, which have params and cov_params(), or a "
            f"Series of estimates with cov=; not {type(estimates).__name__}."
        )
    if cov is None:
        raise SpecificationError("Plain estimates need their covariance, as cov=.")
    series = pd.Series(estimates, dtype=float)
    if not isinstance(estimates, (pd.Series, Mapping)):
        series.index = (
            cov.index
            if isinstance(cov, pd.DataFrame) and len(cov) == len(series)
            else series.index
        )
    labels = series.index
    term = labels.name if isinstance(labels.name, str) else None
    names = [
        tidied(x) if isinstance(x, str) else f"{term or 'x'}[{tidied(x)}]"
        for x in labels
    ]
    values = series.to_numpy()
    found = EstimateSpecification(
        _cases_only(0, {}, {}),
        joined(None),
        names=names,
        values=values[None],
        covariance=_checked(names, values, _by_label(cov, labels)),
    )
    if term is None:
        return found
    # A named index is a term, whose levels the estimates are.
    identity = np.eye(len(names))
    design = Design(
        "",
        identity[:0],
        names,
        [Effects([term], [term], {term: labels.tolist()}, identity)],
        [],
    )
    table = _cases_only(0, *factor_levels(design, labels.to_frame()))
    return replace(
        found, table=table, design=design, positions=np.arange(len(names))[None]
    )


def _origin(model: Any) -> str:
    kind = type(model).__name__ if model is not None else "other"
    if family := getattr(model, "family", None):
        kind += f" ({type(family).__name__}, {type(family.link).__name__} link)"
    elif distribution := getattr(getattr(model, "distr", None), "name", None):
        kind += f" ({distribution})"
    return f"{kind} estimates"


def _of_foreign(results: Any) -> EstimateSpecification:
    model = getattr(results, "model", None)
    params = results.params
    try:
        cov = results.cov_params()
    except ValueError:
        raise DataError(
            "That fit has no covariance, as when it did not converge or its Hessian is "
            "singular. Fit it again from another start, or with fewer terms."
        ) from None
    equations = None
    if isinstance(params, pd.DataFrame):  # a multinomial logit
        equations = cov.index.names[0] or "response", tuple(cov.index.unique(0))
        names = [f"{name} [{level}]" for level, name in cov.index]
    elif isinstance(params, pd.Series):
        names = list(map(str, params.index))
        cov = _by_label(cov, params.index)
    else:
        names = list(getattr(model, "exog_names", None) or [])[: len(params)]
        names += [f"x{k}" for k in range(len(names), len(params))]
    # The variances of a linear mixed model are not near normal, and may have no errors.
    count = len(getattr(results, "fe_params", names))
    names = names[:count]
    values = np.asarray(params, dtype=float).ravel("F")[:count]
    covariance = _checked(names, values, np.array(cov, dtype=float)[:count, :count])
    report = getattr(results, "mle_retvals", {})
    if not getattr(results, "converged", report.get("converged", True)):
        warn(
            "That fit did not converge, so do not rely on what follows from it.",
            ConvergenceWarning,
        )
    warn_if_separated(model, names, values, covariance)
    df = getattr(results, "df_resid_inference", None) or getattr(
        results, "df_resid", np.inf
    )
    is_exact = type(model) in (OLS, WLS, GLS) and results.cov_type == "nonrobust"
    nobs = len(getattr(model, "endog", ()))
    found = EstimateSpecification(
        _cases_only(nobs, {}, {}),
        joined(None),
        names=names,
        values=values[None],
        covariance=covariance,
        df=float(df) if getattr(results, "use_t", False) else np.inf,
        origin=_origin(model),
        formula=str(getattr(model, "formula", None) or ""),
        equations=equations,
        least_squares_llf=float(results.llf) if is_exact else None,
    )
    if (spec := model_spec(model)) is None:
        return found
    frame = getattr(results.model.data, "frame", None)
    design = foreign_design(spec, frame)
    endings = [f" [{level}]" for level in equations[1]] if equations else [""]
    positions = [
        pd.Index(names).get_indexer([c + end for c in design.columns])
        for end in endings
    ]
    table = _cases_only(nobs, *factor_levels(design, frame))
    return replace(found, table=table, design=design, positions=np.array(positions))


def of_own_fit(fit: Fit) -> EstimateSpecification:
    """Without its inequalities, which become the constraints on the estimate."""
    free = fit.variant("unconstrained") if fit.n_inequalities else fit
    if not free.estimates.converged[0]:
        warn(f"The fit of '{free.description}' did not converge.", ConvergenceWarning)
    names = fit.data.names
    estimate = free.covariances.estimate(free.parameterization.params)
    values = np.where(
        free.diagnosis.infinite, np.inf, free.parameters.stored(free.estimates.x)[0]
    )
    _check_finite(names, values, estimate.covariance)
    table = fit.table
    levels = {
        v: labels
        for v, labels in table.levels.items()
        if v not in (*fit.data.numeric, *fit.data.groupings)
    }
    return EstimateSpecification(
        _cases_only(table.unweighted.sum(), levels, {}),
        fit.family.constraint,
        names=names,
        values=values[None],
        covariance=estimate.covariance,
        df=float(np.min(estimate.calibration().df)),
        origin=fit.data.title,
        formula=fit.data.formula,
        limits=np.array(fit.parameters.limits),
        source=fit.family.specification,
    )


def read_estimate(
    results: Any, cov: Any = None, df: float | None = None
) -> EstimateSpecification:
    if isinstance(results, Results):
        fit = fit_for_testing(results)
        own = fit.family.specification
        found = own if isinstance(own, EstimateSpecification) else of_own_fit(fit)
    elif hasattr(results, "params") and hasattr(results, "cov_params"):
        found = _of_foreign(results)
    else:
        found, cov = _of_numbers(results, cov), None
    if cov is not None:
        labels = pd.Index(found.names)
        covariance = _checked(found.names, found.values[0], _by_label(cov, labels))
        found = replace(found, covariance=covariance, least_squares_llf=None)
    if df is None:
        return found
    if not (isinstance(df, numbers.Real) and df > 0):
        raise SpecificationError(f"df must be a positive number, not {df!r}.")
    return replace(found, df=float(df), least_squares_llf=None)

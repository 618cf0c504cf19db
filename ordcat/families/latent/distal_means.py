"""The means of a continuous outcome in the classes (Bolck, Croon and Hagenaars 2004).

With D[k, s] = P(assigned to s | class k), row s of inv(D) is an unbiased stand-in for
the class of a case assigned to s. The outcome is regressed on those and on any
covariates. Nothing is assumed of its distribution, and the classes stay as they are.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ordcat._common import Array, listing
from ordcat.constraints.algebra import joined
from ordcat.exceptions import DataError, InferenceError
from ordcat.families.estimate.data import EstimateSpecification
from ordcat.families.latent.data import CLASS
from ordcat.families.latent.distal import (
    assigned_classes,
    check_distinct,
    first_step_slopes,
)
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.likelihood.fit import Fit
from ordcat.solvers.matrices import aliased_columns
from ordcat.tables.design import Design, Effects
from ordcat.tables.outcomes import OutsideValues
from ordcat.tables.survey.sampling import SurveySampling
from ordcat.tables.table import Table


def _regression(
    weights: Array, outcome: Array, covariates: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """Means and slopes, each case's effect on them, and that effect by class."""
    classes = weights.shape[1]
    rows = np.hstack([weights, covariates])
    gram = (rows.T * counts) @ rows
    gram[:classes, :classes] = np.diag(counts @ weights)
    inverse = np.linalg.inv(gram)
    params = inverse @ (rows.T @ (counts * outcome))
    residuals = (outcome - covariates @ params[classes:])[:, None] - params[:classes]
    # (cases, classes, parameters): a case's estimating equations, were it in each
    # class.
    by_class = (
        residuals[:, :, None]
        * np.concatenate(
            [
                np.broadcast_to(np.eye(classes), (len(rows), classes, classes)),
                covariates[:, None].repeat(classes, 1),
            ],
            axis=2,
        )
        @ inverse
    )
    return params, np.einsum("ik,ikp->ip", weights, by_class), by_class


def class_means(
    fit: Fit, model: LatentParameterization, cases: OutsideValues
) -> EstimateSpecification:
    """The errors allow for the estimation of D, and of the classes behind it."""
    classes = model.classes
    table = cases.table
    pattern = table.codes[:, 0]
    counts = table.counts * fit.table.counts.sum() / table.counts.sum()
    patterns = model.data.patterns_of(fit.table.codes)
    assigned = np.eye(classes)[assigned_classes(model, fit.estimates.x, patterns)]

    def errors_at(x: Array) -> Array:
        shares = patterns.posterior(model.mixture(x))[0] * fit.table.counts
        return shares @ assigned / shares.sum(axis=2, keepdims=True)

    errors = errors_at(fit.estimates.x)[0]
    known = np.isfinite(cases.values.sum(axis=1))
    check_distinct(errors * (assigned[pattern[known]].any(axis=0)), cases.name)
    inverse = np.linalg.inv(errors)
    member = assigned[pattern]
    used = counts * known
    values = np.nan_to_num(cases.values)
    values[:, 1:] -= np.average(values[:, 1:], axis=0, weights=used)
    if len(
        idle := aliased_columns(
            np.column_stack([known, values[:, 1:] * known[:, None]])
        )
    ):
        raise DataError(
            f"{listing(cases.columns[k - 1] for k in idle)} is constant or collinear "
            "among these cases. Drop it."
        )
    if (used @ member @ inverse).min() <= 0:
        raise InferenceError(
            f"Too few cases have {cases.name!r} for each class to get a mean. Use "
            "fewer classes."
        )
    params, influence, by_class = _regression(
        member @ inverse, values[:, 0], values[:, 1:], used
    )
    influence *= known[:, None]

    # Each case's effect on D: through its own posterior, and through the first step.
    posterior = patterns.posterior(model.mixture(fit.estimates.x))[0][0].T[pattern]
    on_errors = (posterior / (counts @ posterior))[:, :, None] * (
        member[:, None] - errors
    )
    scores = fit.covariances.whitened_scores(given_active=True)[pattern]
    slopes = first_step_slopes(fit, errors_at, 8 * patterns.size * classes)
    on_errors += np.tensordot(scores - counts @ scores / counts.sum(), slopes, 1)
    in_weights = np.einsum("i,is,ikp->skp", used, member, by_class, optimize=True)
    influence -= np.einsum("isk,skp->ip", inverse @ on_errors @ inverse, in_weights)

    df = (table.unweighted @ known) - len(params)
    covariance = (influence.T * counts) @ influence * (1 + len(params) / max(df, 1))
    if table.survey:
        sampling = SurveySampling(
            table.survey, table.sample, fit.family.independent_sampling, pattern
        )
        covariance = sampling.total_covariance(
            influence * counts.sum() / table.counts.sum()
        )
        df = sampling.df
    labels = list(range(1, classes + 1))
    names = [f"mean[{CLASS}={k}]" for k in labels] + cases.columns
    effects = Effects([CLASS], [CLASS], {CLASS: labels}, np.eye(classes, len(names)))
    return EstimateSpecification(
        Table(
            {CLASS: pd.Index(labels)},
            np.zeros((1, 1), int),
            np.array([table.unweighted @ known]),
            n_dropped=float(table.unweighted @ ~known),
        ),
        joined(None),
        names=names,
        values=params[None],
        covariance=covariance,
        df=float(max(df, 1)),
        origin=f"means of {cases.name} by class",
        formula=" + ".join([f"{cases.name} ~ {CLASS}", *cases.columns]),
        design=Design("", np.zeros((0, len(names))), names, [effects], []),
        positions=np.arange(len(names))[None],
        mean_of=cases.name,
    )

"""Several fits to the same data, side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Seed
from ordcat.exceptions import InferenceError, LimitError, SpecificationError
from ordcat.inference.chibar import binding_weights
from ordcat.inference.hypotheses import Pair, margin_llf, on_same_data, pair_for
from ordcat.inference.lr import LRTest
from ordcat.inference.protocol import Fitted
from ordcat.inference.replicates import Run


def _expected_binding(fit: Fitted, rng: Seed) -> float:
    """By how much the inequalities lower GORIC's penalty; NaN if it is undefined."""
    if fit.has_prior:
        return np.nan
    if not fit.n_inequalities:
        return 0.0
    try:
        if pair_for(fit, "equality").singularity:
            return np.nan
        weights = binding_weights(fit.cone(least_favourable=True).root, None, rng)[0]
    except (InferenceError, LimitError):
        return np.nan
    return float(weights @ np.arange(len(weights)))


def compare(
    results: Mapping[Any, Any],
    *,
    method: str | None = None,
    reps: int = 1000,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Tabulate the fit of several models to the same data; they need not be nested.

    Parameters
    ----------
    results : dict
        Names and the results of ``fit()`` or ``fit_map()``.
    method : str, optional
        How models with inequalities get their p value against the saturated model;
        by default the bootstrap. The others use chi-square.
    reps, rng, n_jobs, progress
        As in ``lr_test``; the seed is fixed by default.

    Returns
    -------
    DataFrame
        ``deviance``, ``df_resid``, ``n_active``, ``pvalue``, ``aic``, ``bic``,
        ``dissimilarity`` and ``goric``. Lower is better for the three criteria. AIC
        and BIC give no credit for inequalities; GORIC does, and is NaN where the
        chi-bar-square weights do not exist.

    Examples
    --------
    >>> table = oc.datasets.load("mental_health")
    >>> fits = {k: oc.AssociationModel(table, kind=k).fit() for k in ("U", "RC")}
    >>> oc.compare(fits)[["deviance", "df_resid", "pvalue"]].round(3)
        deviance  df_resid  pvalue
    U      9.895        14   0.770
    RC     3.571         8   0.894
    """
    if not (
        isinstance(results, Mapping)
        and results
        and all(hasattr(each, "_fit_for_testing") for each in results.values())
    ):
        raise SpecificationError(
            "compare takes a dict of names and fitted results, as in "
            "{'U': uniform.fit(), 'RC': rc.fit()}."
        )
    fits = [each._fit_for_testing() for each in results.values()]
    widest = max(fits, key=lambda fit: len(fit.table.variables))
    fits = [on_same_data(fit, widest)[0] for fit in fits]
    # Likelihoods that condition on different margins are put on the joint scale.
    joint = len({frozenset(fit.fixed) for fit in fits}) > 1
    run = Run(reps, 0 if rng is None else rng, n_jobs, progress)
    rows = []
    for fit, result in zip(fits, results.values(), strict=True):
        llf, k = result.llf, fit.n_free
        if joint and fit.fixed:
            table = fit.table
            llf += margin_llf(fit, table.sample)[0]
            fixed = table.codes[table.counts > 0][:, [table.axis(v) for v in fit.fixed]]
            k += len(np.unique(fixed, axis=0)) - 1
        deviance, pvalue = np.nan, np.nan
        if np.isfinite(result.deviance):
            deviance = (pair := Pair(fit, None)).statistic
            if fit.df >= 0:
                pvalue = LRTest(
                    pair, method if fit.n_inequalities else None, run
                ).pvalue
        rows.append(
            {
                "deviance": deviance,
                "df_resid": fit.df,
                "n_active": fit.n_active,
                "pvalue": pvalue,
                "aic": 2 * (k - llf),
                "bic": k * np.log(result.nobs) - 2 * llf,
                "dissimilarity": result.dissimilarity,
                "goric": 2 * (k - _expected_binding(fit, rng) - llf),
            }
        )
    return pd.DataFrame(rows, list(results))

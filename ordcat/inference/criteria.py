"""Deviances and information criteria of several fits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ordcat._common import Seed
from ordcat.exceptions import InferenceError, LimitError
from ordcat.inference.hypotheses import Pair, on_same_data, pair_for
from ordcat.inference.lr import LRTest
from ordcat.inference.replicates import Run
from ordcat.likelihood.data import margin_llf
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import cone
from ordcat.normal.chibar import binding_weights


def _expected_binding(fit: Fit, rng: Seed) -> float:
    """By how much the inequalities lower GORIC's penalty; NaN if it is undefined."""
    if fit.has_prior or fit.table.survey:
        return np.nan
    if not fit.n_inequalities:
        return 0.0
    try:
        if pair_for(fit, "equality").singularity:
            return np.nan
        weights = binding_weights(cone(fit, least_favourable=True).root, None, rng)[0]
    except (InferenceError, LimitError):
        return np.nan
    return float(weights @ np.arange(len(weights)))


def comparison(
    fits: Sequence[Fit], method: str | None, run: Run
) -> list[dict[str, float]]:
    """The measures of fit of each model, all on one table."""
    widest = fits[0]
    for fit in fits[1:]:
        widest = on_same_data(widest, fit)[0]
    fits = [on_same_data(fit, widest)[0] for fit in fits]
    # Likelihoods that condition on different margins are put on the joint scale.
    joint = len({frozenset(fit.data.fixed) for fit in fits}) > 1
    rows = []
    for fit in fits:
        llf = fit.estimates.llf[0]
        k = float(fit.dimensions.n_free)
        if survey := fit.table.survey is not None:
            if joint:
                raise InferenceError(
                    "Under a survey design, compare models with the same response and "
                    "given=."
                )
            k = fit.covariances.design_effects.sum()  # Lumley and Scott's (2015) AIC
        if joint and fit.data.fixed:
            table = fit.table
            llf += margin_llf(fit.data, table.sample)[0]
            fixed = table.codes[table.counts > 0][
                :, [table.axis(v) for v in fit.data.fixed]
            ]
            k += len(np.unique(fixed, axis=0)) - 1
        pair = Pair(fit, None)
        pvalue = np.nan
        if fit.table_fit.df >= 0 and (
            (fit.n_inequalities and not survey) or not pair.too_sparse
        ):
            pvalue = LRTest(pair, method if fit.n_inequalities else None, run).pvalue
        row = {
            "deviance": pair.statistic,
            "df_resid": fit.table_fit.df,
            "n_active": fit.n_active,
        }
        bic = np.nan if survey else k * np.log(fit.table.counts.sum()) - 2 * llf
        row |= {"pvalue": pvalue, "aic": 2 * (k - llf), "bic": bic}
        goric = 2 * (k - _expected_binding(fit, run.rng) - llf)
        rows.append(
            row | {"dissimilarity": fit.table_fit.dissimilarity, "goric": goric}
        )
    return rows
